"""The prox of Σ h_k(K_k x), by fast gradient projection (Beck and Teboulle, 2009).

It is x = v − step · Σ K_kᴴ p_k, at the p that solves a dual problem.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core.vectors import (
    Vector,
    add,
    inner,
    norm_squared,
    scale,
    subtract,
    vanishing,
    zeros_like,
)
from spdhg_jax.operators import Identity, Operator

Terms = tuple[tuple[Operator, Any], ...]
"""Pairs (K, h) of an operator and a functional."""

_MOST_STEPS = 20_000  # of a prox from a cold start


class InnerState(NamedTuple):
    duals: tuple[Vector, ...]
    """One p_k for each term."""
    subgradient: Array
    """Σ K_kᴴ p_k."""
    headroom: Array
    """With a step for each entry: the longest among an entry's neighbours, over its own."""


def first_state(terms: Terms, x: Array, step: ArrayLike) -> InnerState:
    duals = zeros_like(tuple(K(x) for K, _ in terms))
    step = jnp.asarray(step, x.real.dtype)
    around = [jnp.roll(step, 1, axis) for axis in range(step.ndim)]
    return InnerState(duals, zeros_like(x), functools.reduce(jnp.maximum, around, step) / step)


def improve(
    terms: Terms, v: Array, step: ArrayLike, state: InnerState, count: int
) -> tuple[Array, InnerState]:
    """The prox after `count` more inner steps."""
    step = jnp.asarray(step, v.real.dtype)
    ascend = functools.partial(_ascend, terms, v, step)

    def accelerate(carry: tuple, k: Array) -> tuple[tuple, None]:
        before, (_, now) = carry
        return (now, ascend(_extrapolated(before, now, k))), None

    if count == 1:
        return ascend(state)
    return lax.scan(accelerate, (state, (v, state)), jnp.arange(count, dtype=step.dtype))[0][1]


def solve(terms: Terms, v: Array, step: ArrayLike) -> Array:
    """The prox from a cold start, run until the duals rest. x alone can rest while they move."""
    step = jnp.asarray(step, v.real.dtype)

    def accelerate(carry: tuple) -> tuple:
        count, k, before, now, _, _ = carry
        ahead = _extrapolated(before, now, k)
        x, new = _ascend(terms, v, step, ahead)
        pull = subtract(new.duals, ahead.duals)
        # Momentum that points uphill is dropped (O'Donoghue and Candès, 2015).
        k = jnp.where(inner(pull, subtract(new.duals, now.duals)) < 0, 0, k + 1)
        return (
            count + 1,
            k,
            now,
            new,
            x,
            _exceeds_rounding(subtract(new.duals, now.duals), new.duals),
        )

    state = first_state(terms, v, step)
    start = 0, jnp.zeros((), step.dtype), state, state, v, True
    x = lax.while_loop(lambda carry: carry[-1] & (carry[0] < _MOST_STEPS), accelerate, start)[4]
    return within_constraints(terms, x)


def settle(warm_prox: Callable[[Any], tuple[Array, Any]], v: Array, state: Any) -> Array:
    """Call someone else's inner solver on its own state, until that and x both rest."""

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
    return lax.while_loop(lambda carry: carry[-1] & (carry[0] < _MOST_STEPS), again, start)[1][0]


def within_constraints(terms: Terms, x: Array) -> Array:
    """x, moved into the domain of each term that acts on x itself.

    A prox with a vanishing step is that projection. It leaves all else as it is.
    """
    plain = [h for K, h in terms if isinstance(K, Identity)]
    for h in sorted(plain, key=lambda h: h.is_constraint):
        if not (h.is_quadratic or h.prox_is_costly):
            inside = h.prox(x, vanishing(x))
            x = jnp.where(jnp.isfinite(inside), inside, x)
    return x


def _ascend(terms: Terms, v: Array, step: Array, state: InnerState) -> tuple[Array, InnerState]:
    """One gradient step on the duals. That of the `_direct` term is then solved for exactly."""
    direct, duals = _direct(terms), list(state.duals)
    others = [k for k in range(len(terms)) if k != direct]
    longest = step * state.headroom if state.headroom.ndim else jnp.max(step)

    def primal(pull: Array) -> Array:
        u = v - scale(step, pull)
        return u if direct is None else terms[direct][1].prox(u, step)

    x = primal(state.subgradient if direct is None else state.subgradient - duals[direct])
    pull = []
    for k in others:
        K, h = terms[k]
        rate = 1 / (len(others) * longest * _squared_norm(K, v))
        duals[k] = h.conjugate_prox(add(duals[k], scale(rate, K(x))), rate)
        pull.append(K.adjoint(duals[k]))
    subgradient = add(*pull)
    x = primal(subgradient)
    if direct is not None:
        duals[direct] = terms[direct][1].conjugate_prox(scale(1 / step, v) - subgradient, 1 / step)
        subgradient = subgradient + duals[direct]
    return x, state._replace(duals=tuple(duals), subgradient=subgradient)


def _direct(terms: Terms) -> int | None:
    """The term whose own prox comes last, so that x has its structure exactly.

    That is a constraint if there is one, and else a term with a kink, such as an L1 norm.
    """
    plain = [k for k, (K, h) in enumerate(terms) if isinstance(K, Identity) and not h.is_quadratic]
    ranked = sorted(plain, key=lambda k: not terms[k][1].is_constraint)
    return ranked[0] if ranked and len(terms) > 1 else None


def _extrapolated(before: InnerState, now: InnerState, k: Array) -> InnerState:
    return add(now, scale(k / (k + 3), subtract(now, before)))


def _exceeds_rounding(change: Vector, whole: Vector) -> Array:
    size = norm_squared(whole)
    return norm_squared(change) > jnp.finfo(size.dtype).eps ** 2 * size


def _squared_norm(K: Operator, like: Array) -> Array:
    bound = K.gram_bound()
    return K.norm(like.dtype) ** 2 if bound is None else jnp.max(jnp.asarray(bound))
