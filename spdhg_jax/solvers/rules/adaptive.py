"""Steps that find their own balance.

Rule (a) of Chambolle, Delplancke, Ehrhardt, Schönlieb and Tang (2024), their Algorithm 3.1. Their
theorem gives almost sure convergence, since τ σ_i never changes and the changes in τ have a finite
sum. Their rule (b) calls no operator, but under a strongly convex g its τ can run away.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.programs import program
from spdhg_jax._core.pytree import Pytree
from spdhg_jax._core.vectors import absolute_sum, add, scale, subtract
from spdhg_jax.errors import InputError
from spdhg_jax.functionals.base import typical_curvature
from spdhg_jax.problem.norms import joint_norm
from spdhg_jax.problem.problem import Problem, in_precision
from spdhg_jax.problem.walks import map_blocks
from spdhg_jax.solvers.rules.base import Change, Rule
from spdhg_jax.solvers.sampling import Sampling
from spdhg_jax.solvers.step import Steps
from spdhg_jax.solvers.step_sizes import step_sizes

_WIDEST_FACTOR = 1e9  # on the first τ, either way; it keeps the steps' squares within float32


class Adaptation(Pytree):
    first: Steps
    ratio: Array
    factor: Array
    alpha: Array


class Adaptive(Rule):
    """τ grows by 1 / (1 − α) while the primal residual is too large for the dual one, or shrinks.

    σ changes the other way. A step calls A_i once more. To `jax.grad`, the decisions are constants.

    Args:
        gamma: The balance of the first steps, which are those of `Constant`.
        ratio: s, the ratio of the residuals to aim for. By default ‖A‖ times the typical curvature
            of the f_i, which has its units. For f_i = ‖·‖² / 2 that is the paper's ‖A‖.
        alpha: The first α, below 1.
        eta: The factor on α at each change, below 1.
        delta: The factor by which the ratio may miss s, either way, with no change.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> sj.pdhg(problem, rule=sj.rules.Adaptive(gamma=1000.0)).x.round(2).tolist()
        [0.5, 0.5]
    """

    gamma: ArrayLike = 1.0
    _: dataclasses.KW_ONLY
    ratio: ArrayLike | None = None
    alpha: ArrayLike = 0.5
    eta: ArrayLike = 0.995
    delta: ArrayLike = 1.5
    reads_dual_residual = True

    def __post_init__(self) -> None:
        for name in ("alpha", "eta"):
            value = checks.nonnegative(name, getattr(self, name))
            if checks.is_concrete(value) and float(value) >= 1:
                raise InputError(f"{name} is {value}; it must be below 1, for the steps to settle")

    def init(self, problem: Problem, sampling: Sampling) -> Adaptation:
        first = step_sizes(problem, self.gamma, sampling)
        ratio = _units(problem) if self.ratio is None else checks.positive("ratio", self.ratio)
        return Adaptation(
            first, *map(jnp.asarray, (ratio, 1.0, checks.finite("alpha", self.alpha)))
        )

    def steps(self, state: Adaptation) -> Steps:
        first = state.first
        return first.replace(tau=first.tau * state.factor, sigma=first.sigma / state.factor)

    def update(self, state: Adaptation, change: Change) -> Adaptation:
        after, move = change.after, scale(-1 / self.steps(state).tau, change.dx)
        primal = absolute_sum(add(move, subtract(after.z_bar, after.z)))
        dual = state.ratio * change.dual_residual
        grows, shrinks = primal > self.delta * dual, self.delta * primal < dual
        factor = jnp.select([grows, shrinks], [1 / (1 - state.alpha), 1 - state.alpha], 1)
        return state.replace(
            factor=jnp.clip(state.factor * factor, 1 / _WIDEST_FACTOR, _WIDEST_FACTOR),
            alpha=jnp.where(grows | shrinks, self.eta * state.alpha, state.alpha),
        )


@program
def _units(problem: Problem) -> Array:
    problem = in_precision(lax.stop_gradient(problem))
    norm = joint_norm(problem)
    curvatures = map_blocks(problem, lambda _, f: typical_curvature(f, norm.dtype))
    return norm * jnp.nan_to_num(
        jnp.nanmedian(jnp.where(curvatures > 0, curvatures, jnp.nan)), nan=1
    )
