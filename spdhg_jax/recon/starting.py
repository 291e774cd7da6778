"""A slice's solver and its first progress. The first slice also sets the programs compiling."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spdhg_jax._core.programs import rehearse
from spdhg_jax._core.vectors import AnyArray
from spdhg_jax.errors import InputError
from spdhg_jax.problem.parallel.sharding import shard_slabs
from spdhg_jax.problem.problem import Problem
from spdhg_jax.recon.choosing.frames import starts_from_average
from spdhg_jax.recon.plan import Plan
from spdhg_jax.recon.schedule import Schedule, in_host_memory
from spdhg_jax.recon.settings import PLAIN_TOL
from spdhg_jax.recon.slices.samples import Index
from spdhg_jax.solvers.adaptive.loop import epochs_and_checks
from spdhg_jax.solvers.adaptive.progress import Progress, Solver, prepare
from spdhg_jax.solvers.adaptive.residuals import confirm, optimality
from spdhg_jax.solvers.adaptive.solution import finish
from spdhg_jax.solvers.sampling import Sampling, Shuffled

SAMPLING: Sampling = Shuffled()
"""The default of `solve`, on every device. No other lets it skip the faint ones of many coils."""

# Less damping gives a rough image sooner, and a fine one later unless x starts near it.
_FIRST_GAMMA = np.float32(0.5)


def start_slice(
    plan: Plan, index: Index, schedule: Schedule, key: Array, wants_residuals: bool
) -> tuple[Solver, Progress]:
    tol = plan.settings.goal
    rehearses = index == plan.slices[0] and schedule.batch == 1 and not schedule.shared_by

    def first_progress(at: Callable, average: AnyArray | None) -> Progress:
        now = at(average, False)
        if average is None and tol <= PLAIN_TOL:
            return now
        return now.replace(rule=now.rule.replace(gamma=jax.device_put(_FIRST_GAMMA)))

    def usual_run(problem: Problem) -> None:
        has_average = starts_from_average(plan.scan, plan.settings)
        solver, at = prepare(problem, SAMPLING, tol, donate=True)
        now = first_progress(at, jnp.zeros(problem.shape, "c8") if has_average else None)
        now = epochs_and_checks(solver, key, 1, now)
        confirm(solver, now)
        finish(solver, now.iterate.x, now.termination.distance)
        if wants_residuals:
            optimality(solver, now)

    outline = plan.outline(index) if rehearses else None
    if outline is not None:
        rehearse(lambda: usual_run(outline()))
    problem = built_problem(plan, index, schedule)
    if rehearses and outline is None:
        rehearse(usual_run, problem)
    average, problem = plan.average(index, problem), placed(problem, schedule)
    solver, at = prepare(problem, SAMPLING, tol, donate=True)
    return solver, first_progress(at, average)


def built_problem(plan: Plan, index: Index, schedule: Schedule) -> Problem:
    with in_host_memory(plan.scan, schedule.shared_by):
        return plan.problem(index, crop=schedule.batch == 1)


def placed(problem: Problem, schedule: Schedule) -> Problem:
    """On the devices that solve it."""
    if not schedule.shared_by:
        return problem
    try:
        return shard_slabs(problem, schedule.shared_by)
    except InputError:  # it cannot be cut
        return jax.device_put(problem, schedule.shared_by[0])
