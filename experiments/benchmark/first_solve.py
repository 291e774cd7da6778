"""What a new process spends on its first `solve`, and on a warm one; beside another checkout's."""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import spdhg_jax as sj
from experiments import scans
from experiments.benchmark import measure
from experiments.benchmark.steps import Row

_SCRIPT = """
import sys, time
import jax, numpy as np
import spdhg_jax as sj

assert sj.__file__.startswith(sys.argv[1]), sj.__file__
rng, key = np.random.default_rng(0), jax.random.key(0)
A = rng.standard_normal((120, 40), np.float32)
b = A[:, :5].sum(1) + 0.1 * rng.standard_normal(120, np.float32)
maps = np.asarray(sj.mri.birdcage_maps(4, (32, 32)))
mask = sj.mri.line_mask((32, 32), 2, 8)
kspace = np.asarray(sj.mri.simulate(key, sj.mri.brain((32, 32)), maps, mask))
problem, solve = {problem}, {solve}
for _ in range({before}):
    solve(problem, key).block_until_ready()
seconds = []
for _ in range({count}):
    began = time.process_time()
    solve(problem, key).block_until_ready()
    seconds.append(time.process_time() - began)
print(np.median(seconds))
"""
_SMALL = {
    "a LASSO of 40 unknowns": "sj.Problem(sj.split_rows(A, sj.SquaredError(b), 6), sj.L1(5.0))",
    "an SVM": "sj.Problem(sj.split_rows(A, sj.Hinge(np.sign(b)), 6), sj.SquaredNorm(1.0))",
    "32×32 MRI with TV": "sj.mri.sense(kspace, maps, sj.TotalVariation(0.01))",
}
_PLAIN = "lambda problem, key: sj.solve(problem, key).x"


def first_solve_rows(brain: scans.Slice, repeats: int, against: Path | None) -> list[Row]:
    """In processor time, which counts all of the compiler's threads."""
    ours = Path(sj.__file__).parents[1]
    checkouts = {"ours": ours} | ({"theirs": against.resolve()} if against else {})

    def row(name: str, problem: str, solve: str, before: int = 0, count: int = 1) -> Row:
        script = _SCRIPT.format(problem=problem, solve=solve, before=before, count=count)
        runs = {who: functools.partial(_seconds, script, at) for who, at in checkouts.items()}
        times = measure.interleaved(runs, repeats)
        figure = measure.spread(times["ours"], " s")
        if against:
            ratio = measure.spread(measure.ratios(times, "ours", "theirs"))
            figure += f"; over the other checkout's, {ratio}"
        return f"{name}, processor time", figure

    rows = [
        row(f"The first `solve` of {name}{how}", problem, solve)
        for name, problem in _SMALL.items()
        for how, solve in (("", _PLAIN), (", under `jit`", f"jax.jit({_PLAIN})"))
    ]
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "brain.npz"), *brain)
        problem = f"sj.mri.sense(*np.load({str(path)!r}).values(), sj.TotalVariation(0.01))"
        return [*rows, row("A warm `solve` of the brain slice with TV", problem, _PLAIN, 3, 40)]


def _seconds(script: str, checkout: Path) -> float:
    """Python imports from its working folder first, and there is no compilation cache."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-c", script, str(checkout)]
    return float(subprocess.check_output(command, cwd=checkout, env=environment))
