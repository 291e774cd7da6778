"""What `solve` returns, and how far that is from a saddle point."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core.pytree import Pytree, static
from spdhg_jax._core.vectors import Vector, add, norm, norm_squared, scale, subtract
from spdhg_jax.functionals import Functional
from spdhg_jax.operators import Operator
from spdhg_jax.problem.problem import Problem, in_precision
from spdhg_jax.problem.walks import sum_blocks
from spdhg_jax.solvers.adaptive.balance import balanced
from spdhg_jax.solvers.adaptive.methods.base import Setting
from spdhg_jax.solvers.adaptive.progress import Progress, mapped_back
from spdhg_jax.solvers.step import State, Steps


class Solution(Pytree):
    """What `solve` found.

    Attributes:
        x: The last iterate.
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

    x: Array
    epochs: Array
    converged: Array
    distance: Array
    primal_residual: Array
    dual_residual: Array
    gap: Array
    fell_back: Array
    state: Progress
    _stopped: bool = static(default=False)

    @property
    def finite(self) -> Array:
        """False if NaN or infinity ended the run."""
        return ~jnp.isnan(self.distance)

    @property
    def reason(self) -> str:
        """Why it ended: "converged", "out of epochs", "stopped" by the callback, or "not finite".

        A batch gives a list. Not for use under `jit`.
        """
        unfinished = np.where(self._stopped, "stopped", "out of epochs")
        otherwise = np.where(self.finite, unfinished, "not finite")
        return np.where(self.converged, "converged", otherwise).tolist()


def summarise(setting: Setting, tol: ArrayLike, now: Progress) -> Solution:
    # The state joins afterwards, since returning it from compiled code would copy it.
    return _summarise(setting, tol, now).replace(state=now)


@jax.jit
def _summarise(setting: Setting, tol: Array, now: Progress) -> Solution:
    setting, iterate = mapped_back(setting, now)
    distance = jnp.where(jnp.isfinite(iterate.x).all(), now.distance, jnp.nan)
    primal, dual, gap = _optimality(setting.problem, balanced(setting.steps, now.gamma), iterate)
    return Solution(
        x=iterate.x,
        epochs=iterate.epoch,
        converged=distance <= tol,
        distance=distance,
        primal_residual=primal,
        dual_residual=dual,
        gap=gap,
        fell_back=now.fell_back,
        state=None,  # type: ignore[arg-type]
    )


def _optimality(problem: Problem, steps: Steps, state: State) -> tuple[Array, Array, Array]:
    """The residuals of −Aᴴy ∈ ∂g(x) and of A x ∈ ∂f*(y), and the duality gap."""
    problem = in_precision(problem)
    x, g, tau = state.x, problem.g, steps.tau

    def of_block(i: Array, A: Operator, f: Functional, y: Vector) -> tuple[Array, Array]:
        Ax, sigma = A(x), steps.sigma[i]
        change = subtract(f.conjugate_prox(add(y, scale(sigma, Ax)), sigma), y)
        return norm_squared(scale(1 / sigma, change)), f(Ax) + f.conjugate(y)

    dual_squared, block_gaps = sum_blocks(problem, of_block, state.y)
    x_next, _ = g.warm_prox(x - scale(tau, state.z), tau, state.prox_state)
    gap = block_gaps + g(x) + g.conjugate(-state.z)
    return norm(scale(1 / tau, x_next - x)), jnp.sqrt(dual_squared), gap
