"""What `solve` returns, and how far that is from a saddle point."""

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
from spdhg_jax._core.vectors import Vector, add, norm, norm_squared, scale, subtract, where
from spdhg_jax.functionals import Functional
from spdhg_jax.functionals.inner_solver import within_constraints
from spdhg_jax.operators import Operator
from spdhg_jax.problem.problem import in_precision
from spdhg_jax.problem.walks import sum_blocks, warm_objective
from spdhg_jax.solvers.adaptive.preprocess.equilibrate import unscaled
from spdhg_jax.solvers.adaptive.progress import Progress, Solver
from spdhg_jax.solvers.adaptive.termination import Status, distance_at_most

_ROUNDINGS = 100  # by which two sums of the objective may differ
_REACH = 3.0  # times the estimated distance, as `solve` promises
_ON_DEMAND = ("primal_residual", "dual_residual", "gap")


class Solution(Pytree):
    """What `solve` found. The residuals and the gap are computed when one is first read.

    Attributes:
        x: The last iterate; or, if the run ended short of `tol` and had been at a better point,
            that one. The residuals and the gap are always those of the last iterate.
        epochs: How many epochs it took, those before a resumption included.
        converged: Whether `distance` came within `tol`.
        distance: The estimate of ‖x − x*‖ / ‖x*‖, over the entries that the operators see.
        primal_residual: ‖x − prox_τg(x − τAᴴy)‖ / τ.
        dual_residual: ‖y − prox_σf*(y + σAx)‖ / σ.
        gap: The duality gap. It is infinite unless x and y meet every constraint of the primal
            and dual problems; with a norm or total variation as g, y does so only in the limit.
        fell_back: Whether the run stalled, and went on in the setting that the theorem covers.
        state: To pass to `solve`, to go on.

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
    _otherwise: str = static(default="out of epochs")
    """The `reason`, if termination gives none."""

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
        status = np.asarray(self.state.termination.status)
        reasons = {
            "converged": np.asarray(self.converged),
            "not finite": np.isnan(self.distance),
            "infeasible": status == Status.INFEASIBLE,
            "unbounded": status == Status.UNBOUNDED,
            "at the limit of precision": (status == Status.PRECISION)
            & (self._otherwise == "out of epochs"),
        }
        return np.select(list(reasons.values()), list(reasons), self._otherwise).tolist()

    def __repr__(self) -> str:
        if not all(
            isinstance(leaf, Array | np.ndarray) and checks.is_concrete(leaf)
            for leaf in (self.epochs, self.distance)
        ):
            return f"Solution(x={self.x!r}, epochs={self.epochs!r}, ...)"
        with np.printoptions(precision=3, threshold=8, edgeitems=2):
            x = jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", self.x)
            reason, epochs, distance = map(np.array, (self.reason, self.epochs, self.distance))
            return (
                f"Solution({reason}, epochs={epochs}, distance={np.array2string(distance)}, x={x})"
            )

    def __getattr__(self, name: str) -> Any:
        # Python comes here only for what it has not found, so for a field that `solution` left out.
        if name not in _ON_DEMAND:
            raise AttributeError(f"Solution has no attribute {name!r}")
        with jax.ensure_compile_time_eval():
            self._set(**dict(zip(_ON_DEMAND, self._optimality(), strict=True)) | vars(self))
        self._set(_optimality=None)
        return vars(self)[name]


def solution(
    solver: Solver, now: Progress, otherwise: str = "out of epochs", owner: Array | None = None
) -> Solution:
    last = now.iterate.x, now.termination.distance
    distance, tol = on_host((last[1], solver.termination.tol))
    x, converged, distance = _finish(
        solver, *when(distance > tol, lambda _: _best_or_last(solver, now), last)
    )
    x, epochs = now.preprocessing.outward(x), now.iterate.epoch
    result = Solution(
        x, epochs, converged, distance, x, x, x, now.fell_back, now.replace(owner=owner), otherwise
    )
    for name in _ON_DEMAND:
        del vars(result)[name]
    result._set(_optimality=partial(_optimality, solver, now))
    return result


@program
def _finish(solver: Solver, x: Array, distance: Array) -> tuple[Array, Array, Array]:
    problem = in_precision(solver.problem)
    distance = jnp.where(jnp.isfinite(x).all(), distance, jnp.nan)
    x = within_constraints(problem.g.linear_terms(problem.shape) or (), x)
    return x, distance <= solver.termination.tol, distance


@program
def _best_or_last(solver: Solver, now: Progress) -> tuple[Array, Array]:
    """The best point, if it has a clearly lower objective and lies where the minimiser may.

    A steep term can give a far point a lower objective than a near one, so that is not enough.
    """
    x, best, distance = now.iterate.x, now.best, now.termination.distance
    objective = partial(
        warm_objective, in_precision(solver.problem), prox_state=now.iterate.prox_state
    )
    value, its_value = lax.map(objective, jnp.stack([x, best.x]))
    is_lower = jnp.minimum(best.value, its_value) < value - _ROUNDINGS * jnp.finfo(
        value.dtype
    ).eps * jnp.abs(value)
    reach = _REACH * jnp.minimum(distance, distance_at_most(now.termination))
    was_better = is_lower & jnp.isfinite(value) & (norm(subtract(best.x, x)) <= reach * norm(x))
    its_distance = jnp.where(best.distance > solver.termination.tol, best.distance, distance)
    return where(was_better, (best.x, its_distance), (x, distance))


@program
def _optimality(solver: Solver, now: Progress) -> tuple[Array, Array, Array]:
    """The residuals of −Aᴴy ∈ ∂g(x) and of A x ∈ ∂f*(y), and the duality gap."""
    problem, steps, state = in_precision(solver.problem), solver.rule.steps(now.rule), now.iterate
    x, g, tau = state.x, problem.g, steps.tau

    def of_block(i: Array, A: Operator, f: Functional, y: Vector) -> tuple[Array, Array]:
        Ax, sigma = A(x), steps.sigma[i]
        residual = scale(1 / sigma, subtract(f.conjugate_prox(add(y, scale(sigma, Ax)), sigma), y))
        return norm_squared(unscaled(f, residual)), f(Ax) + f.conjugate(y)

    dual_squared, values = sum_blocks(problem, of_block, state.y)
    x_next, _ = g.warm_prox(x - scale(tau, state.z), tau, state.prox_state)
    gap = values + problem.prox_method.value(x, state.prox_state) + g.conjugate(-state.z)
    return norm(scale(1 / tau, x_next - x)), jnp.sqrt(dual_squared), gap
