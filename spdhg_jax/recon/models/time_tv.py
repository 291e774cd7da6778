"""Total variation over time."""

import functools
import operator
from typing import TYPE_CHECKING

from spdhg_jax.recon.models.base import Axes, Model

if TYPE_CHECKING:
    from spdhg_jax.functionals import Functional

_NOT_TIME = ("contrast", "set")


def _functional(lam: float, axes: Axes) -> "Functional":
    """A term for each counter of time, and for echoes only if there is none."""
    from spdhg_jax.mri.time_variation import TimeVariation

    assert axes.frames is not None
    names, lengths = zip(*axes.frames.counters, strict=True)
    times = [k for k, name in enumerate(names) if name not in _NOT_TIME] or range(len(names))
    wraps = [axes.frames.is_cine and name == "phase" for name in names]
    terms = (TimeVariation(lam, axes.time, lengths, k, wraps[k]) for k in times)
    return functools.reduce(operator.add, terms)


MODEL = Model("time-tv", _functional, relative_weight=3.0, joins_frames=True, needs_time=True)
