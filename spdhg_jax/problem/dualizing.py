"""A problem in which every prox is exact."""

from spdhg_jax.functionals import Zero
from spdhg_jax.functionals.inner_solver import Terms, hides_unknowns
from spdhg_jax.problem.blocks import stack_alike
from spdhg_jax.problem.problem import Problem, check_problem
from spdhg_jax.problem.prox import ProxPolicy


def dualize(problem: Problem) -> Problem:
    """The same problem with no inner solver, as the convergence theorem asks.

    Each term h(K x) of g, as in total variation or a sum, becomes a block (K, h). A g with a
    `warm_prox` of its own and no such terms has its exact `prox` called instead. One that has no
    closed-form prox either, such as total generalised variation, keeps its inner solver, and takes
    20 steps of it for each prox.

    Args:
        problem: Any problem. One whose g needs no inner solver is returned as it is.

    Examples:
        >>> blocks = [(sj.Identity((8,)), sj.SquaredError(jnp.ones(8)))]
        >>> sj.dualize(sj.Problem(blocks, sj.TotalVariation(0.1))).count
        2
    """
    check_problem(problem)
    if terms := block_terms(problem):
        added = tuple(stack_alike([term])[0] for term in terms)
        return problem.replace(blocks=problem.blocks + added, g=Zero())
    is_inexact = problem.g.has_own_solver or problem.g.linear_terms(problem.shape)
    return problem.replace(prox_policy=ProxPolicy(exact=True)) if is_inexact else problem


def block_terms(problem: Problem) -> Terms | None:
    """The terms of g that `dualize` makes blocks of."""
    terms = problem.g.linear_terms(problem.shape)
    return None if not terms or hides_unknowns(terms) else terms
