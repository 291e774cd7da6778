"""The cost of a linear program."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.vectors import Vector, real_product, scale, total
from spdhg_jax.functionals.base import Functional, indicator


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
        return total(jax.tree.map(lambda leaf: real_product(self.cost, leaf), x))

    def prox(self, v: Vector, step: ArrayLike) -> Vector:
        return jax.tree.map(lambda leaf: leaf - scale(step, self._cost(leaf)), v)

    def conjugate_prox(self, v: Vector, step: ArrayLike) -> Vector:
        return jax.tree.map(lambda leaf: jnp.zeros_like(leaf) + self._cost(leaf), v)

    def conjugate(self, y: Vector) -> Array:
        def of_leaf(leaf: Array) -> Array:
            return indicator(jnp.abs(leaf - self._cost(leaf)), self.cost)

        return total(jax.tree.map(of_leaf, y))

    def _cost(self, like: Array) -> Array:
        cost = jnp.asarray(self.cost)
        return (cost if jnp.iscomplexobj(like) else cost.real).astype(like.dtype)
