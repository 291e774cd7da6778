"""The regularisers that `--reg` names."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

from spdhg_jax._core.scan import Frames
from spdhg_jax.functionals import (
    Functional,
    LocallyLowRank,
    SquaredNorm,
    TotalGeneralizedVariation,
    TotalVariation,
    WaveletL1,
    Zero,
)
from spdhg_jax.mri.time_variation import TimeVariation

_TILE_PIXELS = 64  # 8×8, or 4×4×4
NOT_TIME = ("contrast", "set")  # the counters of echoes and of preparations


class Axes(NamedTuple):
    """Those of x, counted from its end."""

    space: tuple[int, ...]
    frames: Frames | None = None
    """What the axis before them counts, if frames are solved together."""

    @property
    def time(self) -> int:
        return self.space[0] - 1


class Model(NamedTuple):
    functional: Callable[[float, Axes], Functional]
    """g, from λ and the axes of x that it may join."""
    relative_weight: float
    """Its best λ over the one that `weights.py` reads from a scan."""
    degree: int = 1
    """g(c x) = c^degree g(x), by which the default follows the size of given maps."""
    steepness: float = 0.4
    """The power of the noise over the image's fine detail by which its best λ grows."""
    joins_frames: bool = False
    needs_time: bool = False
    """It takes the frames in their order, which the coefficients of a basis lack."""


def _time_variation(lam: float, axes: Axes) -> Functional:
    """A term for each counter of time, and for echoes only if there is none."""
    assert axes.frames is not None
    names, lengths = zip(*axes.frames.counters, strict=True)
    times = [k for k, name in enumerate(names) if name not in NOT_TIME] or range(len(names))
    wraps = [axes.frames.is_cine and name == "phase" for name in names]
    terms = (TimeVariation(lam, axes.time, lengths, k, wraps[k]) for k in times)
    return functools.reduce(operator.add, terms)


def _wavelets(lam: float, axes: Axes) -> Functional:
    return WaveletL1(lam, order=1, levels=2, axes=axes.space, shift_invariant=True)


def _low_rank(lam: float, axes: Axes) -> Functional:
    return LocallyLowRank(lam, tile=round(_TILE_PIXELS ** (1 / len(axes.space))), axis=axes.time)


MODELS = {
    "tv": Model(lambda lam, axes: TotalVariation(lam, axes=axes.space), 1.05),
    "wavelet": Model(_wavelets, 1.9, steepness=0.6),
    "tgv": Model(lambda lam, axes: TotalGeneralizedVariation(lam, axes=axes.space), 1.0),
    "time-tv": Model(_time_variation, 3.0, joins_frames=True, needs_time=True),
    "lowrank": Model(_low_rank, 8.0, joins_frames=True),
    "l2": Model(lambda lam, axes: SquaredNorm(lam), 0.13, degree=2, steepness=1.35),
    "none": Model(lambda lam, axes: Zero(), 0.0),
}


def regulariser(names: Sequence[str], lams: Sequence[float], axes: Axes) -> Functional:
    parts = (MODELS[name].functional(lam, axes) for name, lam in zip(names, lams, strict=True))
    return functools.reduce(operator.add, parts)
