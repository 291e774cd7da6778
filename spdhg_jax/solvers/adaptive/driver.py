"""The one loop that takes a run to its end, for `solve` and for the command alike."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax.solvers.adaptive.methods.base import Setting
from spdhg_jax.solvers.adaptive.progress import Progress
from spdhg_jax.solvers.adaptive.rounds import advance, advance_in_place, advance_proven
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
        if stop or limit == max_epochs or not np.any(np.array(progress.distance) > tol):
            return finish(setting, tol, progress).replace(_stopped=stop)


def _run_until(
    setting: Setting, key: Array, tol: ArrayLike, limit: ArrayLike, now: Progress
) -> Progress:
    arguments = setting, key, tol, limit, now
    # Under `vmap` or `grad`, the memory of `now` is not ours to give away.
    now = (advance_in_place if checks.is_concrete(arguments) else jax.jit(advance))(*arguments)

    def proven(now: Progress) -> Progress:
        return advance_proven(setting, key, tol, limit, now)

    if not checks.is_concrete(now):
        return lax.cond(now.fell_back, proven, lambda now: now, now)
    # Deciding in Python spares most runs from compiling the second loop.
    return proven(now) if np.array(now.fell_back) else now


_run_batch = jax.jit(jax.vmap(_run_until, (0, None, None, None, 0)))
_summarise_batch = jax.vmap(summarise, (0, None, 0))
