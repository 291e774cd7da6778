"""The derivative of the minimiser, by implicit differentiation of the fixed point.

At a saddle point w = (x, y, the inner solver's state), one step T leaves w as it is. So a change in
the problem moves w by the dw that solves dw − T′dw = dT. That system is again a saddle-point
problem, with the same operators and with every prox replaced by its derivative, so the same step
solves it. So is its transpose. Nothing is stored but w, whatever the epochs.
"""

import functools
import math
import warnings
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.control import NoReverseDerivative, forward_only
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.pytree import Pytree, static
from spdhg_jax._core.vectors import (
    Vector,
    add,
    conjugated,
    first_entry,
    ratio,
    scale,
    subtract,
    zeros_like,
)
from spdhg_jax.errors import InputError
from spdhg_jax.functionals import Functional
from spdhg_jax.operators import Operator
from spdhg_jax.problem.problem import Problem, in_precision
from spdhg_jax.problem.prox import ProxMethod, ProxPolicy, SkipState, choose_prox
from spdhg_jax.problem.walks import adjoint_of, map_rows
from spdhg_jax.solvers.adaptive.loop import advance
from spdhg_jax.solvers.adaptive.restarts import Restarts
from spdhg_jax.solvers.adaptive.state import Progress, Solver, progress_at
from spdhg_jax.solvers.adaptive.termination import Convergence, Termination, distance_at_most
from spdhg_jax.solvers.movement import Movement
from spdhg_jax.solvers.rules.base import Rule
from spdhg_jax.solvers.sampling import Sampling
from spdhg_jax.solvers.step import State, Steps

_NEAR_ENOUGH = 1e-3  # a run that ends this near has a derivative, whatever its `tol` asked for
_ROUGHER = 10.0  # an x within tol has some kinks wrong, so its derivative is less exact than that
# An inner solver leaves more of them wrong. Epochs beyond the run's own then gained nothing.
_ROUGHEST = 10.0
_DUAL_EPOCHS = 4.0  # for which the linearised problem's y is taken to move on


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
    max_epochs: int | Array
    is_near: Array


def with_derivative(solver: Solver, progress: Progress) -> tuple[Array, tuple[Vector, ...]]:
    """The run's x and y, with the saddle point's derivative with respect to the problem."""
    problem, iterate = solver.problem, progress.iterate
    found, tol = progress.termination, solver.termination.tol
    if isinstance(iterate.prox_state, SkipState):
        problem = problem.replace(prox_policy=ProxPolicy())
        iterate = iterate.replace(prox_state=())
    # Noise can make the speed rise for a check, and leave no rate to extrapolate with.
    steady = found.replace(extrapolated=jnp.fmin(found.extrapolated, 2 * distance_at_most(found)))
    distance = jnp.where(found.is_confirmed, found.distance, solver.termination.distance(steady))
    is_near = distance <= jnp.maximum(tol, _NEAR_ENOUGH)
    steps = solver.rule.steps(progress.rule)
    run = Ended(
        iterate, steps, solver.sampling, progress.seen, solver.key, tol, solver.max_epochs, is_near
    )
    return _saddle_point(problem, run)[:2]


@jax.custom_jvp
def _saddle_point(problem: Problem, run: Ended) -> Point:
    return Point(run.iterate.x, run.iterate.y, _floats(run.iterate.prox_state))


@_saddle_point.defjvp
@standard_numerics
def _saddle_point_jvp(primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    problem, run = primals
    if checks.is_concrete(run.is_near) and not run.is_near:
        warnings.warn(
            "solve did not converge, so its derivative is not the minimiser's, and jax.grad gives "
            "NaN; raise max_epochs, or differentiate a fixed number of epochs with spdhg",
            stacklevel=2,
        )
    # The point moves with the problem too, which a second derivative must see.
    point = _saddle_point(problem, run)
    if not problem.prox_method.is_exact:
        point = _first_order_only(point)
    return point, _tangent(problem, run, point, tangents[0])


@jax.custom_jvp
def _first_order_only(point: Point) -> Point:
    return point


@_first_order_only.defjvp
def _refuse_second_order(*_: tuple) -> NoReturn:
    raise InputError(
        "solve has no second derivative where g needs an inner solver, as total variation does; "
        "take finite differences of its gradient, or differentiate the epochs of spdhg"
    )


@jax.jit
def _tangent(problem: Problem, run: Ended, point: Point, change: Problem) -> Point:
    iterate, steps = run.iterate, run.steps

    def step(problem: Problem, point: Point) -> Point:
        problem = in_precision(problem)
        v, y = _arguments(problem, steps, point)
        x, inner = _warm_prox(problem.prox_method, steps.tau, iterate.prox_state, v, point.inner)
        y = map_rows(problem, lambda i, _, f, v: f.conjugate_prox(v, steps.sigma[i]), y)
        return Point(x, y, inner)

    def residual(change: Point) -> Point:
        # JAX differentiates the solve again only if this depends on the point, as it may not.
        change = scale(1 + 0 * first_entry(point.x).real, change)
        return subtract(change, jax.jvp(lambda p: step(problem, p), (point,), (change,))[1])

    _, push = jax.jvp(lambda problem: step(problem, point), (problem,), (change,))
    # JAX transposes the solve only if every part of `push` depends on the change.
    tie = 0 * add(*(first_entry(leaf).real for leaf in jax.tree.leaves(push)))
    push = jax.tree.map(lambda leaf: leaf + tie.astype(leaf.dtype), push)
    exact = in_precision(problem)
    try:
        return lax.custom_linear_solve(
            residual,
            push,
            solve=lambda _, push: _solve(exact, run, point, push),
            transpose_solve=lambda _, cotangent: conjugated(
                _solve_transposed(exact, run, point, conjugated(cotangent))
            ),
        )
    except NoReverseDerivative:  # JAX traces the transpose even for forward mode
        return forward_only(_solve(exact, run, point, push))


def _solve(problem: Problem, run: Ended, point: Point, push: Point) -> Point:
    end, has_settled = _run(problem, run, point, push, transposed=False)
    return _unless_lost(has_settled | ~run.is_near, Point(end.x, end.y, end.prox_state[0]))


def _solve_transposed(problem: Problem, run: Ended, point: Point, cotangent: Point) -> Point:
    """In the unknowns τ T′ᵀ(x̄) and −σ T′ᵀ(ȳ), the transposed system is the plain one."""
    steps = run.steps

    def through_prox(i: Array, _: Operator, f: Functional, row: tuple[Vector, Vector]) -> Vector:
        at, sigma = row[0], steps.sigma[i]
        return LinearisedBlock(f, at, zeros_like(at)).conjugate_prox(scale(-sigma, row[1]), sigma)

    rows = tuple(zip(_arguments(problem, steps, point)[1], cotangent.y, strict=True))
    force = cotangent._replace(y=map_rows(problem, through_prox, rows))
    end, has_settled = _run(problem, run, point, force, transposed=True)
    v, y = _arguments(problem, steps, Point(end.x, end.y, []))
    y = map_rows(problem, lambda i, A, f, row: scale(-1 / steps.sigma[i], row), y)
    found = Point(scale(1 / steps.tau, v) + cotangent.x, add(y, cotangent.y), end.prox_state[0])
    return _unless_lost(run.is_near & has_settled, found)


def _unless_lost(is_sound: Array, found: Point) -> Point:
    return scale(jnp.where(is_sound, 1, jnp.nan).astype(found.x.real.dtype), found)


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
    never = Restarts(math.inf, math.inf)
    solver = Solver(linear, run.sampling, run.key, run.max_epochs, settling, Rule(), never)
    zero = zeros_like(run.iterate).replace(prox_state=(zeros_like(point.inner),))
    end = advance(solver, run.max_epochs, progress_at(solver, zero, steps, run.seen))
    distance = jnp.minimum(end.termination.distance, distance_at_most(end.termination))
    return end.iterate, distance <= jnp.maximum(settling.tol, _ROUGHER * _NEAR_ENOUGH)


class Settling(Termination):
    """For the linearised problem, the extrapolated error alone. It is less strict once `late`."""

    late: ArrayLike = 0

    def update(
        self, state: Convergence, moved: Movement, circles: ArrayLike, gamma: ArrayLike
    ) -> Convergence:
        found = super().update(state, moved, circles, gamma)
        # x may rest while y moves on. An inner solver's kinks would make this test take too long.
        error = found.extrapolated
        if not moved.after.inner:
            of_y = jnp.sqrt(ratio(moved.dual, moved.x_size + moved.y_size)) / moved.duration
            error = jnp.maximum(error, jnp.where(moved.y_is_stationary, 0, _DUAL_EPOCHS * of_y))
        rough = _ROUGHEST * jnp.minimum(self.tol, _ROUGHER * _NEAR_ENOUGH)
        enough = jnp.maximum(jnp.where(moved.epoch >= self.late, rough, 0), 2 * moved.resolution)
        distance = jnp.where(error <= enough, 0, error)
        return state.replace(speeds=found.speeds, distance=distance)


class LinearisedBlock(Functional):
    """Its conjugate's prox is the derivative of f's `at` a point, plus an `offset`."""

    f: Functional
    at: Vector
    offset: Vector
    takes_step_array = True  # the steps are those that f took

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
    takes_step_array = True

    def warm_prox(self, v: Array, step: ArrayLike, state: Any) -> tuple[Array, Any]:
        method, at = choose_prox(self.g, v.shape, self.policy), (self.at, _floats(self.state))
        prox = functools.partial(_warm_prox, method, step, self.state)
        if self.transposed:
            cotangent = scale(1 / step, v) + self.force.x, state[0]
            x, inner = conjugated(jax.vjp(prox, *at)[1](conjugated(cotangent)))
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
    """g's, on the `state` with these floats in place of its own."""
    remaining = iter(floats)
    state = jax.tree.map(lambda leaf: next(remaining) if _is_float(leaf) else leaf, state)
    x, state = method(v, step, state)
    return x, _floats(state)


def _floats(state: Any) -> list[Array]:
    return list(filter(_is_float, jax.tree.leaves(state)))


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
