"""How far the iterates have moved since the last review: all that `solve` steers and stops by."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spdhg_jax._core.vectors import Vector, abs_squared, norm_squared, ratio, scale, subtract
from spdhg_jax.functionals.inner_solver import InnerState
from spdhg_jax.problem.problem import Problem
from spdhg_jax.problem.walks import sum_blocks
from spdhg_jax.solvers.step import State, Steps


class Anchor(NamedTuple):
    """The iterate at the last review."""

    x: Array
    z: Array
    duals: tuple[Vector, ...]
    epoch: Array


class Movement(NamedTuple):
    """Squared lengths in the norm that the steps define, and one relative length."""

    primal: Array
    dual: Array
    inner: Array
    """That of the dual variables of g's inner solver."""
    swing: Array
    """The change in z as it pulls on x: near `primal` if x oscillates, far less if it drifts."""
    relative: Array
    """The change in x, as a share of x."""
    steps: Array
    """How many steps an epoch has."""


def all_duals(state: State) -> tuple[Vector, ...]:
    """y, and then the inner solver's duals, shaped as `dualize` would have them."""
    inner = state.prox_state.duals if isinstance(state.prox_state, InnerState) else ()
    return state.y + jax.tree.map(lambda leaf: leaf[None], inner)


def anchor_at(state: State) -> Anchor:
    return Anchor(state.x, state.z, all_duals(state), state.epoch)


def measure(problem: Problem, steps: Steps, state: State, anchor: Anchor, seen: Array) -> Movement:
    def of_block(i: Array, _: object, __: object, pair: tuple[Vector, Vector]) -> Array:
        return norm_squared(subtract(*pair)) / (steps.sigma[i] * steps.probabilities[i])

    stacks = len(problem.blocks)
    dual = sum_blocks(problem, of_block, tuple(zip(state.y, anchor.duals, strict=False)))
    inner = norm_squared(subtract(all_duals(state)[stacks:], anchor.duals[stacks:]))
    # The inner solver's step is about 1 / (4 · axes · τ).
    inner = inner * 4 * state.x.ndim * steps.tau.mean()

    change, size = (jnp.where(seen, abs_squared(v), 0) for v in (state.x - anchor.x, state.x))
    # x can rest, at 0 under an L1 norm say, while z is still on its way to moving it.
    push = state.z - anchor.z
    in_z = _share(norm_squared(push), norm_squared(state.z))
    in_x = _share(norm_squared(scale(steps.tau, push)), size.sum())
    relative = jnp.sqrt(jnp.maximum(_share(change.sum(), size.sum()), jnp.minimum(in_z, in_x)))
    count = 1 / steps.probabilities.mean()
    swing = count**2 * jnp.sum(steps.tau * abs_squared(push))
    return Movement(jnp.sum(change / steps.tau), dual, inner, swing, relative, count)


def _share(part: Array, whole: Array) -> Array:
    return jnp.where(jnp.isfinite(whole), ratio(part, whole, jnp.sign(part)), jnp.nan)
