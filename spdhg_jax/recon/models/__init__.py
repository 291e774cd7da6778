"""The regularisers that `--reg` names. Each is a module here, with a `MODEL`."""

import functools
import importlib
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING

from spdhg_jax.recon.models.base import Axes, Model

if TYPE_CHECKING:
    from spdhg_jax.functionals import Functional

_MODULES = (
    "tv",
    "wavelet",
    "tgv",
    "time_tv",
    "lowrank",
    "l2",
    "none",
)
MODELS: dict[str, Model] = {
    model.name: model
    for model in (importlib.import_module(f"{__name__}.{module}").MODEL for module in _MODULES)
}


def regulariser(names: Sequence[str], lams: Sequence[float], axes: Axes) -> "Functional":
    parts = (MODELS[name].functional(lam, axes) for name, lam in zip(names, lams, strict=True))
    return functools.reduce(operator.add, parts)
