"""Skipping a costly prox on most steps (ProxSkip: Mishchenko, Malinovsky, Stich and Richtárik).

Between two proxes, g counts as linear, with the slope that the last one found. The next prox takes
one long step in place of all those skipped. The minimiser is an exact fixed point of this scheme.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core.exporting import exportable
from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import scale
from spdhg_jax.functionals.base import Wrapper
from spdhg_jax.solvers.adaptive.methods.base import Method, Setting
from spdhg_jax.solvers.sampling import draws_of
from spdhg_jax.solvers.step import State

# Longer gaps than this, or than an epoch, begin to cost epochs.
_LONGEST_GAP = 4


@exportable
class SkipState(NamedTuple):
    slope: Array
    skipped: Array


class Skipped(Wrapper):
    """f, with its prox taken on one step in `every`."""

    every: int = static()
    has_own_solver = True

    def init(self, x: Array, step: ArrayLike = 1.0) -> SkipState:
        return SkipState(jnp.zeros_like(x), jnp.zeros((), jnp.int32))

    def warm_prox(self, v: Array, step: ArrayLike, state: SkipState) -> tuple[Array, SkipState]:
        def take_prox(x: Array, slope: Array) -> tuple[Array, Array]:
            long_step = self.every * step
            start = x + scale(long_step, slope)
            x = self.f.prox(start, long_step)
            return x, scale(1 / long_step, start - x)

        skipped = (state.skipped + 1) % self.every
        x = v - scale(step, state.slope)
        x, slope = lax.cond(skipped == 0, take_prox, lambda *same: same, x, state.slope)
        return x, SkipState(slope, skipped)


class Skipping(Method):
    """For a g whose prox is costly and exact. An inner solver needs every step that it gets."""

    def apply(self, setting: Setting) -> Setting:
        problem, g = setting.problem, setting.problem.g
        if not g.prox_is_costly or g.has_own_solver or g.linear_terms(problem.shape):
            return setting
        if (draws := draws_of(setting.sampling, problem)) is None:
            return setting
        skipped = Skipped(g, min(_LONGEST_GAP, draws.shape[0]))
        return setting.replace(problem=problem.replace(g=skipped))

    def map_back(self, setting: Setting, state: State) -> tuple[Setting, State]:
        if not isinstance(g := setting.problem.g, Skipped):
            return setting, state
        return setting.replace(problem=setting.problem.replace(g=g.f)), state.replace(prox_state=())
