"""Whole commands, from file to file: one slice, a stack, and a large volume."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from experiments import scans
from experiments.benchmark import measure
from experiments.benchmark.bart import Bart, coils_last, run_bart, write_cfl
from experiments.benchmark.cases import Case, volume
from experiments.benchmark.steps import Row

_MODEL = ["--reg", "tv", "--lam", "0.01", "--scale", "1"]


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
    np.save(place.folder / "maps.npy", brain.maps)
    runs = {
        "given": place.timed(place.recon("kspace.npy", "out.npy", "--maps", "maps.npy", *_MODEL)),
        "estimated": place.timed(place.recon("kspace.npy", "out.npy")),
        "import": place.timed([sys.executable, "-c", "import jax"]),
    }
    cold = runs["given"]()
    runs["estimated"]()
    times = measure.interleaved(runs, repeats)

    def beyond(name: str) -> str:
        return measure.spread(np.subtract(times[name], times["import"]).tolist(), " s")

    return [
        ("A bare `import jax`", measure.spread(times["import"], " s")),
        ("One slice with maps, the first time", f"{cold:.3g} s"),
        ("One slice with maps, again, beyond `import jax`", beyond("given")),
        ("One slice with calibration, again, beyond `import jax`", beyond("estimated")),
    ]


def stack_rows(brain: scans.Slice, repeats: int, count: int = 32) -> list[Row]:
    place = Workplace()
    commands = {str(n): place.save_stack(brain.kspace, n) for n in (8, count, 80)}
    runs = {name: place.timed(command) for name, command in commands.items()}
    runs["8"]()
    peaks = {name: measure.peak_megabytes(commands[name], **place.options) for name in ("8", "80")}
    if shutil.which("bart"):
        runs["bart"] = _bart_stack(place.folder, np.load(place.folder / f"stack{count}.npy"))
    times = measure.interleaved(runs, repeats)
    growth = (peaks["80"] - peaks["8"]) / (72 * brain.kspace.nbytes / 1e6)
    rows = [
        (f"{count} slices with calibration", measure.spread(times[str(count)], " s")),
        ("80 slices over 8: time", measure.spread(measure.ratios(times, "80", "8"))),
        ("80 slices over 8: added memory over added input", f"{growth:.2f}×"),
    ]
    if "bart" in times:
        ratio = measure.spread(measure.ratios(times, "bart", str(count)))
        rows.insert(1, (f"Tuned `ecalib` and `pics` over ours, {count} slices", ratio))
    return rows


def _bart_stack(folder: Path, stack: np.ndarray) -> Callable[[], float]:
    """One single-threaded process a core, on files that are split into slices already."""
    for i, kspace in enumerate(stack):
        write_cfl(folder / f"k{i}", coils_last(kspace))
    run_bart(["ecalib", "-m1", "k0", "m0"], folder)
    maps = np.fromfile(folder / "m0.cfl", np.complex64).reshape(stack.shape[1], *stack.shape[:1:-1])
    bart = Bart(Case("a slice of the stack", stack[0], maps.transpose(0, 2, 1), "tv"))
    entry = bart.tune(patience=60)
    assert entry is not None, "BART did not reach the goal on a slice of the stack"
    print(f"  {bart.name}: {entry.setting}", flush=True)
    pics = bart.arguments(**entry.setting)[:-3]

    def one_slice(i: int) -> None:
        run_bart(["ecalib", "-m1", f"k{i}", f"m{i}"], folder)
        run_bart([*pics, f"k{i}", f"m{i}", f"x{i}"], folder)

    def all_slices() -> None:
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(one_slice, range(len(stack))))

    return measure.timed(all_slices)


def volume_rows() -> list[Row]:
    """One run of each, since they take minutes. BART's flags are searched on a small volume."""
    place, kspace = Workplace(), volume((160, 160, 96), 16, 0.2).kspace
    np.save(place.folder / "volume.npy", kspace)
    command = place.recon("volume.npy", "out.npy", *_MODEL)
    first, peaks = place.timed(command)(), []
    again = measure.timed(lambda: peaks.append(measure.peak_megabytes(command, **place.options)))()
    name = "160×160×96 with 16 loop coils and calibration: the first time, and again"
    rows = [
        (name, f"{first:.0f} s, {again:.0f} s"),
        ("Its peak memory over its dense k-space", f"{peaks[0] * 1e6 / kspace.nbytes:.2f}×"),
    ]
    if not shutil.which("bart"):
        return rows
    small = Bart(Case("a small volume", *volume((16, 40, 32), 16, 0.3), "tv"))
    entry = small.tune(patience=30)
    assert entry is not None, "BART did not reach the goal on a small volume"
    write_cfl(place.folder / "kspace", coils_last(kspace))
    steps = ["ecalib", "-m1", "kspace", "maps"], small.arguments(**entry.setting)
    theirs = sum(run_bart(step, place.folder, threads=2) for step in steps)
    return [
        *rows,
        ("`ecalib` and `pics` as tuned on a small volume, over ours", f"{theirs / again:.3g}×"),
    ]
