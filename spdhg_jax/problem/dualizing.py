"""A problem in which every prox is exact."""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core.vectors import Vector
from spdhg_jax.functionals import Functional, Zero
from spdhg_jax.functionals.base import has_own_solver
from spdhg_jax.problem.blocks import stack_alike
from spdhg_jax.problem.problem import Problem, check_problem


def dualize(problem: Problem) -> Problem:
    """The same problem with no inner solver, as the convergence theorem asks.

    Each term h(K x) of g, as in total variation or a sum, becomes a block (K, h). A g with a
    `warm_prox` of its own and no such terms has its exact `prox` called instead.

    Args:
        problem: Any problem. One whose g needs no inner solver is returned as it is.

    Examples:
        >>> blocks = [(sj.Identity((8,)), sj.SquaredError(jnp.ones(8)))]
        >>> sj.dualize(sj.Problem(blocks, sj.TotalVariation(0.1))).count
        2
    """
    check_problem(problem)
    if terms := problem.g.linear_terms(problem.shape):
        added = tuple(stack_alike([term])[0] for term in terms)
        return problem.replace(blocks=problem.blocks + added, g=Zero())
    return problem.replace(g=Exact(problem.g)) if has_own_solver(problem.g) else problem


class Exact(Functional):
    """g, with its exact prox in the place of its inner solver, whose state lies idle."""

    g: Functional

    @property
    def takes_step_array(self) -> bool:
        return self.g.takes_step_array

    def __call__(self, x: Vector) -> Array:
        return self.g(x)

    def prox(self, v: Vector, step: ArrayLike) -> Vector:
        return self.g.prox(v, step)

    def conjugate(self, y: Vector) -> Array:
        return self.g.conjugate(y)

    def curvature(self) -> ArrayLike:
        return self.g.curvature()

    def init(self, x: Array, step: ArrayLike = 1.0) -> Any:
        return self.g.init(x, step)
