"""How far the iterates have moved since the last review: all that `solve` steers and stops by."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spdhg_jax._core.exporting import exportable
from spdhg_jax._core.vectors import (
    Vector,
    abs_squared,
    add,
    norm_squared,
    ratio,
    scale,
    subtract,
    total,
    zeros_like,
)
from spdhg_jax._core.vectors import inner as dot
from spdhg_jax.functionals import Functional
from spdhg_jax.functionals.inner_solver import InnerState
from spdhg_jax.operators import Operator
from spdhg_jax.problem.problem import Problem
from spdhg_jax.problem.walks import sum_blocks
from spdhg_jax.solvers.sampling import Sampling
from spdhg_jax.solvers.step import State, Steps


@exportable
class Anchor(NamedTuple):
    """The iterate at the last review."""

    x: Array
    z: Array
    duals: tuple[Vector, ...]
    epoch: Array
    heading: Array
    """The change in x over the round before."""


class Movement(NamedTuple):
    """One round. The first three are squared lengths in the norm that the steps define."""

    primal: Array
    dual: Array
    inner: Array
    """That of the dual variables of g's inner solver."""
    speed: Array
    """The change in x an epoch, as a share of x."""
    dual_speed: Array
    """The change in y an epoch, on the same scale: what is left of the dual residual."""
    frequency: Array
    """How fast x's velocity turns or dies, an epoch: the change in z over that in x."""
    damping: Array
    """How fast y forgets its past, an epoch. 0 if no f_i has curvature."""
    is_even: bool
    """Whether each f_i has one curvature for all its entries."""
    secant_rate: Array
    """How fast an error would die, an epoch, if g's curvature were its slope over the size of x."""
    turns_back: Array
    """Whether x has moved against its heading."""
    sizes: Array
    """The squared lengths of x and of y, in the norm that the steps define."""
    steps: Array
    """How many steps an epoch has."""
    start: Array
    end: Array


def all_duals(state: State) -> tuple[Vector, ...]:
    """y, and then the inner solver's duals, shaped as `dualize` would have them."""
    inner = state.prox_state.duals if isinstance(state.prox_state, InnerState) else ()
    return state.y + jax.tree.map(lambda leaf: leaf[None], inner)


def anchor_at(state: State, before: Anchor | None = None) -> Anchor:
    heading = zeros_like(state.x) if before is None else subtract(state.x, before.x)
    return Anchor(state.x, state.z, all_duals(state), state.epoch, heading)


def halfway(anchor: Anchor, before: Anchor, stacks: int) -> Anchor:
    """The mean of two anchors, in x and in the blocks' duals."""
    x, z, y = scale(0.5, add(*((a.x, a.z, a.duals[:stacks]) for a in (anchor, before))))
    return anchor._replace(x=x, z=z, duals=y + anchor.duals[stacks:])


def measure(
    problem: Problem, steps: Steps, sampling: Sampling, state: State, anchor: Anchor, seen: Array
) -> Movement:
    tau, count = steps.tau, sampling._steps_an_epoch(steps.probabilities)
    start, end = (epoch.astype(tau.dtype) for epoch in (anchor.epoch, state.epoch))

    def of_block(i: Array, _: Operator, f: Functional, pair: tuple[Vector, Vector]) -> Array:
        sigma, change = steps.sigma[i], jax.tree.map(abs_squared, subtract(*pair))

        def forgets(curvature: Array, part: Vector) -> Vector:
            share = jnp.where(curvature > 0, sigma / (sigma + curvature), 0)
            return scale(share.astype(tau.dtype), part)

        forgotten = jax.tree.map(forgets, f.curvature(), change)
        sums = jnp.stack([total(change), total(forgotten), norm_squared(pair[0])])
        return sums / (sigma * steps.probabilities[i])

    stacks = len(problem.blocks)
    pairs = tuple(zip(state.y, anchor.duals, strict=False))
    dual, forgotten, y_size = sum_blocks(problem, of_block, pairs)
    inner = norm_squared(subtract(all_duals(state)[stacks:], anchor.duals[stacks:]))
    # The inner solver's step is about 1 / (4 · axes · τ).
    inner = inner * 4 * state.x.ndim * tau.mean()

    change, size = (jnp.where(seen, abs_squared(v), 0) for v in (state.x - anchor.x, state.x))
    primal, x_size = jnp.sum(change / tau), jnp.sum(size / tau)
    # x can rest, at 0 under an L1 norm say, while z is still on its way to moving it.
    push = state.z - anchor.z
    in_z = _share(norm_squared(push), norm_squared(state.z))
    in_x = _share(norm_squared(scale(tau, push)), size.sum())
    relative = jnp.sqrt(jnp.maximum(_share(change.sum(), size.sum()), jnp.minimum(in_z, in_x)))
    curvatures = [stack[0][1].curvature() for stack in problem.blocks]
    return Movement(
        primal=primal,
        dual=dual,
        inner=inner,
        speed=relative / (end - start),
        dual_speed=jnp.sqrt(ratio(dual, x_size, ratio(dual, y_size))) / (end - start),
        frequency=count * jnp.sqrt(ratio(jnp.sum(tau * abs_squared(push)), primal, jnp.inf)),
        damping=-jnp.log1p(-jnp.minimum(ratio(forgotten, dual), 1 - jnp.finfo(tau.dtype).eps)),
        is_even=not any(map(jnp.ndim, jax.tree.leaves(curvatures))),
        secant_rate=count * jnp.sqrt(ratio(jnp.sum(tau * abs_squared(state.z)), x_size)),
        turns_back=dot(scale(1 / tau, state.x - anchor.x), anchor.heading) < 0,
        sizes=jnp.stack([x_size, y_size]),
        steps=count,
        start=start,
        end=end,
    )


def _share(part: Array, whole: Array) -> Array:
    return jnp.where(jnp.isfinite(whole), ratio(part, whole, jnp.sign(part)), jnp.nan)
