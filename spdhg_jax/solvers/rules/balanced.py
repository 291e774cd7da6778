"""The step rule of `solve`: σ/τ adapts to balance primal and dual progress.

The steps are τ / γ and γ σ_i, so that their product stays at the step bound. The variable that has
moved further gets the longer step, as with the primal weight of PDLP (Applegate et al., 2021).
Where the f_i have curvature, γ also sets the damping of x and y, which bounds it both ways.
"""

import jax.numpy as jnp
from jax import Array

from spdhg_jax._core.pytree import Pytree, static
from spdhg_jax._core.vectors import ratio
from spdhg_jax.problem.problem import Problem
from spdhg_jax.solvers.movement import Movement
from spdhg_jax.solvers.rules.base import Rule
from spdhg_jax.solvers.rules.first_steps import first_steps
from spdhg_jax.solvers.sampling import Sampling
from spdhg_jax.solvers.step import Steps

_WIDEST_GAMMA = 1e15  # either way; it keeps the steps within float32


class Balance(Pytree):
    first: Steps
    gamma: Array


class Balanced(Rule):
    """The constants were chosen on `experiments.suite`. docs/method.md says what they gain."""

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
    """In these, a damped y moves mostly towards the data's residual, which never reaches x."""
    opening_damping: float = static(default=0.4)
    """Beyond it γ then does not rise, however far y has moved."""
    least_damping: float = static(default=0.3)
    """Over the epoch. A slower y has not yet shown what the frequency is."""

    def init(self, problem: Problem, sampling: Sampling, columns: Array | None = None) -> Balance:
        """`columns` is a factor on τ for each entry of x."""
        steps = first_steps(problem, sampling, columns)
        return Balance(steps, jnp.ones((), steps.sigma.dtype))

    def steps(self, state: Balance) -> Steps:
        first = state.first
        return first.replace(tau=first.tau / state.gamma, sigma=first.sigma * state.gamma)

    def _at_check(self, state: Balance, moved: Movement) -> Balance:
        rise = jnp.maximum(self._for_y(moved), self._for_inner_duals(moved))
        factor = jnp.maximum(rise, 1) / jnp.maximum(self._for_x(moved), 1)
        factor = jnp.clip(factor, 1 / self.largest_factor, self.largest_factor)
        factor = jnp.where((moved.x_rests & moved.y_rests) | jnp.isnan(factor), 1, factor)
        faded = factor ** (1 / (1 + (moved.epoch / self.fading_epochs) ** 2))
        gamma = jnp.clip(state.gamma * faded, 1 / _WIDEST_GAMMA, _WIDEST_GAMMA)
        return state.replace(gamma=gamma.astype(state.gamma.dtype))

    def _for_x(self, moved: Movement) -> Array:
        """By how much τ should grow: as x has moved further, or y has damping to spare."""
        lead = ratio(
            moved.primal, moved.dual + moved.inner, jnp.where(moved.primal > 0, jnp.inf, 1)
        )
        least, most = self.least_damping / moved.epoch, self.nesterov_damping / moved.epoch
        enough = jnp.clip(self.critical_damping * moved.frequency, least, most)
        spare = moved.damping / enough
        at_first = jnp.minimum(spare, ratio(moved.primal, moved.inner, jnp.inf))
        lead = jnp.maximum(lead, jnp.where(moved.epoch <= self.opening_epochs, at_first, 0))
        return jnp.minimum(lead**self.tau_growth, jnp.where(spare > 0, spare, jnp.inf))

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
