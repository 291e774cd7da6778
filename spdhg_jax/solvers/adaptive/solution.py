"""What `solve` returns, and how far that is from a saddle point."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core.programs import program
from spdhg_jax._core.pytree import Pytree, static
from spdhg_jax._core.vectors import Vector, add, norm, norm_squared, scale, subtract, where
from spdhg_jax.functionals import Functional
from spdhg_jax.functionals.inner_solver import within_constraints
from spdhg_jax.operators import Operator
from spdhg_jax.problem.problem import Problem, in_precision
from spdhg_jax.problem.walks import sum_blocks
from spdhg_jax.solvers.adaptive.methods.base import Setting
from spdhg_jax.solvers.adaptive.progress import Progress, Verdict, mapped_back, outward
from spdhg_jax.solvers.adaptive.review.balance import balanced
from spdhg_jax.solvers.step import State, Steps

_ROUNDINGS = 100  # by which two sums of the objective may differ
_REACH = 3.0  # times the estimated distance, as `solve` promises


class Solution(Pytree):
    """What `solve` found.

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
    _verdict: ArrayLike = Verdict.NONE
    _stopped: bool = static(default=False)

    @property
    def finite(self) -> Array:
        """False if NaN or infinity ended the run."""
        return ~jnp.isnan(self.distance)

    @property
    def reason(self) -> str:
        """Why it ended. A batch gives a list. Not for use under `jit`.

        One of "converged", "out of epochs", "stopped" by the callback, "infeasible", "unbounded",
        "at the limit of precision" and "not finite".
        """
        verdict = np.asarray(self._verdict)
        reasons = {
            "converged": self.converged,
            "not finite": np.isnan(self.distance),
            "infeasible": verdict == Verdict.INFEASIBLE,
            "unbounded": verdict == Verdict.UNBOUNDED,
            "stopped": self._stopped,
            "at the limit of precision": verdict == Verdict.PRECISION,
        }
        holds = [np.asarray(condition) for condition in reasons.values()]
        return np.select(holds, list(reasons), "out of epochs").tolist()


def summarise(setting: Setting, tol: ArrayLike, now: Progress) -> Solution:
    # The state joins afterwards, since returning it from compiled code would copy it.
    return _summarise(setting, tol, now).replace(state=now)


@program
def _summarise(setting: Setting, tol: Array, now: Progress) -> Solution:
    setting, iterate = mapped_back(setting, now)
    distance = jnp.where(jnp.isfinite(iterate.x).all(), now.distance, jnp.nan)
    problem = in_precision(setting.problem)
    primal, dual, value, gap = _optimality(problem, balanced(setting.steps, now.gamma), iterate)
    x, distance = where(
        _was_better(now, value) & (distance > tol),
        (now.best.x, jnp.where(now.best.distance > tol, now.best.distance, distance)),
        (iterate.x, distance),
    )
    return Solution(
        x=outward(within_constraints(problem.g.linear_terms(problem.shape) or (), x), now.methods),
        epochs=iterate.epoch,
        converged=distance <= tol,
        distance=distance,
        primal_residual=primal,
        dual_residual=dual,
        gap=gap,
        fell_back=now.fell_back,
        state=None,  # type: ignore[arg-type]
        _verdict=now.verdict,
    )


def _was_better(now: Progress, value: Array) -> Array:
    """Whether the best point has a clearly lower objective, and lies where the minimiser may.

    A steep term can give a far point a lower objective than a near one, so that is not enough.
    """
    x, best = now.iterate.x, now.best
    is_lower = best.value < value - _ROUNDINGS * jnp.finfo(value.dtype).eps * jnp.abs(value)
    reach = _REACH * jnp.minimum(now.distance, now.pace.speeds.max() * now.iterate.epoch)
    return is_lower & jnp.isfinite(value) & (norm(subtract(best.x, x)) <= reach * norm(x))


def _optimality(problem: Problem, steps: Steps, state: State) -> tuple[Array, ...]:
    """The residuals of −Aᴴy ∈ ∂g(x) and of A x ∈ ∂f*(y), the objective, and the duality gap."""
    x, g, tau = state.x, problem.g, steps.tau

    def of_block(i: Array, A: Operator, f: Functional, y: Vector) -> tuple[Array, ...]:
        Ax, sigma = A(x), steps.sigma[i]
        change = subtract(f.conjugate_prox(add(y, scale(sigma, Ax)), sigma), y)
        return norm_squared(scale(1 / sigma, change)), f(Ax), f.conjugate(y)

    dual_squared, values, conjugates = sum_blocks(problem, of_block, state.y)
    x_next, _ = g.warm_prox(x - scale(tau, state.z), tau, state.prox_state)
    value = values + g._warm_value(x, state.prox_state)
    gap = value + conjugates + g.conjugate(-state.z)
    return norm(scale(1 / tau, x_next - x)), jnp.sqrt(dual_squared), value, gap
