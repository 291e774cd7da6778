"""Measures one case. Each result is printed at once, as a line of JSON."""

import functools
import json
import resource
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import spdhg_jax as sj
from experiments.accelerators.counts import Program
from experiments.benchmark import measure
from experiments.benchmark.accelerator.cases import Case, make_case
from experiments.benchmark.accelerator.peers import Peer, distance, peers_of, tuned
from experiments.benchmark.accelerator.sizes import SHAPES, SIZES

_REPEATS = 3
_REFERENCE = 1 / 20  # of the goal
_LEAST_SEARCH = 2.0  # seconds for a peer, even if the case is late
_THUMBNAIL = 256  # pixels a side, at most

Solver = Callable[[float, int], tuple[Array, Array, Array]]
"""From `tol` and a seed to x, the epochs, and whether the run converged."""


def main(name: str, size: str | None, data: str | None, deadline: float) -> None:
    device = jax.devices()[0]
    size = size or ("medium" if device.platform == "cpu" else "large")
    case = make_case(name, SHAPES[name][SIZES.index(size)], Path(data) if data else None)
    _report(description=case.description, goal=case.goal, device=device.device_kind)
    jax.block_until_ready(case.arrays)
    jax.clear_caches()

    solve = _solver(case)
    first, again = (measure.timed(lambda: solve(case.goal, 0))() for _ in range(2))
    _report(compiling=first - again, megabytes=_peak_bytes(device) / 1e6)
    minimiser, _, converged = solve(_REFERENCE * case.goal, 99)
    if not converged.all():
        raise RuntimeError("the reference run did not converge")
    _report(picture=_thumbnail(minimiser))
    ours = _to_the_goal(case, solve, minimiser)
    _report(step=_step(case, device))

    peers = peers_of(case, device.platform)
    _report(peers={name: {"absent": why} for name, why in peers.items() if isinstance(why, str)})
    makers = {name: make for name, make in peers.items() if not isinstance(make, str)}
    for done, (name, make) in enumerate(makers.items()):
        seconds = (deadline - time.time()) / (len(makers) - done)
        _report(peers={name: _beside(ours, make(), case, minimiser, seconds)})


def _report(**results: Any) -> None:
    print(json.dumps(results), flush=True)


def _solver(case: Case) -> Solver:
    """All that a new problem costs, once its arrays are on the device."""

    def solve(tol: Any, key: Array, *arrays: Any) -> tuple[Array, Array, Array]:
        solution = sj.solve(case.build(*arrays), key, tol, 5000)
        return solution.x, solution.epochs, solution.converged

    if case.is_batch:
        solve = jax.jit(jax.vmap(solve, (None, None, 0, 0)))
    return lambda tol, seed: jax.block_until_ready(solve(tol, jax.random.key(seed), *case.arrays))


def _peak_bytes(device: Any) -> int:
    if device.platform != "cpu":
        return device.memory_stats()["peak_bytes_in_use"]
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _thumbnail(x: Array) -> list[list[int]]:
    image = np.abs(x[len(x) // 2] if x.ndim > 2 else x)
    spacing = -(-max(image.shape) // _THUMBNAIL)
    return (255 * image / image.max())[::spacing, ::spacing].astype(int).tolist()


def _to_the_goal(case: Case, solve: Solver, minimiser: Array) -> Callable[[], float]:
    """The timed run. Its `tol` is the goal, and is lowered only if that run stops short."""
    for share in (1, 0.7, 0.5, 0.35, 0.25):
        x, epochs, _ = solve(share * case.goal, 0)
        if (found := distance(x, minimiser, case.support)) <= case.goal:
            run = measure.timed(functools.partial(solve, share * case.goal, 0))
            seconds = [run() for _ in range(_REPEATS)]
            _report(tol=share * case.goal, epochs=int(epochs.max()), seconds=seconds)
            return run
    raise RuntimeError(f"solve stopped {found:.1e} from the minimiser, with a quarter of the goal")


def _step(case: Case, device: Any) -> dict[str, float]:
    """The seconds of one step; the bytes that it moves; and the device's bandwidth."""

    def prepare(*arrays: Any) -> tuple[sj.Problem, sj.Steps, sj.State]:
        problem = case.build(*arrays)
        return problem, sj.step_sizes(problem), sj.init(problem)

    def epochs(problem: sj.Problem, steps: sj.Steps, state: sj.State) -> sj.State:
        blocks = jnp.arange(count) % problem.count
        return lax.scan(lambda s, i: (sj.step(problem, steps, s, i), None), state, blocks)[0]

    problem, steps, state = (jax.jit(jax.vmap(prepare)) if case.is_batch else prepare)(*case.arrays)
    count, least = 4 * problem.count, _least_bytes(problem, state, case.is_batch)
    run = jax.jit(jax.vmap(epochs) if case.is_batch else epochs, donate_argnums=2)
    compiled = run.lower(problem, steps, state).compile()
    seconds = _in_place_seconds(functools.partial(compiled, problem, steps), state) / count
    counted = Program(compiled.as_text() or "").step(least)
    assert counted is not None
    return {
        "seconds": seconds,
        "kernels_bytes": counted.bytes,
        "least_bytes": least,
        "bandwidth": _bandwidth(device),
    }


def _least_bytes(problem: sj.Problem, state: sj.State, is_batch: bool) -> int:
    """Each array that a step uses, read once; and each that it changes, written once."""

    def size(tree: Any) -> int:
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))

    def first_block(problem: sj.Problem) -> Any:
        return problem.blocks[0][0]

    block = jax.eval_shape(jax.vmap(first_block) if is_batch else first_block, problem)
    changed = size((state.x, state.z, state.z_bar, state.prox_state))
    return size(block) + 2 * (changed + size(state.y) // problem.count)


def _bandwidth(device: Any) -> float:
    """Bytes read and written in a second, on an array far larger than any cache."""
    array = jnp.ones(2**26 if device.platform == "cpu" else 2**28, jnp.float32)
    moved, passes = 2 * array.nbytes, 4

    @jax.jit(donate_argnums=0)
    def update(array: Array) -> Array:
        return 0.5 * array + 1

    def several(array: Array) -> Array:
        for _ in range(passes):
            array = update(array)
        return array

    return passes * moved / _in_place_seconds(several, array)


def _in_place_seconds(update: Callable[[Any], Any], state: Any) -> float:
    seconds = []
    for _ in range(1 + _REPEATS):
        began = time.perf_counter()
        state = jax.block_until_ready(update(state))
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds[1:])


def _beside(
    ours: Callable[[], float], peer: Peer, case: Case, minimiser: Array, seconds: float
) -> dict[str, Any]:
    """The peer at its best, timed in turn with `solve`. Its search gets a third of the time."""
    peer.seconds(peer.stride, **peer.first_setting)  # compiles
    best = tuned(peer, case, minimiser, time.time() + max(seconds / 3, _LEAST_SEARCH))
    found = best._asdict() | {"has_reached": best.distance <= case.goal}
    theirs = functools.partial(peer.seconds, best.iterations, **best.setting)
    repeats = _REPEATS if found["has_reached"] else 1
    times = measure.interleaved({"ours": ours, "theirs": theirs}, repeats)
    return found | {"seconds": times["theirs"], "ratios": measure.ratios(times, "theirs", "ours")}


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
