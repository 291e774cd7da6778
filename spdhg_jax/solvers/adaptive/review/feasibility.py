"""Proofs that a problem has no minimiser, by Farkas' lemma.

The constraints cannot be met if the least violation of them is not 0. The objective has no lower
bound if the same is true of the dual problem's constraints.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from spdhg_jax._core.vectors import Vector, add, inner, norm, scale, subtract, vanishing
from spdhg_jax.functionals import Functional
from spdhg_jax.operators import Operator
from spdhg_jax.problem.problem import Problem
from spdhg_jax.problem.walks import adjoint_of, map_rows
from spdhg_jax.solvers.step import State, Steps

_ROUNDINGS = 30  # a slope within so many roundings of 0 is 0
_CLEAR = 1e3  # a violation must be this many times its slope, and the rounding, to count
_GONE = 1e-2  # once it has fallen to this share, the run was only on its way


class Side(NamedTuple):
    """x or y, in coordinates in which the operator has a norm of at most 1."""

    point: Vector
    project: Callable[[Vector], Vector]
    """Onto the domain of its own functionals."""
    violation: Callable[[Vector], Vector]
    """How far the operator takes it outside the domain of the other functionals."""
    back: Callable[[Vector], Vector]


def is_infeasible(problem: Problem, steps: Steps, state: State, wanted: Array) -> Array:
    root, tiny = _root_tau(steps), vanishing(state.x)

    def violation(u: Array) -> Vector:
        def of_block(i: Array, A: Operator, f: Functional, _: Vector) -> Vector:
            Ax = A(scale(root, u))
            return scale(jnp.sqrt(steps.sigma[i]), subtract(Ax, f.prox(Ax, tiny)))

        return map_rows(problem, of_block, state.y)

    def project(u: Array) -> Array:
        return scale(1 / root, problem.g.prox(scale(root, u), tiny * root**2 / jnp.max(root) ** 2))

    def back(v: Vector) -> Array:
        return scale(root, adjoint_of(problem, _by_block(problem, steps.sigma**0.5, v)))

    return _cannot_be_met(Side(scale(1 / root, state.x), project, violation, back), state, wanted)


def is_unbounded(problem: Problem, steps: Steps, state: State, wanted: Array) -> Array:
    root, roots, tiny = _root_tau(steps), steps.sigma**0.5, vanishing(state.x)

    def violation(v: Vector) -> Array:
        pull = scale(-1, adjoint_of(problem, _by_block(problem, roots, v)))
        steps = tiny * jnp.min(root) ** 2 / root**2
        return scale(root, subtract(pull, problem.g.conjugate_prox(pull, steps)))

    def project(v: Vector) -> Vector:
        def of_block(i: Array, _: Operator, f: Functional, row: Vector) -> Vector:
            return scale(1 / roots[i], f.conjugate_prox(scale(roots[i], row), tiny))

        return map_rows(problem, of_block, v)

    def back(u: Array) -> Vector:
        return map_rows(problem, lambda i, A, *_: scale(-roots[i], A(scale(root, u))), state.y)

    side = Side(_by_block(problem, 1 / roots, state.y), project, violation, back)
    return _cannot_be_met(side, state, wanted)


def _cannot_be_met(side: Side, state: State, wanted: Array) -> Array:
    """Minimise the violation by FISTA with restarts, for at most as many passes as the run had."""
    start = side.project(side.point)
    first = norm(side.violation(start))
    eps = jnp.finfo(first.dtype).eps

    def descend(carry: tuple) -> tuple:
        count, k, before, now, _, _ = carry
        ahead = add(now, scale(k / (k + 3), subtract(now, before)))
        violation = side.violation(ahead)
        new = side.project(subtract(ahead, side.back(violation)))
        slope, size = subtract(ahead, new), norm(violation)
        rounding = eps * (norm(ahead) + size)
        is_least = norm(slope) <= jnp.minimum(_ROUNDINGS * rounding, size / _CLEAR)
        is_open = size > jnp.maximum(_CLEAR * rounding, _GONE * first)
        k = jnp.where(inner(slope, subtract(new, now)) > 0, 0, k + 1)
        return count + 1, k, now, new, is_open, is_least

    def undecided(carry: tuple) -> Array:
        return (carry[0] < state.epoch) & carry[-2] & ~carry[-1]

    carry = 0, jnp.zeros_like(first), start, start, wanted, jnp.asarray(False)
    *_, is_open, is_least = lax.while_loop(undecided, descend, carry)
    return is_open & is_least


def _root_tau(steps: Steps) -> Array:
    """With this on x and √σ_i on y_i, the step bound gives A a norm below 1."""
    return jnp.sqrt(steps.tau / steps.probabilities.sum())


def _by_block(problem: Problem, factors: Array, y: Vector) -> Vector:
    return map_rows(problem, lambda i, A, f, row: scale(factors[i], row), y)
