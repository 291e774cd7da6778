"""Large scans from file to file, with calibration on both sides: `spdhg recon` beside BART."""

import functools
import json
import shutil
import statistics
import subprocess
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from experiments.benchmark import measure
from experiments.benchmark.bart import Bart, coils_last, run_bart, write_cfl
from experiments.benchmark.cases import Case
from experiments.benchmark.commands import Workplace
from experiments.benchmark.raw_scans import RawScan, kinds
from experiments.benchmark.steps import Row

GOAL, LAM = 1e-2, 0.01
_CALIBRATING, _SOLVING = 60, 10  # seconds, after which BART's time is given as a bound
_LONG_RUN = 30  # seconds; a longer run is timed once
_CENTRE = 24  # the side of the grid on which BART calibrates a scan with a trajectory
_FLAGS: dict = {"u": 0.05, "C": 3}  # its best on the brain slice and on the golden-angle series


def file_rows(data: Path | None, repeats: int) -> list[Row]:
    found = kinds(data)
    spiral = "real spiral" if data else "simulated spiral"
    rows = []
    for kind, number in ((spiral, 0), ("volume", 1), ("3D radial", 0), ("knee stack", 0)):
        name, make = list(found[kind].items())[number]
        print(f"  {kind}", flush=True)
        rows.append((f"{kind.capitalize().replace('3d', '3D')}, {name}", _race(make(), repeats)))
        print(f"    {rows[-1][1]}", flush=True)
    return rows


def _race(scan: RawScan, repeats: int) -> str:
    place = Workplace()
    arguments = scan.saved(place.folder)
    report = place.folder / "report.json"
    equal = place.recon(*arguments, "--lam", str(LAM), "--tol", str(GOAL), "--plain")
    first = place.timed(place.recon(*arguments))()
    if place.timed([*equal, "--report", str(report)])() > _LONG_RUN:
        repeats = 1
    peaks: list[float] = []

    def by_default() -> None:
        peaks.append(measure.peak_megabytes(place.recon(*arguments), **place.options))

    runs = {"default": measure.timed(by_default), "equal": place.timed(equal)}
    ours = {k: statistics.median(v) for k, v in measure.interleaved(runs, repeats).items()}
    cells = [f"{first:.3g} s", f"{ours['default']:.3g} s", f"{max(peaks):.0f}"]
    cells.append(f"{ours['equal']:.3g} s")
    if not shutil.which("bart"):
        return " | ".join([*cells, "", ""])
    scale = json.loads(report.read_text())["scale"]
    seconds = _bart_at_least(scan._replace(kspace=scan.kspace / scale), place.folder)
    return " | ".join([*cells, f"over {seconds:.3g} s", f"over {seconds / ours['equal']:.2g}×"])


def _bart_at_least(scan: RawScan, folder: Path) -> float:
    """The time of `ecalib`, and of the longest `pics` that ends short of the goal on its maps."""
    is_stack = scan.axes.startswith("slice")
    slices = scan.kspace if is_stack else [scan.kspace]
    threads = 1 if is_stack else 2

    def in_all(command: Callable[[int], object]) -> float:
        """One process a core, on files that are split into slices already."""
        with ThreadPoolExecutor(2) as pool:
            return measure.timed(lambda: list(pool.map(command, range(len(slices)))))()

    chains = [_calibration(scan, kspace, i, folder) for i, kspace in enumerate(slices)]
    try:
        run = functools.partial(run_bart, folder=folder, threads=threads, timeout=_CALIBRATING)
        calibrating = in_all(lambda i: [run(step) for step in chains[i]])
    except subprocess.TimeoutExpired:
        return _CALIBRATING
    shape = scan.shape or slices[0].shape[1:]
    maps = np.fromfile(folder / "maps0.cfl", np.complex64).reshape(-1, *shape[::-1]).T
    maps = np.ascontiguousarray(np.moveaxis(maps, -1, 0))
    bart = Bart(Case("a scan", slices[0], maps, "tv", LAM, GOAL, scan.trajectory))
    # On a 3D trajectory, even the goal takes minutes, and the minimiser is far beyond it.
    is_3d_trajectory = scan.trajectory is not None and len(shape) == 3
    attempt = bart.run_without_minimiser if is_3d_trajectory else bart.whole_run
    iterations, solving, more = 0, 0.0, 2
    while solving < _SOLVING and (trial := attempt(more, threads=2, **_FLAGS))[1] > GOAL:
        iterations, solving, more = more, trial[0], 2 * more
    if is_stack:
        pics = bart.arguments(iterations, **_FLAGS)[:-3]
        solving = in_all(lambda i: run([*pics, f"kspace{i}", f"maps{i}", f"image{i}"]))
    print(f"    calibrating {calibrating:.1f} s; {iterations} iterations {solving:.1f} s")
    return calibrating + solving


def _calibration(scan: RawScan, kspace: np.ndarray, i: int, folder: Path) -> list[list[str]]:
    """Writes the inputs, and returns the commands. BART is handed a trajectory's centre alone."""
    ecalib = ["ecalib", "-m1", f"kspace{i}", f"maps{i}"]
    if scan.trajectory is None or scan.shape is None:
        write_cfl(folder / f"kspace{i}", coils_last(kspace))
        return [ecalib]
    near, rank = np.abs(scan.trajectory).max(-1) < _CENTRE / 2, len(scan.shape)
    write_cfl(folder / "points", np.pad(scan.trajectory[near].T, ((0, 3 - rank), (0, 0))))
    write_cfl(folder / "samples", kspace[:, near].T[None, :, None])
    grid = ":".join(map(str, [_CENTRE] * rank + [1] * (3 - rank)))
    sizes = [str(number) for pair in enumerate(scan.shape) for number in pair]
    return [
        ["nufft", "-i", "-t", "-d", grid, "points", "samples", "blurred"],
        ["fft", "-u", str(2**rank - 1), "blurred", "centre"],
        ["resize", "-c", *sizes, "centre", f"kspace{i}"],
        ecalib,
    ]
