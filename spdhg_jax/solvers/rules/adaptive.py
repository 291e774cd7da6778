"""Steps that find their own balance.

Rule (b) of Chambolle, Delplancke, Ehrhardt, Schönlieb and Tang (2024), their Algorithm 3.2. Their
theorem gives almost sure convergence, since τ σ_i never changes and the changes in τ have a finite
sum. Their rule (a) costs one more operator call a step, and depends on the problem's units.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.pytree import Pytree
from spdhg_jax._core.vectors import add, inner, norm, scale, subtract
from spdhg_jax.errors import InputError
from spdhg_jax.problem.problem import Problem
from spdhg_jax.solvers.rules.base import Rule
from spdhg_jax.solvers.sampling import Sampling
from spdhg_jax.solvers.step import State, Steps
from spdhg_jax.solvers.step_sizes import step_sizes

_WIDEST_FACTOR = 1e9  # on the first τ, either way; it keeps the steps' squares within float32


class Adaptation(Pytree):
    first: Steps
    factor: Array
    alpha: Array


class Adaptive(Rule):
    """τ grows by 1 + α while x's move points along its residual, and shrinks when they oppose.

    σ changes the other way. To `jax.grad`, these decisions are constants.

    Args:
        gamma: The balance of the first steps, which are those of `Constant`.
        alpha: The first α.
        eta: The factor on α at each change, below 1.
        cosine: The cosine between move and residual from which τ grows.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> sj.pdhg(problem, rule=sj.rules.Adaptive(gamma=1000.0)).x.round(2).tolist()
        [0.5, 0.5]
    """

    gamma: ArrayLike = 1.0
    _: dataclasses.KW_ONLY
    alpha: ArrayLike = 1.0
    eta: ArrayLike = 0.995
    cosine: ArrayLike = 0.999

    def __post_init__(self) -> None:
        for name in ("alpha", "eta", "cosine"):
            self._set(**{name: checks.nonnegative(name, getattr(self, name))})
        if checks.is_concrete(self.eta) and not jnp.less(self.eta, 1):
            raise InputError(
                f"eta is {self.eta}; it must be below 1, or the steps may never settle"
            )

    def init(self, problem: Problem, sampling: Sampling) -> Adaptation:
        first = step_sizes(problem, self.gamma, sampling)
        return Adaptation(first, jnp.ones_like(first.tau), jnp.asarray(self.alpha, first.tau.dtype))

    def steps(self, state: Adaptation) -> Steps:
        first = state.first
        return first.replace(tau=first.tau * state.factor, sigma=first.sigma / state.factor)

    def update(self, state: Adaptation, before: State, after: State) -> Adaptation:
        # Both have the units of z. The second is δ / p_j.
        move = scale(1 / self.steps(state).tau, subtract(before.x, after.x))
        kick = subtract(after.z_bar, after.z)
        move, kick, size = lax.stop_gradient((move, kick, norm(after.z)))
        residual = add(move, kick)
        along, lengths = inner(move, residual), norm(move) * norm(residual)
        # The paper leaves open an x that rests, as on a kink. It waits for y, so σ should grow.
        waits = (lengths == 0) & (norm(kick) > jnp.finfo(size.dtype).eps ** 0.5 * size)
        grows, shrinks = (along >= self.cosine * lengths) & (lengths > 0), (along < 0) | waits
        change = jnp.select([grows, shrinks], [1 + state.alpha, 1 / (1 + state.alpha)], 1)
        return state.replace(
            factor=jnp.clip(state.factor * change, 1 / _WIDEST_FACTOR, _WIDEST_FACTOR),
            alpha=jnp.where(grows | shrinks, self.eta * state.alpha, state.alpha),
        )
