"""The weight of each regulariser."""

import numpy as np

from spdhg_jax.recon.choosing.decisions import Decisions
from spdhg_jax.recon.choosing.survey import rounded
from spdhg_jax.recon.models import MODELS

_FIRST_RELEASE = {"tv": 0.01, "wavelet": 0.007, "l2": 0.01}
_SPACE_BESIDE_TIME = 0.2  # the other frames tell more of a pixel than its neighbours do


def weights(noise: float, density: float, map_peak: float, decisions: Decisions) -> list[float]:
    """One λ a regulariser. They follow maps whose root-sum-of-squares is not 1."""
    settings = decisions.settings
    names, strength = settings.regularisers, 1 if settings.strength is None else settings.strength
    if settings.lam is not None:
        return np.broadcast_to(settings.lam, len(names)).astype(float).tolist()
    models = [MODELS[name] for name in names]
    if settings.as_first_release:
        fixed = (_FIRST_RELEASE.get(m.name, 0) / len(names) * map_peak**m.degree for m in models)
        return [strength * lam for lam in fixed]
    kinds = [model.joins_frames for model in models]
    in_space = _SPACE_BESIDE_TIME if any(kinds) else 1
    shares = [(1 if joins else in_space) / kinds.count(joins) for joins in kinds]
    lams = [m.default_lam * s * map_peak**m.degree for m, s in zip(models, shares, strict=True)]
    return [strength * rounded(lam) for lam in lams]
