"""The step rule of `solve`: σ/τ adapts to balance primal and dual progress.

The steps are τ / γ and γ σ_i, so that their product stays at the step bound. The variable that has
moved further gets the longer step, as with the primal weight of PDLP (Applegate et al., 2021).
Where the f_i have curvature, γ also sets the damping of x and y, which bounds it both ways.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core.kernels import max_over
from spdhg_jax._core.pytree import Pytree, static
from spdhg_jax._core.vectors import ratio, size_of
from spdhg_jax.functionals.base import typical_curvature
from spdhg_jax.functionals.inner_solver import LONGEST_CYCLE
from spdhg_jax.problem.blocks import Blocks
from spdhg_jax.problem.equilibration import with_columns
from spdhg_jax.problem.norms import has_gram_bounds
from spdhg_jax.problem.problem import Problem
from spdhg_jax.problem.prox import DualAscent
from spdhg_jax.problem.walks import map_blocks
from spdhg_jax.solvers.movement import Movement
from spdhg_jax.solvers.rules.base import Rule
from spdhg_jax.solvers.sampling import Sampling, Spaced, draws_of
from spdhg_jax.solvers.step import Steps
from spdhg_jax.solvers.step_sizes import MARGIN, nonzero

# The first steps of `solve`: as long as the bound allows, and in the problem's own units.

# σ_i over the curvature of f_i. One visit takes y_i two fifths of the way to the gradient of f_i.
_FIRST_DUAL_STEP = 0.65
# Longer steps than this, where the operators see little, gain nothing and slow an inner solver.
_WIDEST_TAU_RANGE = 3.0
_OTHER_UNITS = 1e-2  # an entry with less of the largest load than this is not merely in the shade
_STRONG_BLOCKS, _FAINT = 4, 0.1  # a faint block has this share of the norm that so many reach


def first_steps(
    problem: Problem, sampling: Sampling, columns: Array | None, dual_step: float = _FIRST_DUAL_STEP
) -> Steps:
    """Steps that put every block, and where possible every entry of x, at the step bound."""
    problem = problem if columns is None else with_columns(problem, columns)
    norms = sampling.norms(problem)
    p = sampling.probabilities(norms)
    # A block too faint for its σ to be held in a float gets a smaller one, which is safe.
    norms = jnp.maximum(nonzero(norms), 1e-8 * norms.max())
    sigma_times_tau = p / norms**2
    tau = _natural_tau(problem, sigma_times_tau, p, dual_step)
    stretch = 1 / _load(problem, sampling, norms) if columns is None else columns
    # A faint block's change, times the many steps since its last turn, would throw x off course.
    theta = p / p.max() if isinstance(sampling, Spaced) else None
    return Steps(MARGIN * tau * stretch, sigma_times_tau / tau, p, theta)


def _natural_tau(problem: Problem, sigma_times_tau: Array, p: Array, dual_step: float) -> Array:
    """A τ from the curvature of the f_i, or else of g, so that it scales with the problem."""
    curvatures = map_blocks(problem, lambda _, f: typical_curvature(f, p.dtype))
    # The median is deaf to a dead or a very strong block. Many faint ones would outvote the rest.
    power = p / sigma_times_tau
    votes = (p >= p.max() / 2) & (power >= _FAINT**2 * jnp.sort(power)[-_STRONG_BLOCKS:][0])
    wishes = ratio(sigma_times_tau, dual_step * curvatures, jnp.nan)
    by_f = jnp.nanmedian(jnp.where(votes, wishes, jnp.nan))
    by_g = ratio(p.mean(), typical_curvature(problem.g, p.dtype), jnp.nan)
    by_rule = jnp.sqrt(jnp.min(sigma_times_tau / p))
    return jnp.where(jnp.isfinite(by_f), by_f, jnp.where(jnp.isfinite(by_g), by_g, by_rule))


def _load(problem: Problem, sampling: Sampling, norms: Array) -> Array:
    """max_i d_i / ‖A_i‖² for each entry of x, where A_iᴴA_i ≤ diag(d_i); or else 1.

    With one block a step, the bound still holds when each entry's τ is divided by this.
    """
    draws = draws_of(sampling, problem)
    is_serial = draws is not None and draws.ndim == 1 and problem.mesh is None
    if not (is_serial and problem.g.takes_step_array and has_gram_bounds(problem)):
        return jnp.ones((), norms.dtype)

    def over(stack: Blocks, norms: Array) -> Array:
        def of_block(i: ArrayLike) -> Array:
            return jnp.asarray(stack[i][0].gram_bound(), norms.dtype) / norms[i] ** 2

        rows = jnp.arange(stack.count, dtype=jnp.int32)
        return max_over(of_block, rows, size_of(problem.shape))

    by_stack = lax.split(norms, [stack.count for stack in problem.blocks])
    load = functools.reduce(jnp.maximum, map(over, problem.blocks, by_stack))
    # Nothing damps an entry that no operator sees, and a long step would only make it swing.
    least = jnp.asarray(1 / _WIDEST_TAU_RANGE, load.dtype)
    if (units := problem.blocks[0][0][0]._units) is not None:
        # Half-way, since an inner solver's step falls as τ grows.
        least = least * jnp.sqrt(units / units.max()).astype(load.dtype)
    elif not problem.g.linear_terms(problem.shape):
        least = least * jnp.clip(load / _OTHER_UNITS, jnp.finfo(load.dtype).eps ** 2, 1)
    return jnp.where(load > 0, jnp.maximum(load, least), 1)


# The step rule of `solve`: σ/τ adapts to balance primal and dual progress.


_WIDEST_GAMMA = 1e15  # either way; it keeps the steps within float32


class Balance(Pytree):
    first: Steps
    gamma: Array

    def anew(self) -> "Balance":
        """As at the start of a run."""
        count = jax.tree.map(jnp.ones_like, self.first._inner_steps)
        return Balance(self.first.replace(_inner_steps=count), jnp.ones_like(self.gamma))


class Balanced(Rule):
    """The constants were chosen on `experiments.suite`."""

    largest_factor: float = static(default=4.0)
    """On γ, at one check."""
    fading_epochs: float = static(default=1000.0)
    """After these the changes die away, with a finite sum, so that γ converges."""
    dual_noise: float = static(default=8.0)
    """The sampling alone moves dual variables this many times as far as x, in squared length."""
    tau_growth: float = static(default=0.2)
    """The power of x's lead by which τ grows. The gentler, the less x overshoots."""
    critical_damping: float = static(default=2.0)
    """Times the frequency. With less, an oscillator overshoots."""
    nesterov_damping: float = static(default=3.5)
    """Over the epoch. 3 or more is enough at any frequency (Su, Boyd and Candès, 2016)."""
    opening_epochs: float = static(default=32.0)
    """Early on, a damped y moves mostly in the null space of Aᴴ, which does not affect x."""
    opening_damping: float = static(default=0.4)
    """Beyond it γ then does not rise, however far y has moved."""
    least_damping: float = static(default=0.3)
    """Over the epoch. A slower y has not yet shown what the frequency is."""
    most_roundings: float = static(default=100.0)
    """Of x, that a step may cost it once τ is longer than at first."""
    inner_lead: float = static(default=6.0)
    """If g's inner duals move this many times as far as x, the inner solver holds the run back."""
    still_far: float = static(default=0.01)
    """x's speed times the epoch. In the opening, a nearer run ends before more inner steps pay."""

    def init(self, problem: Problem, sampling: Sampling, columns: Array | None = None) -> Balance:
        """`columns` is a factor on τ for each entry of x."""
        steps = first_steps(problem, sampling, columns)
        if type(problem.prox_method) is DualAscent:
            steps = steps.replace(_inner_steps=jnp.int32(1))
        return Balance(steps, jnp.ones((), steps.sigma.dtype))

    def steps(self, state: Balance) -> Steps:
        first = state.first
        return first.replace(tau=first.tau / state.gamma, sigma=first.sigma * state.gamma)

    def _at_check(self, state: Balance, moved: Movement) -> Balance:
        rise = jnp.maximum(self._for_y(moved), self._for_inner_duals(moved))
        factor = jnp.maximum(rise, 1) / jnp.maximum(self._for_x(moved, state.gamma), 1)
        # A τ that y's needs have made short may lose x's steps to rounding.
        at_rest = 1 / jnp.maximum(jnp.minimum(self._spare_damping(moved), state.gamma), 1)
        factor = jnp.where(moved.x_is_stationary & moved.y_is_stationary, at_rest, factor)
        # Rounding grows with τ. Taken for movement of x, it would make τ grow again.
        too_long = moved.step_rounding / (self.most_roundings * jnp.finfo(factor.dtype).eps)
        factor = jnp.maximum(factor, jnp.minimum(too_long, 1 / state.gamma))
        factor = jnp.clip(factor, 1 / self.largest_factor, self.largest_factor)
        factor = jnp.where(jnp.isnan(factor), 1, factor)
        faded = factor ** (1 / (1 + (moved.epoch / self.fading_epochs) ** 2))
        gamma = jnp.clip(state.gamma * faded, 1 / _WIDEST_GAMMA, _WIDEST_GAMMA)
        first = state.first.replace(_inner_steps=self._inner_steps(state.first, moved))
        return Balance(first, gamma.astype(state.gamma.dtype))

    def _inner_steps(self, steps: Steps, moved: Movement) -> Array | None:
        """They never become fewer, since the run would then slow down as if it had converged."""
        if steps._inner_steps is None:
            return None
        lags = moved.inner > self.inner_lead * moved.primal
        pays = (moved.epoch > self.opening_epochs) | (moved.speed * moved.epoch > self.still_far)
        return jnp.where(lags & pays, LONGEST_CYCLE, steps._inner_steps)

    def _for_x(self, moved: Movement, gamma: Array) -> Array:
        """By how much τ should grow: as x has moved further, or y has damping to spare."""
        lead = ratio(
            moved.primal, moved.dual + moved.inner, jnp.where(moved.primal > 0, jnp.inf, 1)
        )
        spare = self._spare_damping(moved)
        # Once y has settled, a γ that rose for its sake returns quickly.
        returning = jnp.minimum(jnp.minimum(lead, spare), gamma)
        at_first = jnp.minimum(spare, ratio(moved.primal, moved.inner, jnp.inf))
        lead = jnp.maximum(lead, jnp.where(moved.epoch <= self.opening_epochs, at_first, 0))
        growth = jnp.minimum(lead**self.tau_growth, jnp.where(spare > 0, spare, jnp.inf))
        return jnp.maximum(growth, returning)

    def _spare_damping(self, moved: Movement) -> Array:
        """y's damping, over the least that keeps the iterates from oscillating."""
        least, most = self.least_damping / moved.epoch, self.nesterov_damping / moved.epoch
        return moved.damping / jnp.clip(self.critical_damping * moved.frequency, least, most)

    def _for_y(self, moved: Movement) -> Array:
        """By how much σ should grow: as y has moved further than the sampling explains."""
        noise = self.dual_noise * moved.primal + moved.inner
        lead = ratio(moved.dual, noise, self.largest_factor * jnp.sign(moved.dual))
        lacking = ratio(self.opening_damping, moved.damping, jnp.inf)
        return jnp.minimum(
            lead**0.5, jnp.where(moved.epoch <= self.opening_epochs, lacking, jnp.inf)
        )

    def _for_inner_duals(self, moved: Movement) -> Array:
        """The same for g's inner solver, whose step is about 1 / τ.

        Its duals also circulate in ways that never reach x, the more the less x has left to move.
        """
        noise = jnp.maximum(self.dual_noise, ratio(1, moved.speed * moved.epoch, jnp.inf))
        return jnp.sqrt(ratio(moved.inner, moved.primal) / noise)
