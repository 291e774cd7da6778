"""The one loop that takes a run to its end, for `solve` and for the command alike."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import where, zeros_like
from spdhg_jax.problem.problem import in_precision
from spdhg_jax.solvers.adaptive.audits import audit, audit_in_place, examine
from spdhg_jax.solvers.adaptive.methods.base import Setting
from spdhg_jax.solvers.adaptive.methods.fallback import Fallback
from spdhg_jax.solvers.adaptive.progress import Progress, unreviewed
from spdhg_jax.solvers.adaptive.rounds import advance, advance_in_place, is_running
from spdhg_jax.solvers.adaptive.solution import Solution, summarise

Watch = Callable[[Progress], object]
"""Sees the progress after each chunk, and ends the run by returning a true value.

The next chunk takes over that memory, so what is to be kept must be copied.
"""


def drive(
    setting: Setting,
    progress: Progress,
    key: Array,
    tol: ArrayLike,
    max_epochs: int | Array,
    watch: Watch | None = None,
    every: int = 1,
) -> Solution:
    """Run from `progress`, which this may use up, with a `watch` after `every` so many epochs.

    Settings and progresses that are stacked along a leading axis run side by side.
    """
    is_batch = progress.gamma.ndim > 0
    run, finish = (_run_batch, _summarise_batch) if is_batch else (_run_until, summarise)
    if watch is None:
        return finish(setting, tol, run(setting, key, tol, max_epochs, progress))

    limit = int(np.array(progress.iterate.epoch).min())
    while True:
        limit = min((limit // every + 1) * every, int(max_epochs))
        progress = run(setting, key, tol, limit, progress)
        stop = bool(watch(progress))
        if stop or not np.any(is_running(_figures(progress), tol, max_epochs)):
            return finish(setting, tol, progress).replace(_stopped=stop)


def _run_until(
    setting: Setting, key: Array, tol: ArrayLike, limit: ArrayLike, now: Progress
) -> Progress:
    if not checks.is_concrete((setting, key, tol, limit, now)):
        return _compiled_whole(setting, key, tol, limit, now)
    # Deciding in Python spares most runs from compiling anything but their rounds.
    figures = _figures(now)
    while not figures.fell_back and is_running(figures, tol, limit):
        now = advance_in_place(setting, key, tol, limit, now)
        if _figures(now).agenda.audit:
            now = audit_in_place(setting, now)
        if _figures(now).agenda.examination:
            now = examine(setting, now)
        figures = _figures(now)
    return _fallen_back(setting, key, tol, limit, now) if figures.fell_back else now


def _figures(now: Progress) -> Progress:
    """Its small arrays, copied to NumPy. A view would keep `now` from being used up."""
    iterate = now.iterate.replace(x=None, y=None, z=None, z_bar=None, prox_state=None)
    small = now.replace(iterate=iterate, methods=None, seen=None, anchor=None, best=None)
    return jax.tree.map(np.array, small.replace(pace=None, evidence=None, measured=None))


@program
def _compiled_whole(
    setting: Setting, key: Array, tol: Array, limit: Array, now: Progress
) -> Progress:
    now = _until_stall(setting, key, tol, limit, now, fell_back=False)
    return _when(now.fell_back, lambda now: _fallen_back(setting, key, tol, limit, now), now)


def _until_stall(
    setting: Setting, key: Array, tol: Array, limit: Array, now: Progress, fell_back: bool
) -> Progress:
    def stretch(now: Progress) -> Progress:
        now = advance(setting, key, tol, limit, now)
        now = _when(now.agenda.audit, lambda now: audit(setting, now), now)
        return _when(now.agenda.examination, lambda now: examine(setting, now), now)

    def running(now: Progress) -> Array:
        return is_running(now, tol, limit) & (now.fell_back == fell_back)

    return lax.while_loop(running, stretch, now)


@program
def _fallen_back(setting: Setting, key: Array, tol: Array, limit: Array, now: Progress) -> Progress:
    # Iterates that have diverged are a worse start than 0.
    zero = zeros_like(now.iterate).replace(epoch=now.iterate.epoch)
    zero = zero.replace(prox_state=in_precision(setting.problem).g.init(zero.x, setting.steps.tau))
    afresh = unreviewed(zero, now.methods, jnp.ones_like(now.gamma), now.seen, jnp.inf)
    now = where(jnp.isnan(now.distance), afresh.replace(fell_back=True, best=now.best), now)

    fallback = Fallback.set_up(setting)
    exact, now = fallback.apply(setting), now.replace(iterate=fallback.take_over(now.iterate))
    now = _until_stall(exact, key, tol, limit, now, fell_back=True)
    return now.replace(iterate=fallback.map_back(exact, now.iterate)[1])


def _when(condition: Array, stage: Callable[[Progress], Progress], now: Progress) -> Progress:
    """A `cond` that, even under `vmap`, runs its stage only if some row asks for it."""
    once = lax.while_loop(
        lambda c: c[0], lambda c: (jnp.asarray(False), stage(c[1])), (condition, now)
    )
    return once[1]


_run_batch = jax.jit(jax.vmap(_run_until, (0, None, None, None, 0)))
_summarise_batch = jax.vmap(summarise, (0, None, 0))
