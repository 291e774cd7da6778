"""The paper's step rule, and the check of a user's own step sizes."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.programs import program
from spdhg_jax.errors import InputError
from spdhg_jax.operators.spectrum import SAFETY
from spdhg_jax.problem.problem import Problem, checked_problem, in_precision
from spdhg_jax.solvers.sampling import Sampling, as_sampling
from spdhg_jax.solvers.step import Steps

MARGIN = 0.99


@standard_numerics
def operator_norms(
    problem: Problem, sampling: Sampling | str = "uniform", *, tight: bool = False
) -> Array:
    """The L_i in a sampling's bound τ σ_i L_i² < p_i: ‖A_i‖ for one block a step, ‖A‖ for "full".

    They are deterministic upper bounds. `tight` brings them within 1% of the true norms where a
    closed form is looser, for the cost of 80 epochs.

    Args:
        problem: What to minimise.
        sampling: A `Sampling` or its name.
        tight: Also measure the norms that have a closed form.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> sj.operator_norms(problem).round(3).tolist()
        [2.0, 2.0]
    """
    problem = checked_problem(problem)
    return _operator_norms(problem, as_sampling(sampling, problem), SAFETY if tight else None)


@program(static_argnames="margin")
def _operator_norms(problem: Problem, sampling: Sampling, margin: float | None) -> Array:
    return sampling.norms(in_precision(problem), margin)


@standard_numerics
def step_sizes(
    problem: Problem,
    gamma: ArrayLike = 1.0,
    sampling: Sampling | str = "uniform",
    *,
    norms: ArrayLike | None = None,
) -> Steps:
    """The paper's rule: σ_i = γ p_i / ‖A_i‖ and τ = 0.99 / (γ max ‖A_i‖).

    Args:
        problem: What to minimise.
        gamma: The balance γ. A larger one lengthens σ and shortens τ.
        sampling: A `Sampling` or its name.
        norms: The result of `operator_norms`, if it is at hand.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> round(float(sj.step_sizes(problem).tau), 3)
        0.495
    """
    sampling = as_sampling(sampling, problem)
    norms = (
        operator_norms(problem, sampling) if norms is None else _per_block(problem, "norms", norms)
    )
    return _paper_rule(one_positive("gamma", gamma), sampling, norms)


@program
def _paper_rule(gamma: Array, sampling: Sampling, norms: Array) -> Steps:
    p = sampling.probabilities(norms)
    norms, gamma = nonzero(norms), gamma.astype(norms.dtype)
    return Steps(MARGIN / (gamma * norms.max()), gamma * p / norms, p)


def nonzero(norms: Array) -> Array:
    """Any step suits an operator that is zero, so it takes the largest norm's."""
    return jnp.where(norms > 0, norms, jnp.where(norms.max() > 0, norms.max(), 1))


def own_steps(problem: Problem, tau: ArrayLike, sigma: ArrayLike, sampling: Sampling) -> Steps:
    """A user's step sizes, refused if they are concrete and break the bound."""
    tau, sigma = one_positive("tau", tau), checks.positive("sigma", sigma)
    norms = operator_norms(problem, sampling)
    p = sampling.probabilities(norms)
    steps = Steps(jnp.asarray(tau, norms.dtype), _per_block(problem, "sigma", sigma), p)

    def load(norms: Array) -> np.ndarray:
        return np.asarray(steps.tau * steps.sigma * norms**2)

    if checks.is_concrete((steps, norms)) and np.any(load(norms) >= p):
        # The bounds may be loose, so a refusal rests on the measured norms, without their margin.
        norms = _operator_norms(problem, sampling, 1.0)
        i = int(np.argmax(load(norms) / p))
        if load(norms)[i] >= p[i]:
            raise InputError(
                f"tau and sigma break the step bound τσ‖A‖² < p at block {i}: {steps.tau:.4g} × "
                f"{steps.sigma[i]:.4g} × {norms[i]:.4g}² = {load(norms)[i]:.4g}, and p = "
                f"{p[i]:.4g}; divide tau or sigma by more than {load(norms)[i] / p[i]:.4g}"
            )
    return steps


def one_positive(name: str, value: ArrayLike) -> ArrayLike:
    value = checks.positive(name, value)
    if jnp.ndim(value):
        raise InputError(
            f"{name} must be one number, not an array of shape {jnp.shape(value)}; "
            "use vmap to try several"
        )
    return value


def _per_block(problem: Problem, name: str, values: ArrayLike) -> Array:
    values = jnp.asarray(checks.nonnegative(name, values), jnp.finfo(problem.dtype).dtype)
    if values.shape not in ((), (problem.count,)):
        raise InputError(f"{name} has shape {values.shape}; give one number or {problem.count}")
    return jnp.broadcast_to(values, (problem.count,))
