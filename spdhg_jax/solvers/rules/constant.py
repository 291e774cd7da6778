"""Constant steps.

With τ σ_i ‖A_i‖² < p_i, the iterates converge almost surely to a saddle point (Gutiérrez,
Delplancke and Ehrhardt, 2021).
"""

import dataclasses

from jax.typing import ArrayLike

from spdhg_jax.errors import InputError
from spdhg_jax.problem.problem import Problem
from spdhg_jax.solvers.rules.base import Rule
from spdhg_jax.solvers.sampling import Sampling
from spdhg_jax.solvers.step import Steps
from spdhg_jax.solvers.step_sizes import own_steps, step_sizes


class Constant(Rule):
    """The paper's rule, σ_i = γ p_i / ‖A_i‖ and τ = 0.99 / (γ max ‖A_i‖); or your own steps.

    Args:
        gamma: The balance γ. A larger one lengthens σ and shortens τ.
        norms: The result of `operator_norms`, if it is at hand.
        tau: With `sigma`, your own step sizes. They are refused if they break the bound.
        sigma: One number, or one for each block.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> sj.pdhg(problem, rule=sj.rules.Constant(gamma=2.0)).x.round(3).tolist()
        [0.5, 0.5]
    """

    gamma: ArrayLike = 1.0
    _: dataclasses.KW_ONLY
    norms: ArrayLike | None = None
    tau: ArrayLike | None = None
    sigma: ArrayLike | None = None

    def __post_init__(self) -> None:
        if (self.tau is None) != (self.sigma is None):
            raise InputError("tau and sigma go together; give both, or neither and a gamma")
        if self.tau is not None and not self.replace(tau=None, sigma=None).is_default:
            raise InputError("tau and sigma replace the step rule; leave out its gamma and norms")

    @property
    def is_default(self) -> bool:
        is_one = isinstance(self.gamma, int | float) and self.gamma == 1
        return is_one and self.norms is None and self.tau is None

    def init(self, problem: Problem, sampling: Sampling) -> Steps:
        if self.tau is None or self.sigma is None:
            return step_sizes(problem, self.gamma, sampling, norms=self.norms)
        return own_steps(problem, self.tau, self.sigma, sampling)
