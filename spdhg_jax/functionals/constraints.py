"""Constraints, as the indicators of convex sets."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import (
    AnyArray,
    Vector,
    add,
    inner,
    norm,
    norm_squared,
    ratio,
    scale,
    subtract,
    total,
    zeros_like,
)
from spdhg_jax.errors import InputError
from spdhg_jax.functionals.base import Functional, check_step, indicator
from spdhg_jax.functionals.norms import into_ball


class Zero(Functional):
    """0 everywhere: no constraint and no regulariser.

    Examples:
        >>> float(sj.Zero()(jnp.ones(3)))
        0.0
    """

    separable = True
    is_zero = is_finite = is_bounded_below = True

    def __call__(self, x: Vector) -> Array:
        return jnp.zeros_like(norm_squared(x))

    def prox(self, v: Vector, step: ArrayLike) -> Vector:
        return v

    def conjugate_prox(self, v: Vector, step: ArrayLike) -> Vector:
        return zeros_like(v)

    def conjugate(self, y: Vector) -> Array:
        return indicator(norm_squared(y), 0)

    def smoothness(self) -> float:
        return 0.0


class Box(Functional):
    """lower ≤ x ≤ upper. The real and imaginary parts of a complex x are each bounded.

    Args:
        lower: One number, or an array that broadcasts against x. It may be −∞.
        upper: Likewise. Where it equals `lower`, the box is an equality.

    Examples:
        >>> sj.Box(0.0, 1.0).prox(jnp.array([-1.0, 0.5, 2.0]), 1.0).tolist()
        [0.0, 0.5, 1.0]
    """

    lower: ArrayLike = -np.inf
    upper: ArrayLike = np.inf
    separable = True
    is_constraint = True

    def __post_init__(self) -> None:
        self._set(lower=_bound("lower", self.lower), upper=_bound("upper", self.upper))
        bounds = (self.lower, self.upper)
        if not checks.is_concrete(bounds):
            self._set(lower=checks.nan_unless(jnp.less_equal(*bounds).all(), self.lower))
        elif not np.all(np.less_equal(*bounds)):
            raise InputError("lower must not exceed upper, and neither may be NaN")

    def __call__(self, x: Array) -> Array:
        return indicator(jnp.abs(x - self.prox(x, 1.0)), x)

    def prox(self, v: Array, step: ArrayLike) -> Array:
        return _by_parts(lambda part: jnp.clip(part, self.lower, self.upper), v)

    def conjugate_prox(self, v: Array, step: ArrayLike) -> Array:
        # Exactly 0 inside the box: Moreau's rounding would leave the domain of an open side.
        def beyond(part: Array) -> Array:
            edge = jnp.clip(part / step, self.lower, self.upper)
            return jnp.where(edge == part / step, 0, part - step * edge)

        return _by_parts(beyond, v)

    def conjugate(self, y: Array) -> Array:
        def support(part: Array) -> Array:
            return part * jnp.where(part > 0, self.upper, jnp.where(part < 0, self.lower, part))

        return total([support(part) for part in _real_parts(y)])


class HalfSpaces(Functional):
    """Re y ≤ bounds. With a matrix A in front, the constraints A x ≤ bounds.

    Args:
        bounds: One finite bound for each entry of y.

    Examples:
        >>> float(sj.HalfSpaces(jnp.ones(2))(jnp.array([0.0, 2.0])))
        inf
    """

    bounds: AnyArray
    separable = True
    is_constraint = True

    def __post_init__(self) -> None:
        self._set(bounds=checks.finite("bounds", self.bounds))

    def __call__(self, y: Array) -> Array:
        return indicator(y.real - self.bounds, self.bounds)

    def prox(self, v: Array, step: ArrayLike) -> Array:
        real = jnp.minimum(v.real, self.bounds)
        return lax.complex(real, v.imag) if jnp.iscomplexobj(v) else real

    def conjugate_prox(self, v: Array, step: ArrayLike) -> Array:
        return jnp.maximum(v.real - step * self.bounds, 0).astype(v.dtype)

    def conjugate(self, y: Array) -> Array:
        return jnp.sum(y.real * self.bounds) + indicator(jnp.abs(y) - y.real, y)


def _bound(name: str, value: ArrayLike) -> ArrayLike:
    """A real number or array, which may be infinite."""
    if not checks.is_concrete(value):
        return checks.as_floats(jnp.asarray(value))
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers; for no bound, leave it out")
    return checks.as_floats(array) if array.ndim else float(array)


def _by_parts(function: Callable[[Array], Array], x: Array) -> Array:
    parts = [function(part) for part in _real_parts(x)]
    return lax.complex(*parts) if jnp.iscomplexobj(x) else parts[0]


def _real_parts(x: Array) -> list[Array]:
    return [x.real, x.imag] if jnp.iscomplexobj(x) else [x]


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
        return jax.tree.broadcast(self.centre, like)
