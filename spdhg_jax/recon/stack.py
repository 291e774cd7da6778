"""Solving every slice of a scan, a few at a time, so that memory does not grow with the stack."""

import contextlib
import itertools
import math
import threading
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import wait
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spdhg_jax import Problem, adaptive, shard_slabs
from spdhg_jax._core.devices import usable_devices
from spdhg_jax._core.programs import is_one_of_many, program
from spdhg_jax._core.threads import in_background, map_on_cores, result_of
from spdhg_jax.errors import InputError
from spdhg_jax.recon.misfit import NEAR_ENOUGH, misfit
from spdhg_jax.recon.monitor import Monitor, Results, SliceResult
from spdhg_jax.recon.plan import Plan
from spdhg_jax.recon.schedule import Schedule, in_host_memory, schedule_for
from spdhg_jax.recon.settings import PLAIN_TOL
from spdhg_jax.recon.slices.samples import Index

_CHUNK_ENTRIES = 2**24  # of coil images, to visit between two reports of progress
# Less damping gives a rough image sooner, and a fine one later unless x starts near it.
_GAMMA_FOR_A_ROUGH_IMAGE = 0.5
# Two programs on all the devices could each wait for one that the other holds.
_ALL_DEVICES = threading.Lock()

Report = Callable[[Index, SliceResult], None]


class _Slice(NamedTuple):
    """A run of the solver. Those of a batch are stacked along a first axis."""

    solver: adaptive.Solver
    state: adaptive.Progress
    earlier_epochs: Any
    """Those of a checkpoint whose state could not be kept."""


def solve_stack(
    plan: Plan, monitor: Monitor, report: Report, earlier: Results | None = None
) -> tuple[np.ndarray, Results]:
    """The images `(*stack, *image_shape)`, and how each slice that has data ended.

    `earlier` has the results to go on from, if there is a checkpoint.
    """
    settings, known = plan.settings, dict(earlier or {})
    devices, sizes = usable_devices(), (len(plan.slices), plan.coils.count, plan.image_shape)
    schedule = schedule_for(devices[0].platform, devices, *sizes)
    images = np.zeros(plan.stack_shape + plan.scan.image_shape, plan.scan.kspace.dtype)
    results = dict.fromkeys(plan.slices, SliceResult(0, math.inf))

    def collect(index: Index, result: SliceResult) -> None:
        before = known.get(index)
        # A finished slice that is solved again keeps its image until the new one is nearer.
        # A distance of NaN counts as further.
        if before and before.has_only_image and not result.distance <= before.distance:
            return
        report(index, result)
        if result.image is not None:
            images[plan.place(index)] = result.image
            results[index] = result._replace(image=None, state=None)

    def start(index: Index) -> _Slice:
        return _start(plan, index, schedule, known.get(index), resumable=earlier is not None)

    waiting = []
    for index in plan.slices:
        before = known.get(index)
        if before and before.image is not None:
            collect(index, before)  # so that an interruption loses none of it
            is_spent = before.reason == "out of epochs" and before.epochs >= settings.max_epochs
            if is_spent or before.distance <= settings.goal:
                continue
        waiting.append(index)
    size = schedule.batch
    batches = iter([waiting[i : i + size] for i in range(0, len(waiting), size)])

    failed = threading.Event()  # not the monitor's `stop`, which says that the user interrupted

    def is_stopped() -> bool:
        return monitor.stop.is_set() or failed.is_set()

    def work(device: Any) -> None:
        is_one_of_many.set(len(schedule.devices) > 1)
        try:
            with jax.default_device(None if device == jax.local_devices()[0] else device):
                for batch in itertools.takewhile(lambda _: not is_stopped(), batches):
                    started = dict(zip(batch, map_on_cores(start, batch), strict=True))
                    for group in _of_one_shape(started):
                        runs = _joined([started.pop(index) for index in group], size)
                        _solve_together(plan, group, runs, monitor, collect, is_stopped)
        except BaseException:
            failed.set()
            raise

    turn = _ALL_DEVICES if schedule.shared_by else contextlib.nullcontext()
    with turn:
        workers = [in_background(partial(work, device)) for device in schedule.devices]
        try:
            for worker in workers:
                result_of(worker)
        except BaseException:
            failed.set()
            wait(workers)
            raise
    return images, results


def _start(
    plan: Plan, index: Index, schedule: Schedule, before: SliceResult | None, resumable: bool
) -> _Slice:
    settings = plan.settings
    with in_host_memory(plan.scan, schedule.shared_by):
        problem = plan.problem(index, crop=schedule.batch == 1)
    # As `jax.random.key`, which would compile two programs.
    words = jax.device_put(np.array([0, settings.seed], np.uint32))
    key = jax.random.wrap_key_data(words, impl="threefry2x32")

    if before is None or before.state is None:
        average = plan.average(index, problem)
        is_rough = average is not None or settings.goal > PLAIN_TOL
        solver, state = adaptive.init(
            _placed(problem, schedule),
            key,
            settings.goal,
            settings.max_epochs,
            x0=average,
            gamma=_GAMMA_FOR_A_ROUGH_IMAGE if is_rough else 1.0,
            resumable=resumable,
            donate=True,
        )
        return _Slice(solver, state, 0)

    problem = _placed(problem, schedule)
    origin = _from_arrays(problem, key, before.state, is_sharded=bool(schedule.shared_by))
    solver, state = adaptive.init(problem, key, settings.goal, **origin)
    earlier_epochs = before.epochs - int(np.array(state.epoch))
    solver = solver.replace(max_epochs=max(settings.max_epochs - earlier_epochs, 0))
    return _Slice(solver, state, earlier_epochs)


def _placed(problem: Problem, schedule: Schedule) -> Problem:
    """On the devices that solve it."""
    if not schedule.shared_by:
        return problem
    try:
        return shard_slabs(problem, schedule.shared_by)
    except InputError:  # it cannot be cut
        return jax.device_put(problem, schedule.shared_by[0])


def as_arrays(state: adaptive.Progress) -> dict[str, Any]:
    """Each is named by its path in the pytree, as "iterate.x"."""
    named = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in named}


def _from_arrays(
    problem: Problem, key: jax.Array, arrays: Mapping[str, Any], is_sharded: bool
) -> dict[str, Any]:
    """For `init`: the whole `state` if the arrays fit today's solver, and else `x0`."""
    _, template = jax.eval_shape(adaptive.init, problem, key)
    expected = as_arrays(template)

    def fits(name: str) -> bool:
        found, like = arrays.get(name), expected[name]
        return found is not None and (found.shape, found.dtype) == (like.shape, like.dtype)

    if not fits("iterate.x"):
        raise InputError(
            "the checkpoint's arrays do not fit this problem; remove it to start again"
        )
    if not all(map(fits, expected)):
        return {"x0": arrays["iterate.x"]}
    state = jax.tree.unflatten(jax.tree.structure(template), [arrays[name] for name in expected])
    if is_sharded:  # each device gets its own part, and no more
        _, fresh = adaptive.init(problem, key)
        state = jax.device_put(state, jax.tree.map(lambda leaf: leaf.sharding, fresh))
    return {"state": state}


def _solve_together(
    plan: Plan,
    group: list[Index],
    runs: _Slice,
    monitor: Monitor,
    report: Report,
    is_stopped: Callable[[], bool],
) -> None:
    is_stacked = runs.state.epoch.ndim > 0
    run_until = _run_side_by_side if is_stacked else adaptive.run

    def row(tree: Any, index: Index) -> Any:
        return _row(tree, group.index(index)) if is_stacked else tree

    problem = runs.solver.problem
    entries = problem.count * math.prod(problem.shape)
    chunk = max(1, min(_CHUNK_ENTRIES // entries, monitor.longest_chunk))
    until = int(np.array(runs.state.epoch).min())
    while True:
        until = (until // chunk + 1) * chunk
        runs = runs._replace(state=run_until(runs.solver, runs.state, until))
        for index in group:
            state, earlier_epochs = row((runs.state, runs.earlier_epochs), index)
            epochs = int(earlier_epochs) + int(np.array(state.epoch))
            distance = float(np.array(state.distance))
            report(index, SliceResult(epochs, distance, state=as_arrays(state)))
        if is_stopped() or adaptive.terminate(runs.solver, runs.state).all():
            break

    def finish(index: Index) -> None:
        report(index, _result(plan, index, row(runs, index), monitor.wants_residuals))

    map_on_cores(finish, group)


def _result(plan: Plan, index: Index, run: _Slice, wants_residuals: bool) -> SliceResult:
    solver, state = run.solver, run.state
    solution = adaptive.postprocess(solver, state)
    # Of the iterate as it is, since `Solution.gap` would add seconds to a first run.
    figures = adaptive.optimality(solver, state) if wants_residuals else {}
    distance = float(solution.distance)
    is_near = distance <= NEAR_ENOUGH
    return SliceResult(
        epochs=int(run.earlier_epochs) + int(solution.epochs),
        distance=distance,
        image=plan.image(solution.x, state.seen),
        state=as_arrays(state),
        devices=len(solution.x.devices()),
        reason="stopped" if solution.reason == "running" else solution.reason,
        fell_back=bool(solution.fell_back),
        misfit=misfit(plan, index, solver.problem, state.iterate) if is_near else math.nan,
        **{name: float(value) for name, value in figures.items()},
    )


def _of_one_shape(runs: dict[Index, _Slice]) -> list[list[Index]]:
    """Only these can be stacked. A spike, for one, gives a slice another operator."""
    groups: dict[Hashable, list[Index]] = {}
    for index, run in runs.items():
        leaves, structure = jax.tree.flatten(run)
        types = tuple((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
        groups.setdefault((structure, types), []).append(index)
    return list(groups.values())


def _joined(runs: list[_Slice], size: int) -> _Slice:
    """A short batch repeats its last slice, and so has the shape that is compiled already."""
    return runs[0] if size == 1 else _stacked(runs + runs[-1:] * (size - len(runs)))


@program
def _stacked(rows: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *rows)


@program
def _row(stack: Any, i: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[i], stack)


@program(donate_argnames="state", runs_long=True)
def _run_side_by_side(solver: adaptive.Solver, state: adaptive.Progress, until: int) -> Any:
    return jax.vmap(adaptive.run, (0, 0, None))(solver, state, until)
