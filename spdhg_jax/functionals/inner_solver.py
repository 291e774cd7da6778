"""The prox of Σ h_k(K_k x), by fast gradient projection (Beck and Teboulle, 2009).

It is x = v − step · Σ K_kᴴ p_k, at the p that solves a dual problem.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core.control import forward_only
from spdhg_jax._core.kernels import unfused_on_gpu
from spdhg_jax._core.programs import program
from spdhg_jax._core.pytree import exportable
from spdhg_jax._core.vectors import (
    Vector,
    add,
    dtype_of,
    inner,
    largest,
    norm_squared,
    scale,
    subtract,
    vanishing,
    zeros_like,
)
from spdhg_jax.operators import Identity, Operator

# FISTA (Beck and Teboulle, 2009), with the restarts of O'Donoghue and Candès (2015).


def extrapolated(before: Vector, now: Vector, k: Array) -> Vector:
    """Where FISTA takes its next gradient, k steps after it started."""
    return add(now, scale(k / (k + 3), subtract(now, before)))


def restarted_fista(
    descend: Callable[[Vector, Vector, Any], tuple[Vector, Array, Any]],
    start: Vector,
    result: Any,
    most_steps: int | Array,
) -> Any:
    """The last `result` of a descent from `start`.

    `descend(ahead, now, result)` takes a proximal gradient step from `ahead`. It gives the point
    that follows `now`, whether to stop, and the next result.
    """

    def step(carry: tuple) -> tuple:
        count, k, before, now, _, result = carry
        ahead = extrapolated(before, now, k)
        new, is_done, result = descend(ahead, now, result)
        is_uphill = inner(subtract(ahead, new), subtract(new, now)) > 0
        return count + 1, jnp.where(is_uphill, 0, k + 1), now, new, is_done, result

    first = 0, jnp.zeros((), jnp.finfo(dtype_of(start)).dtype), start, start, False, result
    return lax.while_loop(lambda carry: (carry[0] < most_steps) & ~carry[-2], step, first)[-1]


# The prox of Σ h_k(K_k x), by fast gradient projection (Beck and Teboulle, 2009).


Terms = tuple[tuple[Operator, Any], ...]
"""Pairs (K, h) of an operator and a functional."""

_MOST_STEPS = 20_000  # of a prox from a cold start
_MOST_SWEEPS = 200  # of projections in turn
_ROUNDINGS = 16

LONGEST_CYCLE = 4
"""Of inner steps with Chebyshev lengths. A longer one would begin with too wild a step."""


def _chebyshev_lengths(count: int) -> np.ndarray:
    """Over the usual step: the inverse roots of a Chebyshev polynomial of the fourth kind.

    On a smooth error, k such steps do the work of 2 k (k + 1) / 3 usual ones (Lottes, 2023). They
    turn no error into less than −1/3 of itself, which the outer iteration needs to be stable.
    """
    roots = np.sin(np.arange(1, count + 1) * np.pi / (2 * count + 1)) ** 2
    return np.pad(0.9 / roots, (0, LONGEST_CYCLE - count))


_STEP_LENGTHS = np.stack([_chebyshev_lengths(k + 1) for k in range(LONGEST_CYCLE)])


@exportable
class InnerState(NamedTuple):
    duals: tuple[Vector, ...]
    """One p_k for each term."""
    subgradient: Array
    """Σ K_kᴴ p_k."""
    headroom: Array
    """With a step for each entry: the longest among an entry's neighbours, over its own."""
    hidden: tuple[Any, ...]
    """For each term, the auxiliary variables of its h, if any."""


class InfimalConvolution:
    """An h that is a minimum over auxiliary variables, which the inner solver carries."""

    def first_auxiliary(self, y: Vector) -> Any:
        raise NotImplementedError

    def own_step(self, tau: ArrayLike) -> Array:
        """That of the auxiliary variables, beside an x whose step is τ."""
        raise NotImplementedError

    def auxiliary_step(
        self, v: Vector, step: ArrayLike, hidden: Any, own_step: ArrayLike | None = None
    ) -> tuple[Vector, Any]:
        """One step towards the prox of h*, and the auxiliary variables after it."""
        raise NotImplementedError

    def value_at(self, y: Vector, hidden: Any) -> Array:
        """An upper bound on h(y), which the best auxiliary variables attain."""
        raise NotImplementedError

    def residuals(self, y: Vector, p: Vector, hidden: Any) -> tuple[Array, Array, Array]:
        """That bound, its Fenchel–Young gap at (y, p), and the squared force on the variables."""
        raise NotImplementedError


def first_state(terms: Terms, x: Vector, step: ArrayLike) -> InnerState:
    duals = zeros_like(tuple(K(x) for K, _ in terms))
    step = _real(step, x)
    axes = [a for a in range(step.ndim) if any(K._joins(a) for K, _ in terms if not acts_on_x(K))]
    around = [jnp.roll(step, 1, axis) for axis in axes]
    headroom = functools.reduce(jnp.maximum, around, step) / step
    hidden = tuple(
        h.first_auxiliary(p) if isinstance(h, InfimalConvolution) else ()
        for (_, h), p in zip(terms, duals, strict=True)
    )
    return InnerState(duals, zeros_like(x), headroom, hidden)


def value(terms: Terms, x: Vector, state: InnerState) -> Array:
    """Σ h_k(K_k x), or a bound from above where that would take an iteration of its own."""
    values = (
        h.value_at(K(x), hidden) if isinstance(h, InfimalConvolution) else h(K(x))
        for (K, h), hidden in zip(terms, state.hidden, strict=True)
    )
    return add(*values)


def has_auxiliary_variables(terms: Terms) -> bool:
    return any(isinstance(h, InfimalConvolution) for _, h in terms)


def improve(
    terms: Terms, v: Vector, step: ArrayLike, state: InnerState, count: int | Array
) -> tuple[Array, InnerState]:
    """The prox after `count` more inner steps, in cycles of at most `LONGEST_CYCLE`."""
    step = _real(step, v)
    if isinstance(count, int) and count == 1:
        state = _ascend(terms, v, step, state)
        return _primal(terms, v, step, state), state

    def length_of(k: int | Array) -> Array:
        position = k % LONGEST_CYCLE
        cycle = jnp.minimum(count - (k - position), LONGEST_CYCLE)
        return _real(_STEP_LENGTHS, v)[cycle - 1, position]

    # The length is carried, since a kernel that looks it up in the table is not vectorised.
    def ascend(k: Array, carry: tuple[InnerState, Array]) -> tuple[InnerState, Array]:
        state, length = carry
        return _ascend(terms, v, step, state, length), length_of(k + 1)

    state, _ = lax.fori_loop(0, count, ascend, (state, length_of(0)))
    return _primal(terms, v, step, state), state


@program(runs_long=True)
def solve(terms: Terms, v: Vector, step: ArrayLike) -> Array:
    """The prox from a cold start, run until the duals stop changing. x may stop sooner."""
    step = _real(step, v)
    if has_auxiliary_variables(terms):  # they make a saddle point of it, on which momentum diverges
        ascend = functools.partial(improve, terms, v, step, count=1)
        return within_constraints(terms, settle(ascend, v, first_state(terms, v, step))[0])[0]

    def descend(ahead: InnerState, now: InnerState, _: Array) -> tuple[InnerState, Array, Array]:
        x, new = improve(terms, v, step, ahead, LONGEST_CYCLE)
        # The rounding of x reaches the duals too, and may be far above their own.
        sizes = new.duals, scale(reach, x)
        return new, ~_exceeds_rounding(subtract(new.duals, now.duals), sizes), x

    reach = _ROUNDINGS / (jnp.max(step) * jnp.sqrt(add(*(_squared_norm(K, v) for K, _ in terms))))

    x = restarted_fista(descend, first_state(terms, v, step), v, _MOST_STEPS // LONGEST_CYCLE)
    return forward_only(within_constraints(terms, x)[0])


def settle(
    warm_prox: Callable[[Any], tuple[Vector, Any]], v: Vector, state: Any, most: int = _MOST_STEPS
) -> tuple[Vector, Any]:
    """Call an inner solver on its own state, until that and x both stop changing."""

    def again(carry: tuple) -> tuple:
        count, before, _ = carry
        now = warm_prox(before[1])
        moves = [
            _exceeds_rounding(new - old, new)
            for old, new in zip(jax.tree.leaves(before), jax.tree.leaves(now), strict=True)
            if jnp.issubdtype(jnp.result_type(new), jnp.inexact)
        ]
        return count + 1, now, jnp.stack(moves).any()

    start = 0, (v, state), True
    x, state = lax.while_loop(lambda carry: carry[-1] & (carry[0] < most), again, start)[1]
    return forward_only(x), state


def within_constraints(terms: Terms, x: Vector) -> tuple[Vector, Array]:
    """x, moved into the domain of each term that acts on x itself; and whether that succeeded.

    A prox with a vanishing step is that projection, and leaves all else as it is. Several
    constraints take turns. Those on single entries come last, since they allow the least rounding.
    """
    plain = [h for K, h in terms if acts_on_x(K)]
    constraints = sorted((h for h in plain if h.has_constraint), key=lambda h: h.separable)
    others = [h for h in plain if not (h.has_constraint or h.is_quadratic or h.prox_is_costly)]

    def project(x: Vector, h: Any) -> Vector:
        inside = h.prox(x, vanishing(x))
        return jax.tree.map(lambda new, old: jnp.where(jnp.isfinite(new), new, old), inside, x)

    def is_inside(x: Vector) -> Array:
        change = add(*(norm_squared(subtract(project(x, h), x)) for h in constraints))
        return change <= (_ROUNDINGS * jnp.finfo(change.dtype).eps) ** 2 * norm_squared(x)

    def sweep(carry: tuple[int, Vector, Vector]) -> tuple:
        return carry[0] + 1, carry[2], functools.reduce(project, constraints, carry[2])

    def is_moving(carry: tuple[int, Vector, Vector]) -> Array:
        count, before, now = carry
        return (count < 2) | (
            _exceeds_rounding(subtract(now, before), now) & (count < _MOST_SWEEPS)
        )

    x = functools.reduce(project, others, x)
    if len(constraints) < 2:
        return functools.reduce(project, constraints, x), jnp.asarray(True)
    x = lax.while_loop(is_moving, sweep, (0, x, x))[-1]
    return x, is_inside(x)


def _primal(terms: Terms, v: Vector, step: Array, state: InnerState) -> Array:
    """The x of these duals."""
    if (direct := direct_term(terms)) is None:
        return subtract(v, scale(step, state.subgradient))
    of_others = subtract(state.subgradient, state.duals[direct])
    return terms[direct][1].prox(subtract(v, scale(step, of_others)), step)


def _ascend(
    terms: Terms, v: Vector, step: Array, state: InnerState, length: ArrayLike = 1.0
) -> InnerState:
    """One gradient step on the duals. That of the direct term is then solved for exactly."""
    if has_auxiliary_variables(terms):  # with them it is no descent, and longer steps diverge
        length = 1.0
    direct, duals, hidden = direct_term(terms), list(state.duals), list(state.hidden)
    others = [k for k in range(len(terms)) if k != direct]
    # With auxiliary variables, these two barriers would make a GPU copy arrays.
    unfused = (lambda array: array) if has_auxiliary_variables(terms) else unfused_on_gpu
    x, adjoint_sum = unfused(_primal(terms, v, step, state)), []
    for k in others:
        K, h = terms[k]
        longest = step * state.headroom if state.headroom.ndim and K.is_local else jnp.max(step)
        load = len(others) * longest * _squared_norm(K, v)
        if isinstance(h, InfimalConvolution):
            own_step = h.own_step(step)
            rate = 1 / (load + 2 * own_step)  # the dual variable is that of the auxiliary ones too
            ahead = add(duals[k], scale(rate, K(x)))
            duals[k], hidden[k] = h.auxiliary_step(ahead, rate, hidden[k], own_step)
        else:
            rate = jnp.multiply(length, 1 / load)  # the inverse is the same at every step
            duals[k] = unfused_on_gpu(h.conjugate_prox(add(duals[k], scale(rate, K(x))), rate))
        adjoint_sum.append(K.adjoint(duals[k]))
    subgradient = unfused(add(*adjoint_sum))
    if direct is not None:
        rest = subtract(scale(1 / step, v), subgradient)
        duals[direct] = terms[direct][1].conjugate_prox(rest, 1 / step)
        subgradient = add(subgradient, duals[direct])
    return state._replace(duals=tuple(duals), subgradient=subgradient, hidden=tuple(hidden))


def acts_on_x(K: Operator) -> bool:
    return isinstance(K, Identity)


def on_x(shape: Any, h: Any) -> tuple[Operator, Any]:
    """The term h(x)."""
    return Identity(shape), h


def direct_term(terms: Terms) -> int | None:
    """The term whose own prox comes last, so that x has its structure exactly.

    That is a constraint if there is one, and else a term with a kink, such as an L1 norm.
    """
    plain = [k for k, (K, h) in enumerate(terms) if acts_on_x(K) and not h.is_quadratic]
    # Its prox is taken three times a step, and that of another term once.
    plain = [k for k in plain if terms[k][1].has_constraint or not terms[k][1].prox_is_costly]
    ranked = sorted(plain, key=lambda k: not terms[k][1].has_constraint)
    return ranked[0] if ranked and len(terms) > 1 else None


def _exceeds_rounding(change: Vector, whole: Vector) -> Array:
    size = norm_squared(whole)
    return norm_squared(change) > jnp.finfo(size.dtype).eps ** 2 * size


def _squared_norm(K: Operator, like: Vector) -> Array:
    bound = K.gram_bound()
    return _real(K.norm(dtype_of(like)) ** 2 if bound is None else largest(bound), like)


def _real(step: ArrayLike, like: Vector) -> Array:
    return jnp.asarray(step, jnp.finfo(dtype_of(like)).dtype)
