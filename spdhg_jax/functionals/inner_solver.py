"""The prox of Σ h_k(K_k x), by fast gradient projection (Beck and Teboulle, 2009).

It is x = v − step · Σ K_kᴴ p_k, at the p that solves a dual problem.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core.vectors import Vector, add, norm_squared, scale, subtract, zeros_like
from spdhg_jax.operators import Operator

Terms = tuple[tuple[Operator, Any], ...]
"""Pairs (K, h) of an operator and a functional."""

COLD_STEPS = 100
_COLD_ROUNDS = 200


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
    longest = step * state.headroom if state.headroom.ndim else jnp.max(step)
    rates = [1 / (len(terms) * longest * _squared_norm(K, v)) for K, _ in terms]

    def ascend(state: InnerState) -> InnerState:
        x = v - scale(step, state.subgradient)
        duals = tuple(
            h.conjugate_prox(add(p, scale(rate, K(x))), rate)
            for (K, h), p, rate in zip(terms, state.duals, rates, strict=True)
        )
        pulls = (K.adjoint(p) for (K, _), p in zip(terms, duals, strict=True))
        return state._replace(duals=duals, subgradient=add(*pulls))

    def accelerate(pair: tuple[InnerState, InnerState], k: Array) -> tuple[tuple, None]:
        before, now = pair
        return (now, ascend(add(now, scale(k / (k + 3), subtract(now, before))))), None

    if count == 1:
        state = ascend(state)
    else:
        (_, state), _ = lax.scan(accelerate, (state, state), jnp.arange(count, dtype=step.dtype))
    return v - scale(step, state.subgradient), state


def settle(warm_prox: Callable[[Any], tuple[Array, Any]], v: Array, state: Any) -> Array:
    """Call an inner solver on its own state until x stops changing."""

    def unsettled(carry: tuple) -> Array:
        rounds, before, x, _ = carry
        rounding = (8 * jnp.finfo(v.dtype).eps) ** 2 * norm_squared(v)
        return (rounds < _COLD_ROUNDS) & (norm_squared(x - before) > rounding)

    def again(carry: tuple) -> tuple:
        rounds, _, x, state = carry
        return rounds + 1, x, *warm_prox(state)

    return lax.while_loop(unsettled, again, (0, zeros_like(v), v, state))[2]


def _squared_norm(K: Operator, like: Array) -> Array:
    bound = K.gram_bound()
    return K.norm(like.dtype) ** 2 if bound is None else jnp.max(jnp.asarray(bound))
