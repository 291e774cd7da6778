"""A warm `solve`, set-up included, in one process for each checkout."""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import spdhg_jax as sj
from experiments import scans
from experiments.benchmark import measure
from experiments.benchmark.cases import Case

_WORKER = """
import sys, time
import jax, numpy as np
import spdhg_jax as sj

assert sj.__file__.startswith(sys.argv[1]), sj.__file__
kspace, maps = np.load(sys.argv[2]).values()
for _ in sys.stdin:
    began = time.perf_counter()
    for seed in range(4):  # the epochs differ from key to key
        problem = sj.mri.sense(kspace, maps, sj.TotalVariation(0.01))
        x = np.asarray(sj.solve(problem, jax.random.key(seed)).x)
    seconds = (time.perf_counter() - began) / 4
    np.save(sys.argv[3], x)
    print(seconds, flush=True)
"""


def slices(data: Path | None) -> dict[str, Callable[[], scans.Slice]]:
    def loops(rings: int, mask: np.ndarray | jax.Array) -> scans.Slice:
        return scans.simulated_slice(32, mask, loops=True, rings=rings)

    found: dict[str, Callable[[], scans.Slice]] = {
        "160×144, 32 loops in 4 rings, every fourth line": lambda: loops(
            4, sj.mri.line_mask((160, 144), 4, 16)
        ),
        "256×208, 32 loops in 2 rings, every third line": lambda: loops(
            2, sj.mri.line_mask((256, 208), 3, 24)
        ),
        "192×192, 32 loops in a ring, a random fifth": lambda: loops(
            1, sj.mri.random_mask(jax.random.key(0), (192, 192), 0.2, 24)
        ),
    }
    if data is not None:
        found["brain_poisson"] = lambda: scans.real_slice(data, "brain_poisson")
    return found


def compare(
    scan: scans.Slice, checkouts: dict[str, Path], repeats: int
) -> tuple[measure.Times, dict[str, float]]:
    """Each checkout's seconds, and its distance from the minimiser."""
    environment = os.environ | {"PJRT_NPROC": "1", "OPENBLAS_NUM_THREADS": "1"}

    def seconds(worker: subprocess.Popen) -> float:
        assert worker.stdin and worker.stdout
        print(file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as workers:
        np.savez(path := Path(folder, "scan.npz"), *scan)
        runs = {}
        for who, checkout in checkouts.items():
            command = [sys.executable, "-c", _WORKER, checkout, path, Path(folder, who)]
            pipes: dict = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            worker = subprocess.Popen(
                list(map(str, command)), cwd=checkout, env=environment, **pipes
            )
            runs[who] = functools.partial(seconds, workers.enter_context(worker))
            runs[who]()
        times = measure.interleaved(runs, repeats)
        images = {who: np.load(Path(folder, f"{who}.npy")) for who in checkouts}
    case = Case("a slice", *scan, "tv")
    return times, {k: scans.distance(x, case.minimiser(), case.support) for k, x in images.items()}
