"""How the iterates moved between two epochs: all that step rules and termination go by."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core.pytree import exportable
from spdhg_jax._core.vectors import (
    Vector,
    abs_squared,
    add,
    inner,
    norm_squared,
    ratio,
    scale,
    subtract,
    total,
    totals,
)
from spdhg_jax.functionals import Functional
from spdhg_jax.functionals.inner_solver import InnerState
from spdhg_jax.operators import Operator
from spdhg_jax.problem.problem import Problem
from spdhg_jax.problem.walks import sum_blocks
from spdhg_jax.solvers.sampling import Sampling
from spdhg_jax.solvers.step import State, Steps

_SLOPE_OF_DUALS, _VANISHED = 1e-2, 1e-2  # as shares of squared lengths


@exportable
class Snapshot(NamedTuple):
    x: Array
    y: tuple[Vector, ...]
    z: Array
    inner: tuple[Vector, ...]
    """The dual variables of g's inner solver, if it has one."""
    epoch: Array


def snapshot(state: State) -> Snapshot:
    inner = state.prox_state.duals if isinstance(state.prox_state, InnerState) else ()
    return Snapshot(state.x, state.y, state.z, inner, state.epoch)


@dataclass(frozen=True)
class Movement:
    """No measure calls an operator, and each is computed only if it is read.

    Squared lengths are in the norm in which SPDHG contracts: ‖x‖² / τ and Σ ‖y_i‖² / (σ_i p_i).
    """

    problem: Problem
    sampling: Sampling
    steps: Steps
    before: Snapshot
    after: Snapshot
    seen: ArrayLike = True
    """The entries of x that count."""

    @cached_property
    def epoch(self) -> Array:
        return self.after.epoch.astype(self.steps.tau.dtype)

    @cached_property
    def duration(self) -> Array:
        return self.epoch - self.before.epoch

    @cached_property
    def steps_an_epoch(self) -> Array:
        return self.sampling._steps_an_epoch(self.steps.probabilities)

    @property
    def primal(self) -> Array:
        """The squared length of the change in x."""
        return self._over_x["change / τ"]

    @property
    def dual(self) -> Array:
        """That of the change in y."""
        return self._over_blocks[0]

    @property
    def inner(self) -> Array:
        """That of the change in the inner solver's duals."""
        return self._over_inner["change"]

    @property
    def inner_size(self) -> Array:
        return self._over_inner["p"]

    @property
    def x_size(self) -> Array:
        return self._over_x["x / τ"]

    @property
    def y_size(self) -> Array:
        return self._over_blocks[2]

    @cached_property
    def speed(self) -> Array:
        """The relative change in x an epoch. NaN if x is not finite."""

        def share(part: Array, whole: Array) -> Array:
            return jnp.where(jnp.isfinite(whole), ratio(part, whole, jnp.sign(part)), jnp.nan)

        # x can stand still, at 0 under an L1 norm say, while z is still on its way to moving it.
        sums = self._over_x
        of_z = jnp.minimum(share(sums["τ Δz"], sums["τ z"]), share(sums["τ Δz"], self.x_size))
        return jnp.sqrt(jnp.maximum(share(sums["change"], sums["x"]), of_z)) / self.duration

    @cached_property
    def resolution(self) -> Array:
        """The relative change that rounding hides. Its errors add up like a random walk."""
        return 2 * jnp.finfo(self.epoch.dtype).eps * jnp.sqrt(self.epoch - self.duration / 2)

    @cached_property
    def step_rounding(self) -> Array:
        """The relative error that x − τ z leaves in x, where g's prox takes τ z away again."""
        return jnp.finfo(self.epoch.dtype).eps * jnp.sqrt(
            ratio(self._over_x["τ z, x ≠ 0"], self.x_size)
        )

    @cached_property
    def x_is_stationary(self) -> Array:
        return self.speed * self.duration <= self.resolution

    @cached_property
    def y_is_stationary(self) -> Array:
        return self.dual <= self.resolution**2 * (self.x_size + self.y_size)

    @cached_property
    def duals_are_stationary(self) -> Array:
        """y, and those of g's inner solver."""
        size = self.x_size + self.inner_size
        return self.y_is_stationary & (self.inner <= self.resolution**2 * size)

    @cached_property
    def x_is_zero(self) -> Array:
        """To the rounding of the dual variables, which balance each other there."""
        return self.x_size <= self.resolution**2 * (self.y_size + self.inner_size)

    @cached_property
    def frequency(self) -> Array:
        """x and y are a damped oscillator. This is its frequency along the change, an epoch."""
        force = self._over_x["τ Δz"]
        return self.steps_an_epoch * jnp.sqrt(ratio(force, self.primal, jnp.inf))

    @cached_property
    def damping(self) -> Array:
        """The rate an epoch at which y forgets its past. 0 if no f_i has curvature."""
        share = ratio(self._over_blocks[1], self.dual)
        return -jnp.log1p(-jnp.minimum(share, 1 - jnp.finfo(share.dtype).eps))

    @cached_property
    def convexity_rate(self) -> Array:
        """The rate an epoch at which errors die at least, for a strongly convex g."""
        convexity = jnp.asarray(self.problem.g.convexity(), self.steps.tau.dtype)
        return self.steps_an_epoch * jnp.min(self.steps.tau * convexity)

    @cached_property
    def secant_rate(self) -> Array:
        """The rate an epoch at which errors would die, if g's curvature were its slope over ‖x‖."""
        # z vanishes at a flat image that fits its data, but the inner duals still show g's slope.
        of_z, of_duals = self._over_x["τ z"], _SLOPE_OF_DUALS * self.inner_size
        slope = jnp.where(of_z < _VANISHED * of_duals, of_duals, of_z)
        return self.steps_an_epoch * jnp.sqrt(ratio(slope, self.x_size))

    @cached_property
    def _over_x(self) -> dict[str, Array]:
        """Sums of squares, some weighted: of x and its change, and of z and its change."""

        def terms(x: Array, x0: Array, z: Array, z0: Array, tau: Array, seen: Array) -> dict:
            x, change = (jnp.where(seen, abs_squared(v), 0) for v in (x, x - x0))
            of_x = {"x": x, "change": change, "x / τ": x / tau, "change / τ": change / tau}
            of_z = {"τ z": tau * abs_squared(z), "τ Δz": tau * abs_squared(z - z0)}
            return of_x | of_z | {"τ z, x ≠ 0": jnp.where(x > 0, of_z["τ z"], 0)}

        before, after = self.before, self.after
        return totals(terms, after.x, before.x, after.z, before.z, self.steps.tau, self.seen)

    @cached_property
    def _over_inner(self) -> dict[str, Array]:
        """The step of the inner solver's duals is near 1 / (4 · axes · τ)."""
        x, tau = self.after.x, self.steps.tau

        def terms(p: Array, p0: Array, tau: Array) -> dict[str, Array]:
            return {"change": tau * abs_squared(p - p0), "p": tau * abs_squared(p)}

        def of_array(p: Array, p0: Array) -> dict[str, Array]:
            return totals(terms, p, p0, tau if p.shape == x.shape else tau.mean())

        duals = map(jax.tree.leaves, (self.after.inner, self.before.inner))
        nothing = dict.fromkeys(("change", "p"), jnp.zeros((), tau.dtype))
        return scale(4 * x.ndim, add(nothing, *map(of_array, *duals)))

    @cached_property
    def _over_blocks(self) -> Array:
        """The change in y, the part of it that one visit would forget, and the size of y."""

        def of_block(i: Array, _: Operator, f: Functional, y: tuple[Vector, Vector]) -> Array:
            sigma, change = self.steps.sigma[i], subtract(*y)

            def forgets(curvature: Array, part: Vector) -> Array:
                share = jnp.where(curvature > 0, sigma / (sigma + curvature), 0).astype(sigma.dtype)
                return inner(scale(share, part), part) if share.ndim else share * norm_squared(part)

            forgotten = total(jax.tree.map(forgets, f.curvature(), change))
            sums = jnp.stack([norm_squared(change), forgotten, norm_squared(y[0])])
            return sums / (sigma * self.steps.probabilities[i])

        pairs = tuple(zip(self.after.y, self.before.y, strict=True))
        return sum_blocks(self.problem, of_block, pairs)
