"""The regularisers that `--reg` names. Each is a module here, with a `MODEL`."""

import functools
import importlib
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING

from spdhg_jax.recon.models.base import Model

if TYPE_CHECKING:
    from spdhg_jax.functionals import Functional

_MODULES = (
    "tv",
    "wavelet",
    "l2",
    "none",
)
MODELS: dict[str, Model] = {
    model.name: model
    for model in (importlib.import_module(f"{__name__}.{module}").MODEL for module in _MODULES)
}


def regulariser(names: Sequence[str], lams: Sequence[float], rank: int) -> "Functional":
    """g, for an x whose last `rank` axes are space."""
    space = tuple(range(-rank, 0))
    parts = (MODELS[name].functional(lam, space) for name, lam in zip(names, lams, strict=True))
    return functools.reduce(operator.add, parts)
