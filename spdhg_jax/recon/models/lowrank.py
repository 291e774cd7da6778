"""Locally low rank, across frames."""

import math
from typing import TYPE_CHECKING

import spdhg_jax as sj
from spdhg_jax.recon.models.base import Axes, Model

if TYPE_CHECKING:
    from spdhg_jax.functionals import Functional

_TILE_PIXELS = 64  # 8×8, or 4×4×4


def _functional(lam: float, axes: Axes) -> "Functional":
    tile = round(math.pow(_TILE_PIXELS, 1 / len(axes.space)))
    return sj.LocallyLowRank(lam, tile=tile, axis=axes.time)


MODEL = Model("lowrank", _functional, relative_weight=8.0, joins_frames=True)
