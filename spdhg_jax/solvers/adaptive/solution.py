"""What `solve` returns, and how far that is from a saddle point."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spdhg_jax._core import checks
from spdhg_jax._core.control import on_host, when
from spdhg_jax._core.programs import program
from spdhg_jax._core.pytree import Pytree, static
from spdhg_jax._core.vectors import Vector, norm, where
from spdhg_jax.functionals.inner_solver import within_constraints
from spdhg_jax.problem.problem import in_precision
from spdhg_jax.problem.walks import warm_objective
from spdhg_jax.solvers.adaptive.history import History
from spdhg_jax.solvers.adaptive.progress import Progress, Solver
from spdhg_jax.solvers.adaptive.residuals import optimality
from spdhg_jax.solvers.adaptive.termination import Status, distance_at_most
from spdhg_jax.solvers.duality.bound import gap_of

_ROUNDINGS = 100  # by which two sums of the objective may differ
_REACH = 3.0  # times the estimated distance, as `solve` promises
_SPENT = "out of epochs"


class Solution(Pytree):
    """What `solve` found. y, the residuals and the gap are computed when they are first read.

    Attributes:
        x: The last iterate; or, if the run ended short of `tol` and had been at a better point,
            that one. y and the residuals are always those of the last iterate.
        epochs: How many epochs it took, those before a resumption included.
        converged: Whether `distance` came within `tol`.
        distance: The estimate of ‖x − x*‖ / ‖x*‖, over the entries that the operators see.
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
    primal_residual: Array
    dual_residual: Array
    gap: Array
    fell_back: Array
    state: Progress
    _otherwise: str = static(default=_SPENT)
    """The `reason`, if termination gives none."""
    y: tuple[Vector, ...] = dataclasses.field(default_factory=tuple)
    history: History | None = None

    @property
    def finite(self) -> Array:
        """False if NaN or infinity ended the run."""
        return ~jnp.isnan(self.distance)

    @property
    def reason(self) -> str:
        """Why it ended. A batch gives a list. Not for use under `jit`.

        One of "converged", "out of epochs", "stopped" by the callback, "infeasible", "unbounded",
        "at the limit of precision" and "not finite". In a callback it may also be "running".
        """
        status, has_ended = np.asarray(self.state.termination.status), self._otherwise == _SPENT
        reasons = {
            "converged": np.asarray(self.converged),
            "not finite": np.isnan(self.distance),
            "infeasible": status == Status.INFEASIBLE,
            "unbounded": status == Status.UNBOUNDED,
            "at the limit of precision": (status == Status.PRECISION) & has_ended,
        }
        return np.select(list(reasons.values()), list(reasons), self._otherwise).tolist()

    def __repr__(self) -> str:
        if not isinstance(self.epochs, Array | np.ndarray) or not checks.is_concrete(self.epochs):
            return f"Solution(x={self.x!r}, ...)"
        x = jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", self.x)
        reason, epochs, distance = (
            np.array2string(np.array(a), precision=3, threshold=6)
            for a in (self.reason, self.epochs, self.distance)
        )
        return f"Solution({reason}, epochs={epochs}, distance={distance}, x={x})"

    def __getattr__(self, name: str) -> Any:
        # Python comes here only for what it has not found, such as a field left for later.
        if name not in (later := vars(self).get("_later", {})):
            raise AttributeError(f"Solution has no attribute {name!r}")
        if checks.is_concrete(found := later[name]()):
            rest = {key: read for key, read in later.items() if key not in found}
            self._set(**found | vars(self) | {"_later": rest})
        return found[name]

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


def solution(
    solver: Solver, now: Progress, otherwise: str = _SPENT, stacks: int | None = None
) -> Solution:
    """The first so many `stacks` of blocks are the user's; by default all."""
    last, tol = (now.iterate.x, now.termination.distance), on_host(solver.termination.tol)
    chosen = when(on_host(last[1]) > tol, lambda _: _best_or_last(solver, now), last)
    (x, converged, distance), result = finish(solver, *chosen), object.__new__(Solution)
    result._set(x=now.preprocessing.outward(x), converged=converged, distance=distance, state=now)
    result._set(epochs=now.iterate.epoch, fell_back=now.fell_back, _otherwise=otherwise)

    def residuals() -> dict[str, Array]:
        return {name: value for name, value in optimality(solver, now).items() if name != "gap"}

    later = {
        "primal_residual": residuals,
        "dual_residual": residuals,
        "gap": lambda: {"gap": certified_gap(solver, now, x, None)},
        "y": lambda: {"y": users_duals(solver, now, now.iterate.y)[:stacks]},
    }
    result._set(history=None, _later=later)
    return result


@program(static_argnames="passes")
def certified_gap(solver: Solver, now: Progress, x: Array, passes: int | None) -> Array:
    problem, steps, state = solver.at(now)
    return gap_of(problem, steps, state.replace(x=x), passes)


@program
def users_duals(solver: Solver, now: Progress, y: tuple[Vector, ...]) -> tuple[Vector, ...]:
    return now.preprocessing.outward_duals(solver.problem, y)


@program
def feasible_x(solver: Solver, x: Array) -> Array:
    problem = in_precision(solver.problem)
    return within_constraints(problem.g.linear_terms(problem.shape) or (), x)


@program
def finish(solver: Solver, x: Array, distance: Array) -> tuple[Array, Array, Array]:
    distance = jnp.where(jnp.isfinite(x).all(), distance, jnp.nan)
    return feasible_x(solver, x), distance <= solver.termination.tol, distance


@program
def _best_or_last(solver: Solver, now: Progress) -> tuple[Array, Array]:
    """The best point, if it has a clearly lower objective and lies where the minimiser may.

    A steep term can give a far point a lower objective than a near one, so that is not enough.
    """
    (problem, _, state), best, distance = solver.at(now), now.best, now.termination.distance
    x, objective = state.x, partial(warm_objective, problem, prox_state=state.prox_state)
    value, lowest = lax.map(objective, jnp.stack([x, best.x]))
    slack = _ROUNDINGS * jnp.finfo(value.dtype).eps * jnp.abs(value)
    is_lower = (jnp.minimum(best.value, lowest) < value - slack) & jnp.isfinite(value)
    reach = _REACH * jnp.minimum(distance, distance_at_most(now.termination)) * norm(x)
    its_distance = jnp.where(best.distance > solver.termination.tol, best.distance, distance)
    return where(is_lower & (norm(best.x - x) <= reach), (best.x, its_distance), (x, distance))
