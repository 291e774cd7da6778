"""A step for each entry of x and of y.

The step-size theorem of Ehrhardt, Markiewicz and Schönlieb (2019), after Pock and Chambolle (2011):
if r_i and c_i are the sums of the rows and of the columns of |A_i|, then σ_i = γ ρ / r_i and
τ = ρ min_i p_i / (γ c_i) meet the step bound, and all that holds for constant steps holds for them.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import is_shape, largest, placeholders
from spdhg_jax.problem.blocks import Blocks
from spdhg_jax.problem.equilibration import absolute_sums
from spdhg_jax.problem.problem import Problem, in_precision
from spdhg_jax.solvers.rules.base import Rule
from spdhg_jax.solvers.sampling import Sampling, draws_of
from spdhg_jax.solvers.step import Steps
from spdhg_jax.solvers.step_sizes import MARGIN, nonzero, one_positive


class Diagonal(Rule):
    """Diagonal preconditioning, which makes up for rows and columns of unequal size.

    A functional that joins entries gets one step for all of them. The `sigma` of its `Steps` has
    an array for each stack of blocks, with a row for each block.

    Args:
        gamma: The balance γ. A larger one lengthens σ and shortens τ.

    Examples:
        >>> A = jnp.diag(jnp.array([1.0, 1000.0]))
        >>> problem = sj.Problem([(sj.Matrix(A), sj.Box(A @ jnp.ones(2), A @ jnp.ones(2)))])
        >>> sj.pdhg(problem, 10, rule=sj.rules.Diagonal()).x.round(3).tolist()
        [1.0, 1.0]
    """

    gamma: ArrayLike = 1.0

    def init(self, problem: Problem, sampling: Sampling) -> Steps:
        return _diagonal_steps(problem, sampling, one_positive("gamma", self.gamma))


@program
def _diagonal_steps(problem: Problem, sampling: Sampling, gamma: Array) -> Steps:
    problem, draws = in_precision(problem), draws_of(sampling, problem)
    p = sampling.probabilities(sampling.norms(problem))
    # The blocks of one step all act on x at once.
    combine = jnp.maximum if draws is not None and draws.ndim == 1 else jnp.add
    by_entry = problem.g.takes_step_array and is_shape(problem.shape)

    def over(stack: Blocks, p: Array, load: Array) -> tuple[Array, Array]:
        def add_block(load: Array, i: Array) -> tuple[Array, Array]:
            A, f = stack[i]
            rows, columns = absolute_sums(A, placeholders(problem.shape, problem.dtype))
            rows = rows if f.takes_step_array and isinstance(rows, Array) else largest(rows)
            columns = columns if by_entry else largest(columns)
            return combine(load, (columns / p[i]).astype(p.dtype)), nonzero(rows).astype(p.dtype)

        return lax.scan(add_block, load, jnp.arange(stack.count, dtype=jnp.int32))

    load, sigma = jnp.zeros(problem.shape if by_entry else (), p.dtype), []
    gamma, by_stack = gamma.astype(p.dtype), lax.split(p, [s.count for s in problem.blocks])
    for stack, its_p in zip(problem.blocks, by_stack, strict=True):
        load, rows = over(stack, its_p, load)
        sigma.append(gamma * MARGIN / rows)
    return Steps(MARGIN / (gamma * nonzero(load)), tuple(sigma), p)
