"""Indicators of convex sets: 0 inside, ∞ outside."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.vectors import AnyArray, Vector, abs_squared, norm_squared, total, zeros_like
from spdhg_jax.errors import InputError
from spdhg_jax.functionals.base import Functional, indicator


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
        return indicator(total(jax.tree.map(abs_squared, y)), 0)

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
        if checks.is_concrete(bounds) and not np.all(np.less_equal(*bounds)):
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
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers; for no bound, leave it out")
    return array if array.ndim else float(array)


def _by_parts(function: Callable[[Array], Array], x: Array) -> Array:
    parts = [function(part) for part in _real_parts(x)]
    return lax.complex(*parts) if jnp.iscomplexobj(x) else parts[0]


def _real_parts(x: Array) -> list[Array]:
    return [x.real, x.imag] if jnp.iscomplexobj(x) else [x]
