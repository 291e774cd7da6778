"""An epoch over parts of x.

A step on a large x waits for memory. So each slab of x takes a whole epoch while it is in the
cache, with the dual variables across its boundaries (its halo) fixed. The boundaries move between
epochs, so the fixed point is the minimiser. The slabs of an epoch are independent, and so they fill
every core.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.control import on_host, repeat
from spdhg_jax._core.devices import platform_of
from spdhg_jax._core.indexing import along, follow_on, replaced, taken
from spdhg_jax._core.programs import program
from spdhg_jax._core.pytree import Pytree, static
from spdhg_jax._core.threads import update_parts
from spdhg_jax._core.vectors import add, subtract
from spdhg_jax.functionals.inner_solver import InnerState
from spdhg_jax.problem.parallel.cutting import (
    blocks_on_slab,
    cutting_axes,
    own_duals,
    with_g_on_slab,
)
from spdhg_jax.problem.problem import Problem
from spdhg_jax.solvers.sampling import Sampling
from spdhg_jax.solvers.step import State, Steps, run_epoch, step

_SLAB_ENTRIES = 2**16  # of x. Its arrays then fit a shared cache, and outweigh the cost of a call
_THINNEST = 6  # planes; with fewer, anisotropic total variation took five times the epochs or more
_FEWEST_SLABS = 11  # for a smaller x they gain less time than their programs take to compile
_FEWEST_BLOCKS = 4  # with fewer, an epoch does not pay for copying a slab in and out


class Slabs(Pytree):
    axes: tuple[int, ...] = static()
    """That of x, and then that of each stack's y. They count from the end."""
    length: int = static()
    thickness: int = static()

    @classmethod
    def of(cls, problem: Problem) -> "Slabs | None":
        """None where they would gain nothing. They are for a CPU, whatever its number of cores."""
        entries = math.prod(problem.shape)
        is_large = entries >= _FEWEST_SLABS * _SLAB_ENTRIES and problem.count >= _FEWEST_BLOCKS
        may_be_on_cpu = not checks.is_concrete(problem) or platform_of(problem) == "cpu"
        if not (is_large and may_be_on_cpu and (axes := cutting_axes(problem))):
            return None
        length = problem.shape[axes[0]]
        thickness = max(round(_SLAB_ENTRIES * length / entries), _THINNEST)
        # An even count keeps two cores busy to the end.
        count = 2 * round(length / thickness / 2)
        return cls(axes, length, math.ceil(length / count)) if length >= 2 * thickness else None

    @property
    def count(self) -> int:
        return math.ceil(self.length / self.thickness)

    def positions(self, k: ArrayLike, epoch: Array) -> Array:
        """Those of slab k. They wrap around, and the last slab's end in padding."""
        numbers = k * self.thickness + jnp.arange(self.thickness, dtype=jnp.int32)
        half = self.thickness // 2
        # Or the last boundary would wrap around to position 0, whose dual would never change.
        shift = epoch % 2 * (half + (half == self.length % self.thickness))
        return jnp.where(numbers < self.length, (numbers + shift) % self.length, self.length)


def sweep(slabs: Slabs, work: Callable[[State, Array], State], state: State, end: Array) -> State:
    """Epochs up to `end`, where `work` is `slab_epoch`. The result takes over `state`'s memory."""

    def epoch(state: State) -> State:
        state = update_parts(partial(_take, slabs), work, partial(_put, slabs), state, slabs.count)
        return state.replace(epoch=jax.device_put(on_host(state.epoch) + 1))

    return repeat(lambda state: on_host(state.epoch) < end, epoch, state)


def slab_epoch(
    slabs: Slabs,
    problem: Problem,
    steps: Steps,
    sampling: Sampling,
    key: Array,
    state: State,
    k: Array,
) -> State:
    """`run_epoch` on slab k, of which this is the `state`."""
    positions, axis = slabs.positions(k, state.epoch), slabs.axes[0]
    problem = problem.replace(blocks=blocks_on_slab(problem, slabs.axes, positions))
    steps = steps.replace(tau=taken(steps.tau, axis, positions))
    return epoch_with_fixed_halo(problem, axis, positions, steps, sampling, key, state)


def epoch_with_fixed_halo(
    problem: Problem,
    axis: int,
    positions: Array,
    steps: Steps,
    sampling: Sampling,
    key: Array,
    state: State,
) -> State:
    """The blocks, `steps` and `state` are those of the `positions`. g and the shape are whole."""
    inner = state.prox_state
    duals = inner.duals if isinstance(inner, InnerState) else ()
    part, halo = with_g_on_slab(problem, axis, positions, duals)
    run = partial(run_epoch, partial(step, part, steps), sampling, steps.probabilities, key)
    if not halo:
        return run(state)

    # What the slab's own duals leave of g's subgradient is the halo's contribution.
    free, terms = subtract(duals, halo), part.g.linear_terms(part.shape) or ()
    own = add(*(K.adjoint(p) for (K, _), p in zip(terms, free, strict=True)))
    follows = follow_on(positions, problem.shape[axis])
    is_outer = ~(follows & jnp.roll(follows, -1))
    inner_adjoint = jnp.where(along(axis, is_outer), inner.subgradient - own, 0)
    inner = inner._replace(duals=free, subgradient=own)
    new = run(
        state.replace(
            z=state.z + inner_adjoint, z_bar=state.z_bar + inner_adjoint, prox_state=inner
        )
    )
    inner = new.prox_state
    # A shifted term moves even the duals that no difference feeds.
    moved = tuple(own_duals(K, p) for (K, _), p in zip(terms, inner.duals, strict=True))
    inner = inner._replace(duals=add(moved, halo), subgradient=inner.subgradient + inner_adjoint)
    return new.replace(z=new.z - inner_adjoint, z_bar=new.z_bar - inner_adjoint, prox_state=inner)


@program(on_one_core=True)
def _take(slabs: Slabs, state: State, k: Array) -> State:
    positions = slabs.positions(k, state.epoch)
    y = tuple(
        taken(rows, axis, positions) for rows, axis in zip(state.y, slabs.axes[1:], strict=True)
    )
    return taken(state.replace(y=()), slabs.axes[0], positions).replace(y=y)


@program(on_one_core=True, donate_argnames="state")
def _put(slabs: Slabs, state: State, part: State, k: Array) -> State:
    positions = slabs.positions(k, state.epoch)
    y = tuple(map(replaced, state.y, slabs.axes[1:], [positions] * len(state.y), part.y))
    return replaced(state.replace(y=()), slabs.axes[0], positions, part.replace(y=())).replace(y=y)
