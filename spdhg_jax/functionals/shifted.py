"""A functional about another centre."""

from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.shapes import Shape, zeros
from spdhg_jax._core.vectors import Vector, add, dtype_of, inner, scale, subtract
from spdhg_jax.errors import InputError
from spdhg_jax.functionals.base import Functional, Wrapper
from spdhg_jax.functionals.inner_solver import InfimalConvolution, Terms


class Shifted(Wrapper):
    """f(x − centre).

    Args:
        f: Any functional.
        centre: Shaped like x, or one number.

    Examples:
        >>> absolute_error = sj.Shifted(sj.L1(), jnp.array([1.0, 2.0]))
        >>> float(absolute_error(jnp.zeros(2)))
        3.0
    """

    centre: Vector

    def __post_init__(self) -> None:
        if not isinstance(self.f, Functional):
            raise InputError(f"f must be a Functional, such as L1(), not {type(self.f).__name__}")
        self._set(centre=jax.tree.map(lambda leaf: checks.finite("centre", leaf), self.centre))

    def __call__(self, x: Vector) -> Array:
        return self.f(subtract(x, self.centre))

    def conjugate_prox(self, v: Vector, step: ArrayLike) -> Vector:
        return self.f.conjugate_prox(subtract(v, scale(step, self.centre)), step)

    def conjugate(self, y: Vector) -> Array:
        return self.f.conjugate(y) + inner(y, self.centre)

    def linear_terms(self, shape: Shape) -> Terms | None:
        if (terms := self.f.linear_terms(shape)) is None:
            return None
        centre = add(zeros(shape, dtype_of(self.centre)), self.centre)
        return tuple(
            (
                K,
                (ShiftedConvolution if isinstance(h, InfimalConvolution) else Shifted)(
                    h, K(centre)
                ),
            )
            for K, h in terms
        )

    def _inward(self, v: Vector, step: ArrayLike) -> tuple[Vector, Any]:
        return subtract(v, self.centre), step

    def _outward(self, x: Vector) -> Vector:
        return add(x, self.centre)

    def _times(self, factor: ArrayLike) -> Functional:
        return self.replace(f=self.f._times(factor))


class ShiftedConvolution(Shifted, InfimalConvolution):
    f: Any

    def first_hidden(self, y: Vector) -> Any:
        return self.f.first_hidden(y)

    def hidden_step(self, v: Vector, step: ArrayLike, hidden: Any) -> tuple[Vector, Any]:
        return self.f.hidden_step(subtract(v, scale(step, self.centre)), step, hidden)

    def value_at(self, y: Vector, hidden: Any) -> Array:
        return self.f.value_at(subtract(y, self.centre), hidden)
