"""What `solve` does between rounds when it needs the operators. Most short runs never do."""

import jax.numpy as jnp

from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import add, subtract, where
from spdhg_jax.problem.problem import in_precision
from spdhg_jax.problem.walks import adjoint_of, warm_objective
from spdhg_jax.solvers.adaptive.methods.base import Setting
from spdhg_jax.solvers.adaptive.methods.fallback import Fallback
from spdhg_jax.solvers.adaptive.progress import Best, Progress, Verdict
from spdhg_jax.solvers.adaptive.review import feasibility, stopping
from spdhg_jax.solvers.adaptive.review.balance import balanced
from spdhg_jax.solvers.adaptive.review.curvature import slowest_rate
from spdhg_jax.solvers.adaptive.rounds import round_length

# With no minimiser, x or y grows in proportion to the epochs or faster. When those double, so that
# its square would grow fourfold, more than this is suspect.
_SUSPECT_GROWTH = 2.5


@program(donate_argnames="now")
def audit_in_place(setting: Setting, now: Progress) -> Progress:
    return audit(setting, now)


def audit(setting: Setting, now: Progress) -> Progress:
    """Clear z of its rounding, measure the curvature if it is in doubt, and keep the best point."""
    problem, agenda, gamma = in_precision(setting.problem), now.agenda, now.pace.gammas[-1]
    epoch = now.iterate.epoch.astype(gamma.dtype)

    # The anchor is the iterate, unless the review has restarted it from a mean.
    x, y = now.anchor.x, now.anchor.duals[: len(problem.blocks)]
    z, extrapolation = adjoint_of(problem, y), subtract(now.iterate.z_bar, now.iterate.z)
    iterate = now.iterate.replace(x=x, y=y, z=z, z_bar=add(z, extrapolation))

    in_doubt = stopping.is_doubtful(now.evidence, now.measured, now.pace)
    wanted = agenda.audit & in_doubt & stopping.is_stale(now.measured, epoch)
    steps = balanced(setting.steps, gamma)
    rate = slowest_rate(
        problem, steps, setting.sampling, iterate, round_length(iterate.epoch), wanted
    )
    measured = where(wanted, stopping.Measurement(rate, gamma, epoch), now.measured)
    distance = stopping.distance_left(now.evidence, measured, now.pace)

    value = warm_objective(problem, x, iterate.prox_state).astype(gamma.dtype)
    here = Best(iterate.x, value, distance)
    is_time = epoch >= 2 * agenda.examined_epoch
    has_grown = (agenda.sizes > _SUSPECT_GROWTH * agenda.examined_sizes).any()
    agenda = agenda._replace(
        audit=jnp.asarray(False),
        examination=is_time & has_grown & (agenda.examined_epoch > 0),
        audited_size=agenda.sizes.sum(),
        examined_sizes=jnp.where(is_time, agenda.sizes, agenda.examined_sizes),
        examined_epoch=jnp.where(is_time, epoch, agenda.examined_epoch),
    )
    best = where(now.best.value < here.value, now.best, here)
    return now.replace(
        iterate=iterate, measured=measured, distance=distance, best=best, agenda=agenda
    )


@program
def examine(setting: Setting, now: Progress) -> Progress:
    """Look for a proof that there is no minimiser."""
    fallback = Fallback.set_up(setting)
    exact, iterate = fallback.apply(setting), fallback.take_over(now.iterate)
    arguments, wanted = (exact.problem, exact.steps, iterate), now.agenda.examination
    infeasible = feasibility.is_infeasible(*arguments, wanted)
    unbounded = feasibility.is_unbounded(*arguments, wanted & ~infeasible)
    verdict = jnp.select(
        [infeasible, unbounded], [Verdict.INFEASIBLE, Verdict.UNBOUNDED], now.verdict
    )
    return now.replace(
        verdict=verdict.astype(now.verdict.dtype),
        distance=jnp.where(infeasible | unbounded, jnp.inf, now.distance),
        agenda=now.agenda._replace(examination=jnp.asarray(False)),
    )
