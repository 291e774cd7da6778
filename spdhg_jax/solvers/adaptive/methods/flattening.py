"""Several unknowns as one vector, so that the rules of `solve` need know only arrays."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core.pytree import static
from spdhg_jax._core.shapes import Shape, flattened, is_shape, size_of, unflattened, zeros
from spdhg_jax._core.vectors import Vector
from spdhg_jax.functionals.base import Functional, Wrapper
from spdhg_jax.functionals.inner_solver import Terms, acts_on_x, on_x
from spdhg_jax.operators import Operator
from spdhg_jax.solvers.adaptive.methods.base import Method, Setting


class FlatOperator(Operator):
    operator: Operator

    @property
    def shape(self) -> tuple[int]:
        return (size_of(self.operator.shape),)

    def __call__(self, x: Array) -> Vector:
        return self.operator(unflattened(x, self.operator.shape))

    def adjoint(self, y: Vector) -> Array:
        return flattened(self.operator.adjoint(y))

    def gram_bound(self) -> ArrayLike | None:
        bound = self.operator.gram_bound()
        return None if bound is None else _spread(bound, self.operator.shape)


class FlatFunctional(Wrapper):
    shape: Shape = static()

    def __call__(self, x: Array) -> Array:
        return self.f(self._tree(x))

    def prox(self, v: Array, step: ArrayLike) -> Array:
        return flattened(self.f.prox(self._tree(v), self._tree(step)))

    def conjugate_prox(self, v: Array, step: ArrayLike) -> Array:
        return flattened(self.f.conjugate_prox(self._tree(v), self._tree(step)))

    def conjugate(self, y: Array) -> Array:
        return self.f.conjugate(self._tree(y))

    def curvature(self) -> Array:
        return _spread(self.f.curvature(), self.shape)

    def convexity(self) -> Array:
        return _spread(self.f.convexity(), self.shape)

    def linear_terms(self, shape: tuple[int, ...]) -> Terms | None:
        def flat(K: Operator, h: Functional) -> tuple[Operator, Functional]:
            return on_x(shape, self.replace(f=h)) if acts_on_x(K) else (FlatOperator(K), h)

        terms = self.f.linear_terms(self.shape)
        return terms and tuple(flat(*term) for term in terms)

    def init(self, x: Array, step: ArrayLike = 1.0) -> Any:
        if self.has_own_solver:
            return self.f.init(self._tree(x), self._tree(step))
        return super().init(x, step)

    def warm_prox(self, v: Array, step: ArrayLike, state: Any) -> tuple[Array, Any]:
        if not self.has_own_solver:
            return super().warm_prox(v, step, state)
        x, state = self.f.warm_prox(self._tree(v), self._tree(step), state)
        return flattened(x), state

    def _tree(self, v: Any) -> Vector:
        return unflattened(v, self.shape) if jnp.ndim(v) else v


class Flattening(Method):
    shape: Shape = static()

    @classmethod
    def set_up(cls, setting: Setting) -> "Flattening":
        return cls(setting.problem.shape)

    def apply(self, setting: Setting) -> Setting:
        if is_shape(self.shape):
            return setting
        problem = setting.problem
        blocks = tuple(
            stack.replace(operator=FlatOperator(stack.operator)) for stack in problem.blocks
        )
        g, shape = FlatFunctional(problem.g, self.shape), (size_of(self.shape),)
        return setting.replace(problem=problem.replace(blocks=blocks, g=g, shape=shape))

    def inward(self, x: Vector) -> Array:
        return x if is_shape(self.shape) else flattened(x)

    def outward(self, x: Array) -> Vector:
        return x if is_shape(self.shape) else unflattened(x, self.shape)


def _spread(values: Any, shape: Shape) -> Array:
    """One number, or a pytree of arrays that broadcast against x, with an entry for each of x's."""

    def over(value: ArrayLike, below: Vector) -> Vector:
        return jax.tree.map(lambda leaf: leaf + value, below)

    return flattened(jax.tree.map(over, values, zeros(shape, jnp.float32)))
