"""Functionals Σ h_k(K_k x), whose prox needs an inner solver."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core.vectors import Vector, add, norm_squared, scale, subtract, zeros_like
from spdhg_jax.functionals.base import Functional
from spdhg_jax.operators import Identity, Operator

Term = tuple[Operator, Functional]

_COLD_STEPS = 100
_COLD_ROUNDS = 200


class InnerState(NamedTuple):
    duals: tuple[Vector, ...]
    """One p_k for each term."""
    subgradient: Array
    """Σ K_kᴴ p_k."""
    headroom: Array
    """With a step for each entry: the longest among an entry's neighbours, over its own."""


class Composite(Functional):
    """Σ h_k(K_k x). Its prox is x = v − step · Σ K_kᴴ p_k, at the p that solves a dual problem.

    The inner solver is fast gradient projection (Beck and Teboulle, 2009).
    """

    separable = True

    def terms(self, shape: tuple[int, ...]) -> tuple[Term, ...]:
        raise NotImplementedError

    def steps_per_prox(self) -> int:
        raise NotImplementedError

    def __call__(self, x: Array) -> Array:
        return add(*(h(K(x)) for K, h in self.terms(x.shape)))

    def init(self, x: Array, step: ArrayLike = 1.0) -> InnerState:
        duals = zeros_like(tuple(K(x) for K, _ in self.terms(x.shape)))
        step = jnp.asarray(step, x.real.dtype)
        around = [jnp.roll(step, 1, axis) for axis in range(step.ndim)]
        return InnerState(duals, zeros_like(x), functools.reduce(jnp.maximum, around, step) / step)

    def warm_prox(self, v: Array, step: ArrayLike, state: InnerState) -> tuple[Array, InnerState]:
        return self._solve(v, step, state, self.steps_per_prox())

    def prox(self, v: Array, step: ArrayLike) -> Array:
        """The prox from a cold start, run until x stops changing or for 20,000 inner steps."""

        def unsettled(carry: tuple) -> Array:
            rounds, before, x, _ = carry
            rounding = (8 * jnp.finfo(v.dtype).eps) ** 2 * norm_squared(v)
            return (rounds < _COLD_ROUNDS) & (norm_squared(x - before) > rounding)

        def improve(carry: tuple) -> tuple:
            rounds, _, x, state = carry
            return rounds + 1, x, *self._solve(v, step, state, _COLD_STEPS)

        return lax.while_loop(unsettled, improve, (0, zeros_like(v), v, self.init(v, step)))[2]

    def _solve(
        self, v: Array, step: ArrayLike, state: InnerState, count: int
    ) -> tuple[Array, InnerState]:
        terms, step = self.terms(v.shape), jnp.asarray(step, v.real.dtype)
        longest = step * state.headroom if state.headroom.ndim else jnp.max(step)
        rates = [1 / (len(terms) * longest * jnp.asarray(K.gram_bound())) for K, _ in terms]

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
            counter = jnp.arange(count, dtype=v.real.dtype)
            (_, state), _ = lax.scan(accelerate, (state, state), counter)
        return v - scale(step, state.subgradient), state


class Sum(Composite):
    """What `f + g` gives."""

    parts: tuple[Functional, ...]

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return all(part.separable for part in self.parts)

    def terms(self, shape: tuple[int, ...]) -> tuple[Term, ...]:
        nested = (
            part.terms(shape) if isinstance(part, Composite) else [(Identity(shape), part)]
            for part in self.parts
        )
        return tuple(term for terms in nested for term in terms)

    def steps_per_prox(self) -> int:
        return max((p.steps_per_prox() for p in self.parts if isinstance(p, Composite)), default=1)

    def curvature(self) -> ArrayLike:
        return add(*(part.curvature() for part in self.parts))
