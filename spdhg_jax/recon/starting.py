"""A slice's solver and its first progress. The first slice also sets the programs compiling."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spdhg_jax._core.programs import program, rehearse
from spdhg_jax._core.vectors import AnyArray, scale
from spdhg_jax.problem.problem import Problem
from spdhg_jax.problem.walks import sum_blocks
from spdhg_jax.recon.choosing.frames import starts_from_average
from spdhg_jax.recon.plan import Plan
from spdhg_jax.recon.slices.average import FAINTEST
from spdhg_jax.recon.slices.samples import Index
from spdhg_jax.solvers.adaptive.loop import epochs_and_checks
from spdhg_jax.solvers.adaptive.progress import Progress, Solver, prepare
from spdhg_jax.solvers.adaptive.residuals import confirm, optimality
from spdhg_jax.solvers.adaptive.solution import finish
from spdhg_jax.solvers.sampling import Sampling

_GAMMA_FROM_A_GUESS = np.float32(0.6)  # x has no leap from 0 to make, so it needs less damping


def start_slice(
    plan: Plan, index: Index, sampling: Sampling, key: Array, wants_residuals: bool
) -> tuple[Solver, Progress]:
    tol, is_first = plan.settings.goal, index == plan.slices[0]

    def first_progress(solver: Solver, at: Callable, average: AnyArray | None) -> Progress:
        # A small slice would spend more on compiling the guess than it saves.
        is_plain_image = plan.scan.trajectory is None and plan.frames is None
        x0 = _zero_filled(solver.problem) if is_plain_image and solver.slabs else average
        now = at(jax.block_until_ready(x0), False)  # whose working memory is then free
        gamma = now.rule.gamma if x0 is None else jax.device_put(_GAMMA_FROM_A_GUESS)
        return now.replace(rule=now.rule.replace(gamma=gamma))

    def usual_run(problem: Problem) -> None:
        has_average = starts_from_average(plan.scan, plan.settings)
        solver, at = prepare(problem, sampling, tol)
        now = first_progress(solver, at, jnp.zeros(problem.shape, "c8") if has_average else None)
        now = epochs_and_checks(solver, key, 1, now)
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
    average, (solver, at) = plan.average(index, problem), prepare(problem, sampling, tol)
    # The solver has mixed copies of the maps and data, once its programs have run.
    del problem
    return jax.block_until_ready(solver), first_progress(solver, at, average)


@program
def _zero_filled(problem: Problem) -> Array:
    image, power = sum_blocks(problem, lambda _, A, f, __: (A.adjoint(f.data), A.gram_bound()))
    return scale(
        1 / jnp.maximum(power, FAINTEST * power.max() + jnp.finfo(power.dtype).tiny), image
    )
