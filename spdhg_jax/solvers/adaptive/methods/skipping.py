"""Skipping a costly prox on most steps (ProxSkip: Mishchenko, Malinovsky, Stich and Richtárik).

Between two proxes, g counts as linear, with the slope that the last one found. The next prox takes
one long step in place of all those skipped. The minimiser is an exact fixed point of this scheme.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import scale
from spdhg_jax.functionals import Functional, WaveletL1
from spdhg_jax.problem.problem import Problem
from spdhg_jax.solvers.sampling import Sampling, draws_of

# Longer gaps than this, or than an epoch, begin to cost epochs.
_LONGEST_GAP = 4


class SkipState(NamedTuple):
    slope: Array
    skipped: Array


class Skipping(Functional):
    """g, with its prox taken on one step in `every`."""

    g: Functional
    every: int = static()

    def __call__(self, x: Array) -> Array:
        return self.g(x)

    def init(self, x: Array, step: ArrayLike = 1.0) -> SkipState:
        return SkipState(jnp.zeros_like(x), jnp.zeros((), jnp.int32))

    def warm_prox(self, v: Array, step: ArrayLike, state: SkipState) -> tuple[Array, SkipState]:
        def take_prox(x: Array, slope: Array) -> tuple[Array, Array]:
            long_step = self.every * step
            start = x + scale(long_step, slope)
            x = self.g.prox(start, long_step)
            return x, scale(1 / long_step, start - x)

        skipped = (state.skipped + 1) % self.every
        x = v - scale(step, state.slope)
        x, slope = lax.cond(skipped == 0, take_prox, lambda *same: same, x, state.slope)
        return x, SkipState(slope, skipped)


def with_skipping(problem: Problem, sampling: Sampling) -> Problem:
    """Only a wavelet prox gains: the inner solver of total variation needs every step it gets."""
    if type(problem.g) is not WaveletL1 or (draws := draws_of(sampling, problem)) is None:
        return problem
    return problem.replace(g=Skipping(problem.g, min(_LONGEST_GAP, draws.shape[0])))
