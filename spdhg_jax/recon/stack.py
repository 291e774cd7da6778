"""Solving every slice of a scan, a few at a time, so that memory does not grow with the stack."""

import itertools
import math
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spdhg_jax.problem.problem import Problem
from spdhg_jax.recon.monitor import Monitor, SliceResult
from spdhg_jax.recon.preparation import Index, Preparation
from spdhg_jax.recon.schedule import Schedule, schedule_for, usable_devices
from spdhg_jax.solvers.adaptive.rounds import Progress, begin
from spdhg_jax.solvers.adaptive.solve import run_until
from spdhg_jax.solvers.adaptive.storage import as_arrays, from_arrays

_CHUNK_ENTRIES = 2**24  # of coil images, to visit between two looks at the progress

_run_batch = jax.jit(jax.vmap(run_until, (0, None, None, None, None, 0)))


def solve_stack(
    preparation: Preparation, monitor: Monitor
) -> tuple[np.ndarray, dict[Index, SliceResult]]:
    """The images `(*stack, *image_shape)`, and how each slice that has data ended."""
    scan, tol = preparation.scan, preparation.settings.tol
    entries = scan.coils * math.prod(scan.image_shape)
    devices = usable_devices()
    schedule = schedule_for(devices[0].platform, devices, len(preparation.slices), entries)
    earlier = monitor.begin(preparation)
    images = np.zeros(scan.stack_shape + scan.image_shape, scan.kspace.dtype)
    results = dict.fromkeys(preparation.slices, SliceResult(0, math.inf))

    def report(index: Index, result: SliceResult) -> None:
        known = earlier.get(index)
        # A finished slice that is solved again keeps its image until the new one is nearer.
        if known and known.is_finished and not result.distance <= known.distance:
            return
        monitor.update(index, result)
        if result.image is not None:
            images[index], results[index] = result.image, SliceResult(*result[:2])

    waiting = []
    for index in preparation.slices:
        known = earlier.get(index)
        if known and known.image is not None:
            report(index, known)  # so that an interruption loses none of it
        if not (known and known.image is not None and known.distance <= tol):
            waiting.append(index)
    batches = iter(
        [waiting[i : i + schedule.batch] for i in range(0, len(waiting), schedule.batch)]
    )

    def work(device: Any) -> None:
        try:
            with jax.default_device(None if device == jax.local_devices()[0] else device):
                for batch in itertools.takewhile(lambda _: not monitor.stop.is_set(), batches):
                    _solve_batch(preparation, schedule, batch, earlier, monitor, report)
        except BaseException:
            monitor.stop.set()
            raise

    with ThreadPoolExecutor(len(schedule.devices)) as pool:
        try:
            list(pool.map(work, schedule.devices))
        except KeyboardInterrupt:
            monitor.stop.set()
            raise
    return images, results


def _solve_batch(
    preparation: Preparation,
    schedule: Schedule,
    batch: list[Index],
    earlier: Mapping[Index, SliceResult],
    monitor: Monitor,
    report: Callable[[Index, SliceResult], None],
) -> None:
    settings, alone = preparation.settings, schedule.batch == 1

    def join(rows: list[Any]) -> Any:
        # A short last batch repeats a slice, and so has the shape that is compiled already.
        padded = rows + rows[-1:] * (schedule.batch - len(rows))
        return rows[0] if alone else jax.tree.map(lambda *leaves: jnp.stack(leaves), *padded)

    def row(joined: Progress, i: int) -> Progress:
        return joined if alone else jax.tree.map(lambda leaf: leaf[i], joined)

    def start(index: Index) -> tuple[Problem, Progress]:
        stored = earlier[index].state if index in earlier else None
        if stored is None:
            return begin(preparation.problem(index), schedule.sampling)
        return from_arrays(preparation.problem(index), schedule.sampling, stored)

    problem, state = join(list(map(start, batch)))
    key = jax.random.key(settings.seed)
    run = run_until if alone else _run_batch
    chunk = max(1, min(_CHUNK_ENTRIES // (problem.count * math.prod(problem.shape)), 50))
    limit, ended = int(np.array(state.iterate.epoch).min()), False
    while not ended:
        limit = min((limit // chunk + 1) * chunk, settings.max_epochs)
        state = run(problem, schedule.sampling, key, float(settings.tol), limit, state)
        settled = not np.any(np.asarray(state.distance) > settings.tol)
        ended = settled or limit == settings.max_epochs or monitor.stop.is_set()
        for i, index in enumerate(batch):
            now = row(state, i)
            image = preparation.image(now.iterate.x, now.seen) if ended else None
            report(
                index,
                SliceResult(int(now.iterate.epoch), float(now.distance), image, as_arrays(now)),
            )
