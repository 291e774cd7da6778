"""Solving every slice of a scan, a few at a time, so that memory does not grow with the stack."""

import contextlib
import itertools
import math
import threading
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spdhg_jax._core.devices import usable_devices
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.programs import program
from spdhg_jax._core.threads import map_on_cores, result_of
from spdhg_jax.problem.blocks import take
from spdhg_jax.recon.checkpoint.state import as_arrays, from_arrays
from spdhg_jax.recon.misfit import NEAR_ENOUGH, misfit
from spdhg_jax.recon.monitor import Monitor, SliceResult
from spdhg_jax.recon.plan import Plan
from spdhg_jax.recon.schedule import Schedule, schedule_for
from spdhg_jax.recon.slices.samples import Index
from spdhg_jax.recon.starting import SAMPLING, built_problem, placed, start_slice
from spdhg_jax.solvers.adaptive.loop import run_watched
from spdhg_jax.solvers.adaptive.progress import Progress, Solver
from spdhg_jax.solvers.adaptive.residuals import optimality
from spdhg_jax.solvers.adaptive.solution import Solution, solution

_CHUNK_ENTRIES = 2**24  # of coil images, to visit between two looks at the progress
# Two programs on all the devices could each wait for one that the other holds.
_ALL_DEVICES = threading.Lock()


def solve_stack(plan: Plan, monitor: Monitor) -> tuple[np.ndarray, dict[Index, SliceResult]]:
    """The images `(*stack, *image_shape)`, and how each slice that has data ended."""
    scan, tol = plan.scan, plan.settings.goal
    devices, sizes = usable_devices(), (len(plan.slices), plan.coils.count, plan.image_shape)
    schedule = schedule_for(devices[0].platform, devices, *sizes)
    earlier = monitor.begin(plan)
    images = np.zeros(plan.stack_shape + scan.image_shape, scan.kspace.dtype)
    results = dict.fromkeys(plan.slices, SliceResult(0, math.inf))

    def report(index: Index, result: SliceResult) -> None:
        known = earlier.get(index)
        # A finished slice that is solved again keeps its image until the new one is nearer.
        if known and known.is_finished and not result.distance <= known.distance:
            return
        monitor.update(index, result)
        if result.image is not None:
            images[plan.place(index)] = result.image
            results[index] = result._replace(image=None, state=None)

    waiting = []
    for index in plan.slices:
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
                    _solve_batch(plan, schedule, batch, earlier, monitor, report)
        except BaseException:
            monitor.stop.set()
            raise

    turn = _ALL_DEVICES if schedule.shared_by else contextlib.nullcontext()
    with turn, ThreadPoolExecutor(len(schedule.devices)) as pool:
        try:
            for worker in [pool.submit(work, device) for device in schedule.devices]:
                result_of(worker)
        except KeyboardInterrupt:
            monitor.stop.set()
            raise
    return images, results


@standard_numerics
def _solve_batch(
    plan: Plan,
    schedule: Schedule,
    batch: list[Index],
    earlier: Mapping[Index, SliceResult],
    monitor: Monitor,
    report: Callable[[Index, SliceResult], None],
) -> None:
    # As `jax.random.key`, which would compile two programs.
    key = jax.random.wrap_key_data(
        jax.device_put(np.array([0, plan.settings.seed], np.uint32)), impl="threefry2x32"
    )

    def start(index: Index) -> tuple[Solver, Progress]:
        stored = earlier[index].state if index in earlier else None
        if stored is not None:
            problem = placed(built_problem(plan, index, schedule), schedule)
            return from_arrays(problem, SAMPLING, plan.settings.goal, stored)
        return start_slice(plan, index, schedule, key, monitor.wants_residuals)

    # Only slices of one shape can be stacked. A spike, for one, gives a slice another operator.
    started = dict(zip(batch, map_on_cores(start, batch), strict=True))
    alike: dict[Hashable, list[Index]] = {}
    for index in batch:
        alike.setdefault(_shapes(started[index]), []).append(index)
    for group in alike.values():
        solvers, progress = _joined([started.pop(index) for index in group], schedule.batch)
        _solve_together(plan, group, solvers, key, progress, monitor, report)


def _solve_together(
    plan: Plan,
    group: list[Index],
    solvers: Solver,
    key: jax.Array,
    progress: Progress,
    monitor: Monitor,
    report: Callable[[Index, SliceResult], None],
) -> None:
    is_stacked = progress.fell_back.ndim > 0

    def part(tree: Any, index: Index) -> Any:
        return _row(tree, group.index(index)) if is_stacked else tree

    def watch(progress: Progress) -> bool:
        for index in group:
            now = part(progress, index)
            epochs, distance = np.array(now.iterate.epoch), np.array(now.termination.distance)
            report(index, SliceResult(int(epochs), float(distance), state=as_arrays(now)))
        return monitor.stop.is_set()

    entries = solvers.problem.count * math.prod(solvers.problem.shape)
    chunk = max(1, min(_CHUNK_ENTRIES // entries, monitor.longest_chunk))
    limit = plan.settings.max_epochs
    progress, is_stopped = run_watched(solvers, key, limit, progress, watch, chunk)

    def finish(index: Index) -> None:
        solver, now = part(solvers, index), part(progress, index)
        otherwise = "stopped" if is_stopped else "out of epochs"
        figures = optimality(solver, now) if monitor.wants_residuals else {}
        result = _result(plan, solution(solver, now, otherwise), figures)
        if result.distance <= NEAR_ENOUGH:
            result = result._replace(misfit=misfit(plan, index, solver.problem, now.iterate))
        report(index, result)

    map_on_cores(finish, group)


def _shapes(tree: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)


def _joined(rows: list[Any], size: int) -> Any:
    """A short batch repeats its last slice, and so has the shape that is compiled already."""
    return rows[0] if size == 1 else _stacked(rows + rows[-1:] * (size - len(rows)))


@program
def _stacked(rows: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *rows)


_row = program(take)


def _result(plan: Plan, solution: Solution, figures: Mapping[str, jax.Array]) -> SliceResult:
    return SliceResult(
        epochs=int(solution.epochs),
        distance=float(solution.distance),
        image=plan.image(solution.x, solution.state.seen),
        state=as_arrays(solution.state),
        devices=len(solution.x.devices()),
        reason=solution.reason,
        fell_back=bool(solution.fell_back),
        # Of the iterate as it is, since `Solution.gap` would add seconds to a first run.
        **{name: float(value) for name, value in figures.items()},
    )
