"""Quadratic and linear functionals. None has a factor ½."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.vectors import (
    AnyArray,
    Vector,
    abs_squared,
    inner,
    ratio,
    real_product,
    scale,
)
from spdhg_jax.functionals.base import Functional, indicator


class SquaredNorm(Functional):
    """weight · ‖x‖².

    Args:
        weight: λ ≥ 0: one number, or an array that broadcasts against x.

    Examples:
        >>> float(sj.SquaredNorm(2.0)(jnp.array([3.0, 4.0])))
        50.0
    """

    weight: ArrayLike = 1.0
    separable = True
    is_quadratic = True
    weight_field = "weight"
    is_finite = is_bounded_below = True

    def __post_init__(self) -> None:
        self._set(weight=checks.nonnegative("weight (λ)", self.weight))

    def __call__(self, x: Array) -> Array:
        return jnp.sum(self.weight * abs_squared(x))

    def prox(self, v: Vector, step: ArrayLike) -> Vector:
        return scale(1 / (1 + 2 * step * self.weight), v)

    def conjugate_prox(self, v: Vector, step: ArrayLike) -> Vector:
        return scale(2 * self.weight / (2 * self.weight + step), v)

    def conjugate(self, y: Vector) -> Array:
        return jnp.sum(_conjugate_square(y, self.weight))

    def curvature(self) -> Array:
        return 2 * jnp.asarray(self.weight)


class SquaredError(Functional):
    """Σ weight · |y − data|², with one weight or a weight for each entry.

    Args:
        data: The measurements, shaped like y.
        weight: 0 or more. An entry with weight 0 counts as not measured.

    Examples:
        >>> float(sj.SquaredError(jnp.array([1.0, 2.0]))(jnp.zeros(2)))
        5.0
    """

    data: AnyArray
    weight: ArrayLike = 1.0
    separable = True
    is_quadratic = True
    data_field = "data"
    weight_field = "weight"
    is_finite = is_bounded_below = True

    def __post_init__(self) -> None:
        self._set(data=checks.finite("data", self.data))
        self._set(weight=checks.nonnegative("weight", self.weight))

    def __call__(self, y: Array) -> Array:
        return jnp.sum(self.weight * abs_squared(y - self.data))

    def prox(self, v: Array, step: ArrayLike) -> Array:
        return self.data + scale(1 / (1 + 2 * step * self.weight), v - self.data)

    def conjugate_prox(self, v: Array, step: ArrayLike) -> Array:
        return scale(2 * self.weight / (2 * self.weight + step), v - scale(step, self.data))

    def conjugate(self, y: Array) -> Array:
        return inner(y, self.data) + jnp.sum(_conjugate_square(y, self.weight))

    def curvature(self) -> Array:
        return 2 * jnp.asarray(self.weight)


def _conjugate_square(y: Array, weight: ArrayLike) -> Array:
    square = abs_squared(y)
    return ratio(square, 4 * weight, otherwise=jnp.where(y == 0, square, jnp.inf))


class Linear(Functional):
    """Σ cost · x. For complex entries, the real part of Σ conj(cost) · x.

    Args:
        cost: One number, or an array that broadcasts against x.

    Examples:
        >>> cheapest = sj.Linear(jnp.array([2.0, 1.0])) + sj.Simplex()
        >>> cheapest.prox(jnp.zeros(2), 10.0).tolist()
        [0.0, 1.0]
    """

    cost: ArrayLike
    separable = True
    is_quadratic = True
    weight_field = "cost"

    def __post_init__(self) -> None:
        self._set(cost=checks.finite("cost", self.cost))

    def __call__(self, x: Vector) -> Array:
        return jnp.sum(real_product(self.cost, x))

    def prox(self, v: Vector, step: ArrayLike) -> Vector:
        return v - scale(step, self._cost(v))

    def conjugate_prox(self, v: Vector, step: ArrayLike) -> Vector:
        return jnp.zeros_like(v) + self._cost(v)

    def conjugate(self, y: Vector) -> Array:
        return indicator(jnp.abs(y - self._cost(y)), self.cost)

    def _cost(self, like: Array) -> Array:
        cost = jnp.asarray(self.cost)
        return (cost if jnp.iscomplexobj(like) else cost.real).astype(like.dtype)
