"""Epochs as the convergence theorem asks, for a run that has stalled: uniform draws, exact proxes.

They run on `dualize(problem)`, where the duals of g's inner solver are those of added blocks.
"""

import jax
import jax.numpy as jnp
from jax import Array

from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import add, where
from spdhg_jax.problem.dualizing import block_terms, dualize
from spdhg_jax.problem.problem import Problem, in_precision
from spdhg_jax.problem.prox import ProxPolicy, Repeated
from spdhg_jax.solvers.adaptive.state import Progress, Solver
from spdhg_jax.solvers.adaptive.termination import Status
from spdhg_jax.solvers.movement import snapshot
from spdhg_jax.solvers.sampling import Uniform
from spdhg_jax.solvers.step import State, Steps, init, run_until
from spdhg_jax.solvers.step_sizes import MARGIN, nonzero

_RUNAWAY = 0.1  # the share of x that still moves between two checks, after a stall


@program(donate_argnames="progress")
def fall_back(solver: Solver, until: Array, progress: Progress) -> Progress:
    """The epochs up to the next check. Iterates that have diverged are a worse start than 0."""
    problem, steps, state = solver.at(progress)
    is_sound = progress.fell_back | (
        progress.termination.speeds[-1, 1] * progress.interval < _RUNAWAY
    )
    zero = init(problem).replace(
        epoch=state.epoch, prox_state=problem.prox_method.init(state.x, steps.tau)
    )
    state, checked = where(is_sound, (state, progress.checked), (zero, snapshot(zero)))
    state = _proven_epochs(problem, steps, solver.key, state, solver.next_stop(progress, until))
    distance = jnp.where(is_sound, progress.termination.distance, jnp.inf)
    found = progress.termination.replace(status=jnp.int32(Status.RUNNING), distance=distance)
    return progress.replace(
        iterate=state, checked=checked, termination=found, fell_back=jnp.asarray(True)
    )


def _proven_epochs(problem: Problem, steps: Steps, key: Array, state: State, end: Array) -> State:
    exact, exact_steps, start = dualized(problem, steps, state)
    new = run_until(exact, exact_steps, Uniform(), key, start, end)
    if not (terms := block_terms(problem)):
        is_used = isinstance(exact.prox_method, Repeated)
        return new if is_used else new.replace(prox_state=state.prox_state)
    y, duals = new.y[: len(state.y)], jax.tree.map(lambda leaf: leaf[0], new.y[len(state.y) :])
    inner_adjoint = add(*(K.adjoint(p) for (K, _), p in zip(terms, duals, strict=True)))
    inner = state.prox_state._replace(duals=duals, subgradient=inner_adjoint)
    return new.replace(
        y=y, z=new.z - inner_adjoint, z_bar=new.z_bar - inner_adjoint, prox_state=inner
    )


def dualized(problem: Problem, steps: Steps, state: State) -> tuple[Problem, Steps, State]:
    """The problem, steps and iterate with no inner solver. τ stays; each σ_i meets its bound."""
    problem = problem.replace(prox_policy=ProxPolicy())
    exact, sigma_over_p = in_precision(dualize(problem)), steps.sigma / steps.probabilities
    if terms := block_terms(problem):
        norms = nonzero(jnp.array([K.norm(problem.dtype) for K, _ in terms], steps.sigma.dtype))
        sigma_over_p = jnp.append(sigma_over_p, MARGIN / (steps.tau.max() * norms**2))
        duals, inner_adjoint = state.prox_state.duals, state.prox_state.subgradient
        y = state.y + jax.tree.map(lambda leaf: leaf[None], duals)
        state = state.replace(y=y, z=state.z + inner_adjoint, z_bar=state.z_bar + inner_adjoint)
    if not isinstance(exact.prox_method, Repeated):
        state = state.replace(prox_state=())
    p = Uniform().probabilities(sigma_over_p)
    return exact, Steps(steps.tau, sigma_over_p * p, p), state
