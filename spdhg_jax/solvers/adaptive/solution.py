"""What `solve` returns, and how far that is from a saddle point."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spdhg_jax._core import checks
from spdhg_jax._core.control import computed_if, on_host
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.programs import program
from spdhg_jax._core.pytree import Pytree, exportable, static
from spdhg_jax._core.vectors import Vector, add, norm, norm_squared, ratio, scale, subtract, where
from spdhg_jax.functionals import Functional
from spdhg_jax.operators import Operator
from spdhg_jax.problem.equilibration import unscaled
from spdhg_jax.problem.problem import (
    has_valid_fields,
    in_precision,
)
from spdhg_jax.problem.walks import has_value, sum_blocks, warm_objective
from spdhg_jax.solvers.adaptive.residuals import Residuals, measure
from spdhg_jax.solvers.adaptive.state import LAST_EPOCH, History, Progress, Solver, trimmed
from spdhg_jax.solvers.adaptive.termination import (
    Status,
    distance_at_most,
)
from spdhg_jax.solvers.lower_bound import gap_of
from spdhg_jax.solvers.movement import Movement, snapshot

_ROUNDINGS = 100  # by which two sums of the objective may differ
_REACH = 3.0  # times the estimated distance, as `solve` promises


@exportable
@jax.tree_util.register_pytree_node_class
class Deferred:
    """A costly value. It is computed when it is first read, or when JAX flattens its pytree.

    So a `Solution` that leaves `jit` holds the value, and not the problem that it came from.
    """

    def __init__(self, compute: Callable[[], Any] | None, value: Any = None) -> None:
        self._compute, self._value = compute, value

    def get(self) -> Any:
        if self._compute is None:
            return self._value
        value = self._compute()
        if checks.is_concrete(value):  # a tracer must not outlive its trace
            self._compute, self._value = None, value
        return value

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self.get(),), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Deferred":
        return cls(None, *children)

    def __reduce__(self) -> tuple:
        return Deferred, (None, self.get())


class Solution(Pytree):
    """What `solve` found. y, the residuals and the gap are computed when they are first read.

    Attributes:
        x: The last iterate; or, if the run ended short of `tol` and had been at a better point,
            that one. y and the residuals are always those of the last iterate.
        epochs: How many epochs it took, those before a resumption included.
        converged: Whether `distance` came within `tol`, and `residuals` within their limits.
        distance: The estimate of ‖x − x*‖ / ‖x*‖. With `mri.sense` it is over the pixels inside
            the maps, and otherwise over all of x.
        residuals: The relative residuals of the optimality conditions: `stationarity`,
            `complementarity` and `infeasibility`. A stop needs the first within 2 × `tol`, and the
            others within `tol`.
        primal_residual: ‖x − prox_τg(x − τAᴴy)‖ / τ.
        dual_residual: ‖y − prox_σf*(y + σAx)‖ / σ.
        gap: `duality_gap`: a bound from above on objective(x) less the minimum.
        fell_back: Whether the run stalled, and went on in the setting that the theorem covers.
        state: To pass to `solve`, to go on.
        y: The dual variables of the problem as it was given, laid out like those of a `State`.
        history: None, or the `epochs`, `primal_residual`, `dual_residual`, `distance` and `gamma`
            of each convergence check. Under `jit` and `vmap`, the checks that the run did not come
            to have 0 epochs and are NaN.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> solution = sj.solve(problem, jax.random.key(0))
        >>> solution.reason, bool(solution.distance <= 1e-3)
        ('converged', True)
    """

    x: Vector
    epochs: Array
    converged: Array
    distance: Array
    fell_back: Array
    state: Progress
    history: History | None
    _y: Deferred
    _residuals: Deferred
    _optimality: Deferred
    _gap: Deferred
    _has_ended: Array
    _was_stopped: bool = static(default=False)

    @property
    def y(self) -> tuple[Vector, ...]:
        return self._y.get()

    @property
    def residuals(self) -> Residuals:
        return self._residuals.get()

    @property
    def primal_residual(self) -> Array:
        return self._optimality.get()["primal_residual"]

    @property
    def dual_residual(self) -> Array:
        return self._optimality.get()["dual_residual"]

    @property
    def gap(self) -> Array:
        return self._gap.get()

    @property
    def finite(self) -> Array:
        """False if NaN or infinity ended the run."""
        return ~jnp.isnan(self.distance)

    @property
    def reason(self) -> str:
        """Why it ended. A batch gives a list. Not for use under `jit`.

        One of "converged", "out of epochs", "stopped" by the callback, "infeasible", "unbounded",
        "at the limit of precision" and "not finite". Before the end it is "running".
        """
        status = np.asarray(self.state.termination.status)
        reasons = {
            "converged": np.asarray(self.converged),
            "not finite": np.isnan(self.distance),
            "infeasible": status == Status.INFEASIBLE,
            "unbounded": status == Status.UNBOUNDED,
            "stopped": np.asarray(self._was_stopped),
            "at the limit of precision": (status == Status.PRECISION) & np.asarray(self._has_ended),
            "out of epochs": np.asarray(self._has_ended),
        }
        return np.select(list(reasons.values()), list(reasons), "running").tolist()

    def __repr__(self) -> str:
        if not isinstance(self.epochs, Array | np.ndarray) or not checks.is_concrete(self.epochs):
            return f"Solution(x={self.x!r}, ...)"
        x = jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", self.x)
        reason, epochs, distance = (
            np.array2string(np.array(a), precision=3, threshold=6)
            for a in (self.reason, self.epochs, self.distance)
        )
        return f"Solution({reason}, epochs={epochs}, distance={distance}, x={x})"


@standard_numerics
def postprocess(solver: Solver, state: Progress) -> Solution:
    """The `Solution` at this state, in the terms of the problem as it was given.

    Args:
        solver: From `init`.
        state: From `init` or `step`. The result holds it, so step on only from a copy.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> solver, state = sj.adaptive.init(problem, jax.random.key(0))
        >>> sj.adaptive.postprocess(solver, sj.adaptive.run(solver, state)).reason
        'converged'
    """
    is_short = on_host(state.distance) > on_host(solver.termination.tol)
    last = state.iterate.x, state.distance
    x, distance = computed_if(is_short, partial(_best_or_last, solver), state, otherwise=last)
    x, distance, converged, has_ended = _finish(solver, state, x, distance)
    return Solution(
        x=state.preprocessing.outward(x),
        epochs=state.epoch,
        converged=converged,
        distance=distance,
        fell_back=state.fell_back,
        state=state,
        history=state.history and trimmed(state.history, LAST_EPOCH),
        _y=Deferred(lambda: users_duals(solver, state, state.iterate.y)),
        _residuals=Deferred(lambda: relative_residuals(solver, state)[0]),
        _optimality=Deferred(lambda: optimality(solver, state)),
        _gap=Deferred(lambda: certified_gap(solver, state, x, None)),
        _has_ended=has_ended,
    )


@program
def _finish(solver: Solver, state: Progress, x: Array, distance: Array) -> tuple[Array, ...]:
    distance = jnp.where(
        jnp.isfinite(x).all() & has_valid_fields(solver.problem), distance, jnp.nan
    )
    has_ended = solver.termination.has_ended(state.termination.status, distance)
    has_ended |= state.epoch >= solver.max_epochs
    return feasible_x(solver, x), distance, distance <= solver.termination.tol, has_ended


@program
def optimality(solver: Solver, state: Progress) -> dict[str, Array]:
    """The `primal_residual` and `dual_residual` of a `Solution`, and a `gap`, in one pass.

    The gap is that of the iterate as it is, so under a norm it is often infinite.

    Args:
        solver: From `init`.
        state: From `init` or `step`.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> solver, state = sj.adaptive.init(problem, jax.random.key(0))
        >>> sorted(sj.adaptive.optimality(solver, state))
        ['dual_residual', 'gap', 'primal_residual']
    """
    problem, steps, iterate = solver.at(state)
    x, g, tau, is_known = iterate.x, problem.g, steps.tau, has_value(problem)

    def of_block(i: Array, A: Operator, f: Functional, y: Vector) -> tuple:
        Ax, sigma = A(x), steps.sigma[i]
        y_new = f.conjugate_prox(add(y, scale(sigma, Ax)), sigma)
        residual = unscaled(f, scale(1 / sigma, subtract(y_new, y)))
        return norm_squared(residual), f(Ax) + f.conjugate(y) if is_known else jnp.inf

    dual_squared, values = sum_blocks(problem, of_block, iterate.y)
    x_next, _ = g.warm_prox(x - scale(tau, iterate.z), tau, iterate.prox_state)
    if is_known:
        values += problem.prox_method.value(x, iterate.prox_state) + g.conjugate(-iterate.z)
    return {
        "primal_residual": norm(scale(1 / tau, x_next - x)),
        "dual_residual": jnp.sqrt(dual_squared),
        "gap": values,
    }


@program
def relative_residuals(solver: Solver, state: Progress) -> tuple[Residuals, Array]:
    """Those of the last iterate, and whether its x is 0 to rounding."""
    problem, steps, iterate = solver.at(state)
    point = snapshot(iterate)
    here = Movement(problem, solver.sampling, steps, point, point)
    rate = jnp.maximum(here.convexity_rate, solver.termination.measured_rate(state.termination))
    found, is_zero = measure(problem, steps, iterate, state.seen, rate, here.steps_an_epoch)
    if problem.prox_method.is_exact or not problem.g.has_constraint:
        return found, is_zero
    inside, has_met = problem.g._projected(iterate.x)
    outside = jnp.where(is_zero, 0, ratio(norm(inside - iterate.x), norm(inside)))
    infeasibility = jnp.maximum(found.infeasibility, jnp.where(has_met, outside, jnp.inf))
    return found._replace(infeasibility=infeasibility), is_zero


@program(static_argnames="passes")
def certified_gap(solver: Solver, state: Progress, x: Array, passes: int | None) -> Array:
    problem, steps, iterate = solver.at(state)
    return gap_of(problem, steps, iterate.replace(x=x), passes)


@program
def users_duals(solver: Solver, state: Progress, y: tuple[Vector, ...]) -> tuple[Vector, ...]:
    return state.preprocessing.outward_duals(solver.problem, y)[: solver.stacks]


@program
def feasible_x(solver: Solver, x: Array) -> Array:
    return in_precision(solver.problem).g._projected(x)[0]


@program
def _best_or_last(solver: Solver, state: Progress) -> tuple[Array, Array]:
    """The best point, if it has a clearly lower objective and lies where the minimiser may.

    A steep term can give a far point a lower objective than a near one, so that is not enough.
    """
    problem, _, iterate = solver.at(state)
    best, distance = state.best, state.distance
    x, objective = iterate.x, partial(warm_objective, problem, prox_state=iterate.prox_state)
    value, lowest = lax.map(objective, jnp.stack([x, best.x]))
    slack = _ROUNDINGS * jnp.finfo(value.dtype).eps * jnp.abs(value)
    is_lower = (jnp.minimum(best.value, lowest) < value - slack) & jnp.isfinite(value)
    reach = _REACH * jnp.minimum(distance, distance_at_most(state.termination)) * norm(x)
    its_distance = jnp.where(best.distance > solver.termination.tol, best.distance, distance)
    return where(is_lower & (norm(best.x - x) <= reach), (best.x, its_distance), (x, distance))
