"""Whole commands, from file to file: one slice, and a stack."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from experiments import scans
from experiments.benchmark import measure
from experiments.benchmark.steps import Row

_MODEL = ["--reg", "tv", "--lam", "0.01", "--scale", "1", "--plain"]


class Workplace:
    """A folder in which commands run with a compilation cache of their own."""

    def __init__(self) -> None:
        self._temporary = tempfile.TemporaryDirectory()
        self.folder = Path(self._temporary.name)
        inherited = {
            k: v
            for k, v in os.environ.items()
            if not k.startswith(("PJRT", "OPENBLAS", "JAX_COMP", "PYTHONDONTWRITE"))
        }
        self.options: dict = {
            "cwd": self.folder,
            "env": inherited | {"XDG_CACHE_HOME": str(self.folder / "cache")},
        }

    def recon(self, *arguments: str) -> list[str]:
        return [sys.executable, "-m", "spdhg_jax", "recon", *arguments]

    def timed(self, command: list[str]) -> Callable[[], float]:
        return measure.timed(
            lambda: subprocess.run(command, check=True, capture_output=True, **self.options)
        )

    def save_stack(self, kspace: np.ndarray, count: int) -> list[str]:
        """Slices that differ in their noise. Returns the command that reconstructs them."""
        rng, name = np.random.default_rng(0), f"stack{count}.npy"
        stack = np.repeat(kspace[None], count, 0)
        stack.real += 0.003 * rng.standard_normal(stack.shape, np.float32) * (kspace != 0)
        np.save(self.folder / name, stack)
        return self.recon(name, "out.npy", "--axes", "slice,coil,y,x", *_MODEL)


def slice_rows(brain: scans.Slice, repeats: int) -> list[Row]:
    place = Workplace()
    np.save(place.folder / "kspace.npy", brain.kspace)

    def first_time() -> float:
        shutil.rmtree(place.folder / "cache", ignore_errors=True)
        return runs["again"]()

    runs = {
        "first": first_time,
        "again": place.timed(place.recon("kspace.npy", "out.npy")),
        "import": place.timed([sys.executable, "-c", "import jax"]),
    }
    times = measure.interleaved(runs, repeats)

    def beyond(name: str) -> str:
        return measure.spread(np.subtract(times[name], times["import"]).tolist(), " s")

    return [
        ("A bare `import jax`", measure.spread(times["import"], " s")),
        ("One slice with calibration and an empty cache, beyond `import jax`", beyond("first")),
        ("The same again", beyond("again")),
    ]


def stack_rows(brain: scans.Slice, repeats: int) -> list[Row]:
    place = Workplace()
    commands = {str(n): place.save_stack(brain.kspace, n) for n in (8, 80)}
    runs = {name: place.timed(command) for name, command in commands.items()}
    runs["8"]()
    peaks = {name: measure.peak_megabytes(commands[name], **place.options) for name in commands}
    times = measure.interleaved(runs, repeats)
    growth = (peaks["80"] - peaks["8"]) / (72 * brain.kspace.nbytes / 1e6)
    return [
        ("80 slices with calibration", measure.spread(times["80"], " s")),
        ("80 slices over 8: time", measure.spread(measure.ratios(times, "80", "8"))),
        ("80 slices over 8: added memory over added input", f"{growth:.2f}×"),
    ]
