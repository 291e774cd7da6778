"""A problem in which every prox is exact."""

import functools
import operator

from spdhg_jax.functionals import Functional, Zero
from spdhg_jax.functionals.base import Sum
from spdhg_jax.functionals.inner_solver import (
    Terms,
    acts_on_x,
    direct_term,
    has_auxiliary_variables,
)
from spdhg_jax.operators import Operator
from spdhg_jax.problem.blocks import stack_alike
from spdhg_jax.problem.problem import Problem, checked_problem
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
    problem = checked_problem(problem)
    if terms := block_terms(problem):
        return _with_blocks(problem, terms, Zero())
    is_inexact = problem.g.has_own_solver or problem.g.linear_terms(problem.shape)
    return problem.replace(prox_policy=ProxPolicy(exact=True)) if is_inexact else problem


def partly_dualized(problem: Problem) -> tuple[Problem, dict[int, tuple[Operator, Functional]]]:
    """As much of g as has an exact prox stays in g. Also the terms that became blocks."""
    problem = problem.replace(prox_policy=ProxPolicy(exact=True))
    if not (terms := block_terms(problem)):
        return problem, {}
    plain = {k: h for k, (K, h) in enumerate(terms) if acts_on_x(K)}
    kinked = [k for k in (direct_term(terms), *plain) if k in plain and not plain[k].is_quadratic]
    kept = kinked[:1] + [k for k, h in plain.items() if h.is_quadratic]
    if len(Sum(tuple(plain[k] for k in kept)).split()[1]) > 1:
        kept = kept[:1]
    g = functools.reduce(operator.add, (plain[k] for k in kept)) if kept else Zero()
    moved = {k: term for k, term in enumerate(terms) if k not in kept}
    return _with_blocks(problem, tuple(moved.values()), g), moved


def _with_blocks(problem: Problem, terms: Terms, g: Functional) -> Problem:
    added = tuple(stack_alike([term])[0] for term in terms)
    return problem.replace(blocks=problem.blocks + added, g=g)


def block_terms(problem: Problem) -> Terms | None:
    """The terms of g that `dualize` makes blocks of."""
    terms = problem.g.linear_terms(problem.shape)
    return None if not terms or has_auxiliary_variables(terms) else terms
