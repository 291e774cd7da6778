"""Total generalised variation."""

import spdhg_jax as sj
from spdhg_jax.recon.models.base import Model

MODEL = Model(
    "tgv", lambda lam, axes: sj.TotalGeneralizedVariation(lam, axes=axes.space), relative_weight=1.0
)
