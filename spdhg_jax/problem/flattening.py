"""Several unknowns as one vector, so that `solve` need know only arrays."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import Shape, Vector, flattened, is_shape, size_of, unflattened, zeros
from spdhg_jax.functionals.base import Functional, Wrapper
from spdhg_jax.functionals.inner_solver import Terms, acts_on_x, on_x
from spdhg_jax.operators import Operator
from spdhg_jax.problem.problem import Problem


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

    def conjugate_prox(self, v: Array, step: ArrayLike) -> Array:
        return flattened(self.f.conjugate_prox(self._tree(v), self._tree(step)))

    def conjugate(self, y: Array) -> Array:
        return self.f.conjugate(self._tree(y))

    def linear_terms(self, shape: tuple[int, ...]) -> Terms | None:
        def flat_term(K: Operator, h: Functional) -> tuple[Operator, Functional]:
            return on_x(shape, self.replace(f=h)) if acts_on_x(K) else (FlatOperator(K), h)

        terms = self.f.linear_terms(self.shape)
        return terms and tuple(flat_term(*term) for term in terms)

    def _projected(self, x: Array) -> tuple[Array, Array]:
        inside, has_met = self.f._projected(self._tree(x))
        return flattened(inside), has_met

    def _inward(self, v: Array, step: ArrayLike) -> tuple[Vector, Any]:
        return self._tree(v), self._tree(step)

    def _outward(self, x: Vector) -> Array:
        return flattened(x)

    def _second_derivative(self, of_f: Any) -> Array:
        return _spread(of_f, self.shape)

    def _tree(self, v: Any) -> Vector:
        return unflattened(v, self.shape) if jnp.ndim(v) else v


def flat(problem: Problem) -> Problem:
    if is_shape(problem.shape):
        return problem
    blocks = tuple(stack.replace(operator=FlatOperator(stack.operator)) for stack in problem.blocks)
    g = FlatFunctional(problem.g, problem.shape)
    return problem.replace(blocks=blocks, g=g, shape=(size_of(problem.shape),))


def _spread(values: Any, shape: Shape) -> Array:
    """One number, or a pytree of arrays that broadcast against x, with an entry for each of x's."""

    def over(value: ArrayLike, below: Vector) -> Vector:
        return jax.tree.map(lambda leaf: leaf + value, below)

    return flattened(jax.tree.map(over, values, zeros(shape, jnp.float32)))
