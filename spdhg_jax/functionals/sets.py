"""Indicators of convex sets that join the entries of x: the simplex and the ball."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import Vector, add, inner, norm, norm_squared, ratio, scale, subtract
from spdhg_jax.errors import InputError
from spdhg_jax.functionals.base import Functional, check_step, indicator
from spdhg_jax.functionals.norms import into_ball


class Simplex(Functional):
    """x is real, x ≥ 0 and Σ x = total.

    Args:
        total: 0 or more. With an `axis`, one number or one for each sum.
        axis: The axis to sum along; by default all.

    Examples:
        >>> sj.Simplex(1.0).prox(jnp.array([1.0, 0.5, -3.0]), 1.0).tolist()
        [0.75, 0.25, 0.0]
    """

    total: ArrayLike = 1.0
    axis: int | None = static(default=None, kw_only=True)
    is_constraint = True

    def __post_init__(self) -> None:
        self._set(total=checks.nonnegative("total", self.total))

    def __call__(self, x: Array) -> Array:
        rows = self._rows(x)
        below_zero = (jnp.abs(rows) - rows.real).max(-1)
        return indicator(jnp.maximum(jnp.abs(rows.sum(-1) - self.total), below_zero), self.total)

    def prox(self, v: Array, step: ArrayLike) -> Array:
        """All entries are lowered alike and cut at 0 (Held, Wolfe and Crowder, 1974)."""
        check_step(self, step)
        rows = self._rows(v).real
        rows, total = rows - rows.max(-1, keepdims=True), jnp.asarray(self.total)[..., None]
        counts = jnp.arange(1, rows.shape[-1] + 1, dtype=rows.dtype)
        levels = (jnp.cumsum(jnp.sort(rows, descending=True), -1) - total) / counts
        # `max` would share its derivative among levels that only rounding makes equal.
        kept = jax.nn.relu(rows - jnp.take_along_axis(levels, levels.argmax(-1, keepdims=True), -1))
        x = (kept * ratio(total, kept.sum(-1, keepdims=True))).astype(v.dtype)  # against rounding
        return x.reshape(v.shape) if self.axis is None else jnp.moveaxis(x, -1, self.axis)

    def conjugate(self, y: Array) -> Array:
        return jnp.sum(self.total * self._rows(y).real.max(-1))

    def _rows(self, x: Array) -> Array:
        rows = jnp.ravel(x) if self.axis is None else jnp.moveaxis(x, self.axis, -1)
        if jnp.shape(self.total) not in ((), rows.shape[:-1]):
            raise InputError(
                f"total has shape {jnp.shape(self.total)}, but the sums of x have shape "
                f"{rows.shape[:-1]}; give one number, or an axis and one number for each sum"
            )
        return rows


class Ball(Functional):
    """‖x − centre‖₂ ≤ radius.

    Args:
        radius: One number, 0 or more.
        centre: Shaped like x, or one number.

    Examples:
        >>> sj.Ball(5.0).prox(jnp.array([6.0, 8.0]), 1.0).round().tolist()
        [3.0, 4.0]
    """

    radius: ArrayLike = 1.0
    centre: Vector = 0.0
    is_constraint = True

    def __post_init__(self) -> None:
        self._set(radius=checks.nonnegative("radius", self.radius))
        self._set(centre=jax.tree.map(lambda leaf: checks.finite("centre", leaf), self.centre))

    def __call__(self, x: Vector) -> Array:
        excess = norm(subtract(x, self._centre(x))) - self.radius
        return indicator(excess, self.radius + norm(x))

    def prox(self, v: Vector, step: ArrayLike) -> Vector:
        check_step(self, step)
        offset = subtract(v, centre := self._centre(v))
        return add(centre, scale(into_ball(norm_squared(offset), self.radius), offset))

    def conjugate_prox(self, v: Vector, step: ArrayLike) -> Vector:
        check_step(self, step)
        u = subtract(v, scale(step, self._centre(v)))
        return scale(1 - into_ball(norm_squared(u), step * self.radius), u)

    def conjugate(self, y: Vector) -> Array:
        return inner(y, self._centre(y)) + self.radius * norm(y)

    def _centre(self, like: Vector) -> Vector:
        if jnp.ndim(self.radius):
            raise InputError("radius must be one number; for a bound on each entry, use Box")
        is_one = jax.tree_util.all_leaves([self.centre])
        return jax.tree.map(lambda _: self.centre, like) if is_one else self.centre
