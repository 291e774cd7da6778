"""The derivative of the minimiser, by implicit differentiation of the fixed point.

At a saddle point w = (x, y, the inner solver's state), one step T leaves w as it is. So a change in
the problem moves w by the dw that solves dw − T′dw = dT. That system is again a saddle-point
problem, with the same operators and with every prox replaced by its derivative, so the same step
solves it. So is its transpose. Nothing is stored but w, whatever the epochs.
"""

import functools
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.forward_only import NoReverseDerivative, forward_only
from spdhg_jax._core.pytree import Pytree, static
from spdhg_jax._core.vectors import Vector, add, conjugated, scale, subtract, zeros_like
from spdhg_jax.functionals import Functional
from spdhg_jax.operators import Operator
from spdhg_jax.problem.problem import Problem, in_precision
from spdhg_jax.problem.prox import ProxMethod, ProxPolicy, SkipState, choose_prox
from spdhg_jax.problem.walks import adjoint_of, map_rows
from spdhg_jax.solvers.adaptive.loop import advance
from spdhg_jax.solvers.adaptive.progress import Progress, Solver, progress_at
from spdhg_jax.solvers.adaptive.restarts import Restarts
from spdhg_jax.solvers.adaptive.termination import Convergence, Termination, distance_at_most
from spdhg_jax.solvers.movement import Movement
from spdhg_jax.solvers.rules.base import Constant
from spdhg_jax.solvers.sampling import Sampling
from spdhg_jax.solvers.step import State, Steps

_NEAR_ENOUGH = 1e-3  # a run that ends this near has a derivative, whatever its `tol` asked for
_ROUGHER = 10.0  # an x within tol has some kinks wrong, so its derivative is less exact than that
# An inner solver leaves more of them wrong. Epochs beyond the run's own then gained nothing.
_ROUGHEST = 10.0


class Point(NamedTuple):
    x: Array
    y: tuple[Vector, ...]
    inner: list[Array]
    """The floats in the state of g's inner solver."""


class Ended(Pytree):
    """All that the derivative needs of a run. It is constant."""

    iterate: State
    steps: Steps
    sampling: Sampling
    seen: Array
    key: Array
    tol: ArrayLike
    max_epochs: ArrayLike
    is_near: Array


def with_derivative(solver: Solver, now: Progress, key: Array, max_epochs: ArrayLike) -> Array:
    """The run's x, with the derivative that the minimiser has with respect to the problem."""
    problem, iterate = solver.problem, now.iterate
    found, tol = now.termination, solver.termination.tol
    if isinstance(iterate.prox_state, SkipState):
        problem = problem.replace(prox_policy=ProxPolicy())
        iterate = iterate.replace(prox_state=())
    # Noise can make the speed rise for a check, and leave no rate to extrapolate with.
    steady = found.replace(extrapolated=jnp.fmin(found.extrapolated, 2 * distance_at_most(found)))
    distance = jnp.where(found.is_confirmed, found.distance, solver.termination.distance(steady))
    is_near = distance <= jnp.maximum(tol, _NEAR_ENOUGH)
    steps = solver.rule.steps(now.rule)
    run = Ended(iterate, steps, solver.sampling, now.seen, key, tol, max_epochs, is_near)
    return _minimiser(problem, run)


@jax.custom_jvp
def _minimiser(problem: Problem, run: Ended) -> Array:
    return run.iterate.x


@_minimiser.defjvp
def _minimiser_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    problem, run = primals
    if checks.is_concrete(run.is_near) and not run.is_near:
        warnings.warn(
            "solve did not converge, so its derivative is not the minimiser's, and jax.grad gives "
            "NaN; raise max_epochs, or differentiate a fixed number of epochs with spdhg",
            stacklevel=2,
        )
    return run.iterate.x, _tangent(problem, run, tangents[0])


@jax.jit
def _tangent(problem: Problem, run: Ended, change: Problem) -> Array:
    iterate, steps = run.iterate, run.steps
    point = Point(iterate.x, iterate.y, _floats(iterate.prox_state))

    def step(problem: Problem, point: Point) -> Point:
        problem = in_precision(problem)
        v, y = _arguments(problem, steps, point)
        x, inner = _warm_prox(problem.prox_method, steps.tau, iterate.prox_state, v, point.inner)
        y = map_rows(problem, lambda i, _, f, v: f.conjugate_prox(v, steps.sigma[i]), y)
        return Point(x, y, inner)

    def residual(change: Point) -> Point:
        return subtract(change, jax.jvp(lambda p: step(problem, p), (point,), (change,))[1])

    _, push = jax.jvp(lambda problem: step(problem, point), (problem,), (change,))
    # JAX transposes the solve only if every part of `push` depends on the change.
    tie = 0 * add(*(jnp.ravel(leaf)[0].real for leaf in jax.tree.leaves(push)))
    push = jax.tree.map(lambda leaf: leaf + tie.astype(leaf.dtype), push)
    exact = in_precision(problem)
    try:
        return lax.custom_linear_solve(
            residual,
            push,
            solve=lambda _, push: _solve(exact, run, point, push),
            transpose_solve=lambda _, pull: conjugated(
                _solve_transposed(exact, run, point, conjugated(pull))
            ),
        ).x
    except NoReverseDerivative:  # JAX traces the transpose even for forward mode
        return forward_only(_solve(exact, run, point, push).x)


def _solve(problem: Problem, run: Ended, point: Point, push: Point) -> Point:
    end, _ = _run(problem, run, point, push, transposed=False)
    return Point(end.x, end.y, end.prox_state[0])


def _solve_transposed(problem: Problem, run: Ended, point: Point, pull: Point) -> Point:
    """In the unknowns τ T′ᵀ(x̄) and −σ T′ᵀ(ȳ), the transposed system is the plain one."""
    steps = run.steps
    force = pull._replace(y=zeros_like(pull.y))
    end, has_settled = _run(problem, run, point, force, transposed=True)
    v, y = _arguments(problem, steps, Point(end.x, end.y, []))
    y = map_rows(problem, lambda i, A, f, row: scale(-1 / steps.sigma[i], row), y)
    found = Point(scale(1 / steps.tau, v) + pull.x, y, end.prox_state[0])
    return scale(jnp.where(run.is_near & has_settled, 1, jnp.nan).astype(steps.tau.dtype), found)


def _run(
    problem: Problem, run: Ended, point: Point, force: Point, transposed: bool
) -> tuple[State, Array]:
    """SPDHG on the linearised problem, at the run's last steps; and whether it settled."""
    steps = run.steps
    v, y = _arguments(problem, steps, point)
    blocks = tuple(
        stack.replace(f=LinearisedBlock(stack.f, at, offset))
        for stack, at, offset in zip(problem.blocks, y, force.y, strict=True)
    )
    g = LinearisedG(problem.g, problem.prox_policy, run.iterate.prox_state, v, force, transposed)
    linear = problem.replace(blocks=blocks, g=g, prox_policy=ProxPolicy())
    settling = Settling(
        _ROUGHER * run.tol, late=run.iterate.epoch if point.inner else run.max_epochs
    )
    solver = Solver(linear, run.sampling, Constant(steps), settling, Restarts(math.inf, math.inf))
    zero = zeros_like(run.iterate).replace(prox_state=(zeros_like(point.inner),))
    end = advance(solver, run.key, run.max_epochs, progress_at(solver, zero, steps, run.seen))
    distance = jnp.minimum(end.termination.distance, distance_at_most(end.termination))
    return end.iterate, distance <= jnp.maximum(settling.tol, _ROUGHER * _NEAR_ENOUGH)


class Settling(Termination):
    """For the linearised problem, the extrapolated error alone. It is less strict once `late`."""

    late: ArrayLike = 0

    def update(self, state: Convergence, moved: Movement) -> Convergence:
        found = super().update(state, moved)
        error = found.extrapolated
        rough = _ROUGHEST * jnp.minimum(self.tol, _ROUGHER * _NEAR_ENOUGH)
        enough = jnp.maximum(jnp.where(moved.epoch >= self.late, rough, 0), 2 * moved.resolution)
        distance = jnp.where(error <= enough, 0, error)
        return state.replace(speeds=found.speeds, distance=distance)


class LinearisedBlock(Functional):
    """Its conjugate's prox is the derivative of f's `at` a point, plus an `offset`."""

    f: Functional
    at: Vector
    offset: Vector

    def conjugate_prox(self, v: Vector, step: ArrayLike) -> Vector:
        _, change = jax.jvp(lambda u: self.f.conjugate_prox(u, step), (self.at,), (v,))
        return add(change, self.offset)


class LinearisedG(Functional):
    """Its `warm_prox` is the derivative of g's, or the transpose of that, under a force."""

    g: Functional
    policy: ProxPolicy
    state: Any
    at: Array
    force: Point
    transposed: bool = static()

    def warm_prox(self, v: Array, step: ArrayLike, state: Any) -> tuple[Array, Any]:
        method, at = choose_prox(self.g, v.shape, self.policy), (self.at, _floats(self.state))
        prox = functools.partial(_warm_prox, method, step, self.state)
        if self.transposed:
            pull = scale(1 / step, v) + self.force.x, state[0]
            x, inner = conjugated(jax.vjp(prox, *at)[1](conjugated(pull)))
            return scale(step, x), (inner,)
        x, inner = jax.jvp(prox, at, (v, state[0]))[1]
        return x + self.force.x, (add(inner, self.force.inner),)


def _arguments(problem: Problem, steps: Steps, point: Point) -> tuple[Array, tuple[Vector, ...]]:
    """Those of the proxes: x − τ Aᴴy, and each y_i + σ_i A_i x."""

    def ahead(i: Array, A: Operator, _: Functional, y: Vector) -> Vector:
        return add(y, scale(steps.sigma[i], A(point.x)))

    v = point.x - scale(steps.tau, adjoint_of(problem, point.y))
    return v, map_rows(problem, ahead, point.y)


def _warm_prox(
    method: ProxMethod, step: ArrayLike, state: Any, v: Array, floats: list[Array]
) -> tuple[Array, list[Array]]:
    """g's, on the `state` with these floats in the place of its own."""
    remaining = iter(floats)
    state = jax.tree.map(lambda leaf: next(remaining) if _is_float(leaf) else leaf, state)
    x, state = method(v, step, state)
    return x, _floats(state)


def _floats(state: Any) -> list[Array]:
    return list(filter(_is_float, jax.tree.leaves(state)))


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
