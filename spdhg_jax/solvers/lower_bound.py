"""A lower bound on the minimum, from the dual variables of an iterate.

Making y feasible costs in proportion to its residual. So y first takes some steps of FISTA on the
dual of min objective(u) + ‖u − x‖² / 2T. The longer T, the smaller the residual at that maximum.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from spdhg_jax._core.hashing import noise_like
from spdhg_jax._core.vectors import (
    Vector,
    add,
    inner,
    norm,
    placeholders,
    ratio,
    scale,
    subtract,
    total,
    vanishing,
    where,
    zeros_like,
)
from spdhg_jax.functionals import Functional
from spdhg_jax.functionals.inner_solver import (
    InnerState,
    acts_on_x,
    on_x,
    restarted_fista,
    within_constraints,
)
from spdhg_jax.operators import Operator
from spdhg_jax.problem.blocks import take
from spdhg_jax.problem.dualizing import partly_dualized
from spdhg_jax.problem.problem import Problem, in_precision
from spdhg_jax.problem.walks import adjoint_of, has_value, map_rows, sum_blocks
from spdhg_jax.solvers.step import State, Steps
from spdhg_jax.solvers.step_sizes import nonzero

# A feasible dual point near a given y: each y_i in the domain of f_i*, and −Aᴴy in that of g*.
#
# The iterates have the first property, and the second only in the limit. Move 1 or 2, and then move
# 3, bring it.
#
# 1. A block that can give any pull, such as a gradient, takes up all that g does not.
# 2. Where x is bounded on one side, Aᴴy must have one sign. y moves until it has.
# 3. For a norm, Aᴴy must be small enough. y shrinks towards 0.
#
# No move is trusted: the conjugates themselves say whether the last point is feasible.


Duals = tuple[Vector, ...]
Move = tuple[Duals, Array]
"""A y, or a change in it, and its Aᴴy."""

_HALVINGS = 10  # of the logarithm of a move's length, which is then known to 5%
_PROJECTIONS = 30  # each costs two FFTs
_LEAST_PULL = 0.1  # of the one that is sought; a weaker one would make move 2 long
_ROUNDINGS = 100  # of the terms of Aᴴy; less than this may be left, and is paid for


def may_succeed(problem: Problem) -> bool:
    """False where the functionals and operators show that no move can help."""
    if not all(f.has_conjugate for f in (problem.g, *(stack.f for stack in problem.blocks))):
        return False
    return not problem.g.is_zero or _absorbing_stack(problem) is not None


def bounder(
    problem: Problem, x: Array, like: Duals, tau: Array, sigma: Array, most_steps: Array
) -> Callable[[Duals], Array]:
    """From y to the dual objective after the moves. All that needs no y is done here, once."""
    ways: list[Callable[[Move], Array]] = []
    if (stack := _absorbing_stack(problem)) is not None:
        level = _response(problem, like, sigma, jnp.ones(problem.shape, problem.dtype))
        ways.append(functools.partial(_value_when_absorbed, problem, stack, x, tau, level))
    if problem.g.has_constraint:
        sign = _open_side(problem)
        direction = _inward(problem, sign, like, tau, sigma, most_steps)
        ways.append(functools.partial(_value_when_shifted, problem, sign, direction))
    elif not problem.g.is_zero:
        ways.append(functools.partial(_value_when_shrunk, problem))

    def bound(y: Duals) -> Array:
        point = y, adjoint_of(problem, y)
        return functools.reduce(jnp.fmax, (way(point) for way in ways))

    return bound


def _absorbing_stack(problem: Problem) -> int | None:
    """The last one whose operator can give any pull. A constraint is the least free to."""
    z = placeholders(problem.shape, problem.dtype)
    able = [
        k
        for k, stack in enumerate(problem.blocks)
        if jax.eval_shape(stack[0][0].adjoint_inverse, z) is not None
    ]
    return max(able, key=lambda k: (not problem.blocks[k].f.has_constraint, k), default=None)


def _value_when_absorbed(
    problem: Problem, k: int, x: Array, tau: Array, level: Move, point: Move
) -> Array:
    """Moves 1 and 3. No gradient gives a constant pull, so the `level` of x cancels the mean."""
    y, z = point
    K, slope = problem.blocks[k][0][0], problem.g.conjugate_prox(scale(1 / tau, x) - z, 1 / tau)
    factor = -(z + slope).mean() * ratio(1, level[1].mean().real)
    y, z = add(point, jax.tree.map(lambda a: factor * a, level))
    change = _absorbed(*problem.blocks[k][0], take(y[k], 0), -z - slope)
    rows = jax.tree.map(lambda rows, more: rows.at[0].add(more), y[k], change)
    left, size = z + K.adjoint(change) + slope, norm(z) + norm(change) + norm(point[0][k])
    is_rounding = norm(left) <= _ROUNDINGS * jnp.finfo(size.dtype).eps * size
    value = _value_when_shrunk(problem, ((*y[:k], rows, *y[k + 1 :]), -slope))
    return jnp.where(is_rounding, value - inner(jnp.abs(left), jnp.abs(x)), -jnp.inf)


def _absorbed(K: Operator, f: Functional, p: Vector, force: Array) -> Vector:
    """A change in p whose Kᴴ is `force`, and which leaves the domain of f* as little as it can.

    Move 3 pays for the one entry that lies furthest outside. Alternating projections spread that
    excess over its neighbours, and take no pass over the other blocks.
    """

    def onto_the_force(change: Vector) -> Vector:
        return add(change, K.adjoint_inverse(force - K.adjoint(change)))

    def project(ahead: Vector, *_: Vector) -> tuple[Vector, Array, Vector]:
        inside = f.conjugate_prox(add(p, ahead), vanishing(force))
        change = onto_the_force(subtract(inside, p))
        return change, jnp.asarray(False), change

    none = zeros_like(p)
    return restarted_fista(project, none, none, 1 if acts_on_x(K) else _PROJECTIONS)


def _inward(
    problem: Problem, sign: Array, y: Duals, tau: Array, sigma: Array, most_steps: Array
) -> Move:
    """The direction of move 2: its pull has the sign that g's constraint asks for.

    Conjugate gradients look for it. For an operator with no negative entry, one step is enough.
    """

    def search(carry: tuple) -> tuple:
        count, found, residual, heading = carry
        change = _response(problem, y, sigma, heading)
        power = inner(residual, scale(tau, residual))
        length = ratio(power, inner(heading, change[1]))
        residual = residual - length * change[1]
        turn = ratio(inner(residual, scale(tau, residual)), power)
        heading = scale(tau, residual) + turn * heading
        return count + 1, add(found, scale(length, change)), residual, heading

    def goes_on(carry: tuple) -> Array:
        count, (_, inner_adjoint), *_ = carry
        parts = [(sign.real, inner_adjoint.real), (sign.imag, inner_adjoint.imag)]
        is_inside = jnp.stack([jnp.all((s == 0) | (s * q > _LEAST_PULL)) for s, q in parts]).all()
        return (count < most_steps) & ~is_inside

    start = 0, scale(0, (y, sign)), sign, scale(tau, sign)
    return lax.while_loop(goes_on, search, start)[1]


def _value_when_shifted(problem: Problem, sign: Array, direction: Move, point: Move) -> Array:
    """Moves 2 and 3."""
    z, inner_adjoint = point[1], direction[1]
    unit = ratio(jnp.abs(z).max(), jnp.abs(inner_adjoint).max())
    is_open = sign != 0  # the other entries may have to wait for move 3

    def value(s: Array) -> Array:
        return -problem.g.conjugate(jnp.where(is_open, -z - s * unit * inner_adjoint, 0))

    length, _ = _bisect(value, unit.dtype)
    return _value_when_shrunk(problem, add(point, scale(length * unit, direction)))


def _value_when_shrunk(problem: Problem, point: Move) -> Array:
    """Move 3, and then −Σ f_i*(y_i) − g*(−Aᴴy). It is −∞ where only y = 0 would be feasible."""

    def value(s: Array) -> Array:
        def of_block(_: Array, __: Operator, f: Functional, y: Vector) -> Array:
            return f.conjugate(scale(1 / (1 + s), y))

        return -sum_blocks(problem, of_block, y) - problem.g.conjugate(scale(-1 / (1 + s), z))

    y, z = point
    return _bisect(value, jnp.finfo(problem.dtype).dtype)[1]


def _bisect(value: Callable[[Array], Array], real: jnp.dtype) -> tuple[Array, Array]:
    """The least s ≥ 0 with a finite value, or 0 if there is none; and the largest value seen."""
    shortest = jnp.log(jnp.finfo(real).eps / 4)
    longest = -1.5 * shortest

    def length(logarithm: Array) -> Array:
        return jnp.where((logarithm > shortest) & (logarithm < longest), jnp.exp(logarithm), 0)

    def halve(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        lower, upper, best = carry
        middle = (lower + upper) / 2
        found = value(length(middle))
        inside = lower, middle, jnp.maximum(best, found)
        return where(jnp.isfinite(found), inside, (middle, upper, best))

    start = shortest - 1, longest, jnp.full((), -jnp.inf, real)
    _, upper, best = lax.fori_loop(0, _HALVINGS, halve, start)
    return length(upper), best


def _response(problem: Problem, y: Duals, sigma: Array, v: Array) -> Move:
    """How y would answer a change v in x. A dual variable that has no room stays."""

    def of_block(i: Array, A: Operator, f: Functional, row: Vector) -> Vector:
        has_room = jnp.greater(f.curvature(), 0) if f.is_quadratic else not f.has_constraint
        return add(scale(0, row), scale(sigma[i] * has_room, A(v)))

    change = map_rows(problem, of_block, y)
    return change, adjoint_of(problem, change)


def _open_side(problem: Problem) -> Array:
    """For each entry, 1 if g lets x grow without limit but not fall; −1 for the reverse; else 0."""
    terms = problem.g.linear_terms(problem.shape) or (on_x(problem.shape, problem.g),)
    constraints = tuple((K, h) for K, h in terms if h.has_constraint)
    is_complex = jnp.issubdtype(problem.dtype, jnp.complexfloating)
    far = jnp.full(problem.shape, 1 + 1j if is_complex else 1, problem.dtype)
    far = far / vanishing(far) ** 0.75
    middle = add(*(within_constraints(constraints, end)[0] for end in (far, -far)))
    return jnp.round(scale(1 / far.real, middle))


# A lower bound on the minimum, from the dual variables of an iterate.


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
    if not (has_value(problem) and may_succeed(dual)):
        return unknown
    value, products = _value_and_products(dual, x, y)
    budget = _budget(state) if passes is None else passes
    budget = jnp.where(jnp.isfinite(value), budget, 0).astype(jnp.int32)
    enough = _SMALL_GAP * jnp.abs(value) if passes is None else 0
    bound_at = bounder(dual, x, y, tau, sigma, jnp.maximum(budget, _LEAST_SEARCH))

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

    gap = lax.while_loop(goes_on, improve, (jnp.int32(-1), jnp.int32(0), y, unknown))[-1]
    # Weak duality forbids a negative gap, so one shows that a user's conjugate is wrong.
    return jnp.where(gap < -_SMALL_GAP * jnp.abs(value), unknown, gap)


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
