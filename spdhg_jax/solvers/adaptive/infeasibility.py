"""Proofs that a problem has no minimiser, by Farkas' lemma.

The constraints cannot be met if the least violation of them is not 0. The objective has no lower
bound if the same is true of the dual problem's constraints.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import Vector, dtype_of, norm, scale, subtract, vanishing
from spdhg_jax.functionals import Functional
from spdhg_jax.functionals.inner_solver import restarted_fista
from spdhg_jax.operators import Operator
from spdhg_jax.problem.problem import Problem
from spdhg_jax.problem.prox import only
from spdhg_jax.problem.walks import adjoint_of, map_rows
from spdhg_jax.solvers.adaptive.fallback import dualized
from spdhg_jax.solvers.adaptive.state import Progress, Solver
from spdhg_jax.solvers.adaptive.termination import Convergence, Status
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


@program
def seek_certificate(solver: Solver, progress: Progress) -> Convergence:
    """Each search takes at most as many passes as the run has had."""
    problem, steps, state = dualized(*solver.at(progress))
    fs, status = [stack.f for stack in problem.blocks], jnp.int32(Status.RUNNING)
    if not all(f.is_bounded_below for f in [*fs, problem.g]):
        is_unbounded = _cannot_be_met(_dual(problem, steps, state), state.epoch)
        status = jnp.where(is_unbounded, Status.UNBOUNDED, status)
    constraints = _constraints(*solver.at(progress))
    if not all(stack.f.is_finite for stack in constraints[0].blocks):
        is_infeasible = _cannot_be_met(_primal(*constraints), state.epoch)
        status = jnp.where(is_infeasible, Status.INFEASIBLE, status)
    distance = jnp.where(status == Status.RUNNING, progress.termination.distance, jnp.inf)
    return progress.termination.replace(status=jnp.int32(status), distance=distance)


def _constraints(problem: Problem, steps: Steps, state: State) -> tuple[Problem, Steps, State]:
    """Each of g's as a block. Its finite parts restrict nothing, and TGV could not be a block."""
    problem = problem.replace(g=only(problem.g, lambda f: not f.is_finite))
    inner = problem.prox_method.init(state.x, steps.tau)
    return dualized(problem, steps, state.replace(prox_state=inner))


def _primal(problem: Problem, steps: Steps, state: State) -> Side:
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

    return Side(scale(1 / root, state.x), project, violation, back)


def _dual(problem: Problem, steps: Steps, state: State) -> Side:
    root, roots, tiny = _root_tau(steps), steps.sigma**0.5, vanishing(state.x)

    def violation(v: Vector) -> Array:
        inner_adjoint = scale(-1, adjoint_of(problem, _by_block(problem, roots, v)))
        steps = tiny * jnp.min(root) ** 2 / root**2
        return scale(root, subtract(inner_adjoint, problem.g.conjugate_prox(inner_adjoint, steps)))

    def project(v: Vector) -> Vector:
        def of_block(i: Array, _: Operator, f: Functional, row: Vector) -> Vector:
            return scale(1 / roots[i], f.conjugate_prox(scale(roots[i], row), tiny))

        return map_rows(problem, of_block, v)

    def back(u: Array) -> Vector:
        return map_rows(problem, lambda i, A, *_: scale(-roots[i], A(scale(root, u))), state.y)

    return Side(_by_block(problem, 1 / roots, state.y), project, violation, back)


def _cannot_be_met(side: Side, most_steps: Array) -> Array:
    """Whether the least violation is clearly above 0."""
    start = side.project(side.point)

    def descend(ahead: Vector, _: Vector, found: tuple) -> tuple[Vector, Array, tuple]:
        violation = side.violation(ahead)
        new = side.project(subtract(ahead, side.back(violation)))
        slope, size = norm(subtract(ahead, new)), norm(violation)
        first = jnp.where(found[0] > 0, found[0], size)
        rounding = jnp.finfo(size.dtype).eps * (norm(ahead) + size)
        is_least = slope <= jnp.minimum(_ROUNDINGS * rounding, size / _CLEAR)
        is_open = size > jnp.maximum(_CLEAR * rounding, _GONE * first)
        return new, is_least | ~is_open, (first, is_least & is_open)

    unknown = jnp.zeros((), jnp.finfo(dtype_of(start)).dtype), jnp.asarray(False)
    return restarted_fista(descend, start, unknown, most_steps)[1]


def _root_tau(steps: Steps) -> Array:
    """With this on x and √σ_i on y_i, the step bound gives A a norm below 1."""
    return jnp.sqrt(steps.tau / steps.probabilities.sum())


def _by_block(problem: Problem, factors: Array, y: Vector) -> Vector:
    return map_rows(problem, lambda i, A, f, row: scale(factors[i], row), y)
