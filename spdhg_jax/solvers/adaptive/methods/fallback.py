"""Where `solve` goes when it stalls: independent draws and exact proxes, as in the theorem."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from spdhg_jax._core.vectors import add, zeros_like
from spdhg_jax.functionals.composite import Composite
from spdhg_jax.problem.problem import Problem, dualize, in_precision
from spdhg_jax.solvers.adaptive.methods.preconditioning import first_steps
from spdhg_jax.solvers.adaptive.movement import all_duals, anchor_at
from spdhg_jax.solvers.adaptive.rounds import Progress, run_rounds
from spdhg_jax.solvers.adaptive.stopping import first_pace
from spdhg_jax.solvers.sampling import as_sampling
from spdhg_jax.solvers.step import State


@jax.jit
def advance_proven(
    problem: Problem, key: Array, tol: Array, limit: Array, progress: Progress
) -> Progress:
    """`advance`, for a run that has stalled."""
    exact = in_precision(dualize(problem))
    sampling = as_sampling("uniform", exact)
    restarted = functools.partial(_restart, problem)
    progress = lax.cond(jnp.isnan(progress.distance), restarted, lambda now: now, progress)
    iterate = _as_exact(problem, progress.iterate)
    start = progress.replace(iterate=iterate, steps=first_steps(exact, sampling))
    end = run_rounds(exact, sampling, key, tol, limit, start, proven=True)
    iterate = _as_inexact(problem, end.iterate, like=progress.iterate)
    return end.replace(iterate=iterate, steps=progress.steps)


def _restart(problem: Problem, now: Progress) -> Progress:
    """Iterates that have diverged are a worse start than 0."""
    iterate = zeros_like(now.iterate).replace(epoch=now.iterate.epoch)
    if isinstance(problem.g, Composite):
        iterate = iterate.replace(prox_state=in_precision(problem).g.init(iterate.x, now.steps.tau))
    return now.replace(
        iterate=iterate,
        gamma=jnp.ones_like(now.gamma),
        anchor=anchor_at(iterate),
        pace=first_pace(now.gamma.dtype),
        distance=jnp.full_like(now.distance, jnp.inf),
    )


def _as_exact(problem: Problem, state: State) -> State:
    """The state for `dualize(problem)`, whose added blocks have the inner solver's duals."""
    if not isinstance(problem.g, Composite):
        return state
    pull = state.prox_state.subgradient
    return state.replace(
        y=all_duals(state), z=state.z + pull, z_bar=state.z_bar + pull, prox_state=()
    )


def _as_inexact(problem: Problem, state: State, like: State) -> State:
    """The inverse of `_as_exact`, so that a stored state has one form."""
    if not isinstance(problem.g, Composite):
        return state
    stacks, terms = len(problem.blocks), problem.g.terms(problem.shape)
    duals = jax.tree.map(lambda leaf: leaf[0], state.y[stacks:])
    pull = add(*(K.adjoint(p) for (K, _), p in zip(terms, duals, strict=True)))
    inner = like.prox_state._replace(duals=duals, subgradient=pull)
    return state.replace(
        y=state.y[:stacks], z=state.z - pull, z_bar=state.z_bar - pull, prox_state=inner
    )
