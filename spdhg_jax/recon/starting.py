"""A slice's solver and its first progress. The first slice also sets the programs compiling."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spdhg_jax._core.programs import rehearse
from spdhg_jax.problem.problem import Problem
from spdhg_jax.recon.choosing.frames import starts_from_average
from spdhg_jax.recon.plan import Plan
from spdhg_jax.recon.slices.samples import Index
from spdhg_jax.solvers.adaptive.loop import epochs_and_checks
from spdhg_jax.solvers.adaptive.progress import Progress, Solver, prepare
from spdhg_jax.solvers.adaptive.residuals import confirm, optimality
from spdhg_jax.solvers.adaptive.solution import finish
from spdhg_jax.solvers.sampling import Sampling

_GAMMA_FROM_A_GUESS = np.float32(0.5)  # x has no leap from 0 to make, so it needs less damping


def start_slice(
    plan: Plan, index: Index, sampling: Sampling, key: Array, wants_residuals: bool
) -> tuple[Solver, Progress]:
    tol, is_first = plan.settings.goal, index == plan.slices[0]

    def usual_run(problem: Problem) -> None:
        has_start = starts_from_average(plan.scan, plan.settings)
        x0 = jnp.zeros(problem.shape, problem.dtype) if has_start else None
        solver, first_progress = prepare(problem, sampling, tol, x0, may_return=False)
        now = epochs_and_checks(solver, key, 1, first_progress())
        confirm(solver, now)
        finish(solver, now.iterate.x, now.termination.distance)
        if wants_residuals:
            optimality(solver, now)

    outline = plan.outline(index) if is_first else None
    if outline is not None:
        rehearse(lambda: usual_run(outline()))
    problem = plan.problem(index)
    if is_first and outline is None:
        rehearse(usual_run, problem)
    x0 = plan.start(index, problem)
    solver, first_progress = prepare(problem, sampling, tol, x0, may_return=False)
    # The solver has mixed copies of the maps and data, once its programs have run.
    del problem
    jax.block_until_ready(solver)
    now = first_progress()
    if x0 is None:
        return solver, now
    return solver, now.replace(rule=now.rule.replace(gamma=jax.device_put(_GAMMA_FROM_A_GUESS)))
