"""A lower bound on the minimum, from the dual variables of an iterate.

Making y feasible costs in proportion to its residual. So y first takes some steps of FISTA on the
dual of min objective(u) + ‖u − x‖² / 2T. The longer T, the smaller the residual at that maximum.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from spdhg_jax._core.fista import restarted_fista
from spdhg_jax._core.hashing import noise_like
from spdhg_jax._core.vectors import Vector, add, scale, total, zeros_like
from spdhg_jax.functionals import Functional
from spdhg_jax.functionals.inner_solver import InnerState
from spdhg_jax.operators import Operator
from spdhg_jax.problem.dualizing import partly_dualized
from spdhg_jax.problem.problem import Problem, in_precision
from spdhg_jax.problem.walks import adjoint_of, has_value, map_rows, sum_blocks
from spdhg_jax.solvers.duality import feasibility
from spdhg_jax.solvers.duality.feasibility import Duals
from spdhg_jax.solvers.step import State, Steps
from spdhg_jax.solvers.step_sizes import nonzero

_SMALL_GAP = 1e-3  # of the objective
_FULL_BUDGET = 64  # epochs; a shorter run gains little from passes that would double its cost
_FREE_PRODUCTS, _MOST_FREE_PASSES = 2**28, 1364  # a fraction of a second; five whole rounds
_FIRST_ROUND, _GROWTH = 4, 4  # in passes; FISTA loses its momentum between two rounds
_LONGEST = 0.003  # T over τ, times the precision; beyond it, rounding swallows the steps of y
_LEAST_SEARCH = 20  # steps, for a direction into the domain of g*
# Twice the slack that `indicator` allows, on the objective and on the bound; and on each y · A x.
_VALUE_ROUNDINGS, _PRODUCT_ROUNDINGS = 32, 2


def gap_of(problem: Problem, steps: Steps, state: State, passes: int | None) -> Array:
    """objective(x), less the best bound that so many passes give, plus what rounding may hide."""
    problem, steps, state = lax.stop_gradient((problem, steps, state))
    x, tau = state.x, steps.tau
    unknown = jnp.full((), jnp.inf, tau.dtype)
    dual, y, sigma = _with_terms_as_blocks(problem, steps, state)
    if not (has_value(problem) and feasibility.may_succeed(dual)):
        return unknown
    value, products = _value_and_products(dual, x, y)
    budget = _budget(state) if passes is None else passes
    budget = jnp.where(jnp.isfinite(value), budget, 0).astype(jnp.int32)
    enough = _SMALL_GAP * jnp.abs(value) if passes is None else 0
    bound_at = feasibility.bounder(dual, x, y, tau, sigma, jnp.maximum(budget, _LEAST_SEARCH))

    def improve(carry: tuple) -> tuple:
        spent, count, y, gap = carry
        if passes != 0:
            # So many steps of FISTA just about reach the maximum for this T.
            longer = jnp.clip((2.0 * count) ** 2, 1, _LONGEST / jnp.finfo(tau.dtype).eps).astype(
                tau.dtype
            )
            y = _ascend(dual, x, y, tau * longer, sigma / longer, count)
        bound, spent = bound_at(y), jnp.maximum(spent, 0) + count
        sizes = _VALUE_ROUNDINGS * (jnp.abs(value) + jnp.abs(bound)) + _PRODUCT_ROUNDINGS * products
        gap = jnp.fmin(gap, value - bound + jnp.finfo(tau.dtype).eps * sizes)
        count = jnp.minimum(jnp.maximum(_GROWTH * count, _FIRST_ROUND), budget - spent)
        return spent, count, y, gap

    def goes_on(carry: tuple) -> Array:
        spent, *_, gap = carry
        return (spent < budget) & (gap > enough)

    return lax.while_loop(goes_on, improve, (jnp.int32(-1), jnp.int32(0), y, unknown))[-1]


def _budget(state: State) -> Array:
    """About the cost of the run at most; but more where a pass costs next to nothing."""
    dense = state.x.size * sum(leaf.size for leaf in jax.tree.leaves(state.y))
    by_run = state.epoch * jnp.minimum(state.epoch / _FULL_BUDGET, 1)
    return jnp.maximum(by_run, min(_FREE_PRODUCTS // dense, _MOST_FREE_PASSES))


def _with_terms_as_blocks(
    problem: Problem, steps: Steps, state: State
) -> tuple[Problem, Duals, Array]:
    """The problem whose g has an exact prox, its y, and a σ for steps on all blocks at once."""
    dual, terms = partly_dualized(problem)
    sigma = steps.sigma / (steps.probabilities * problem.count)
    if not terms:
        return dual, state.y, sigma
    is_known = isinstance(state.prox_state, InnerState)
    duals = (
        state.prox_state.duals[k] if is_known else zeros_like(K(state.x))
        for k, (K, _) in terms.items()
    )
    norms = jnp.array([K.norm(problem.dtype) for K, _ in terms.values()], sigma.dtype)
    sigma = jnp.append(sigma, 1 / (len(terms) * steps.tau.max() * nonzero(norms) ** 2)) / 2
    y = state.y + jax.tree.map(lambda leaf: leaf[None], tuple(duals))
    return in_precision(dual), y, sigma


def _ascend(problem: Problem, x: Array, y: Duals, tau: Array, sigma: Array, count: Array) -> Duals:
    def step(ahead: Duals, *_: Duals) -> tuple[Duals, Array, Duals]:
        u = problem.g.prox(x - scale(tau, adjoint_of(problem, ahead)), tau)

        def of_block(i: Array, A: Operator, f: Functional, row: Vector) -> Vector:
            return f.conjugate_prox(add(row, scale(sigma[i], A(u))), sigma[i])

        new = map_rows(problem, of_block, ahead)
        return new, jnp.asarray(False), new

    return restarted_fista(step, y, y, count)


def _value_and_products(problem: Problem, x: Array, y: Duals) -> tuple[Array, Array]:
    """With random signs on x, A x shows the size of its terms, however they cancel for x itself."""
    scrambled = scale(jnp.sign(noise_like(0, x.real)), x)

    def of_block(_: Array, A: Operator, f: Functional, y: Vector) -> tuple[Array, Array]:
        sizes = jax.tree.map(
            lambda y, a, b: abs(y) * jnp.maximum(abs(a), abs(b)), y, A(x), A(scrambled)
        )
        return f(A(x)), total(sizes)

    value, products = sum_blocks(problem, of_block, y)
    return value + problem.g(x), products
