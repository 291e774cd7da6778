"""One `spdhg batch` against one `spdhg recon` for each file, with their programs cached.

python -m experiments.benchmark.batch [--data DIR] [--files 12] [--repeats 5] [--quick]
"""

import argparse
import shutil
import sys
from pathlib import Path

import numpy as np

from experiments import scans
from experiments.benchmark import measure
from experiments.benchmark.cases import brain_slice
from experiments.benchmark.commands import Workplace
from experiments.benchmark.steps import Row


def batch_rows(brain: scans.Slice, repeats: int, count: int = 12) -> list[Row]:
    """Slices that differ in their noise, with calibration and no flags."""
    place, rng = Workplace(), np.random.default_rng(0)
    names = [f"slice{i}.npy" for i in range(count)]
    for name in names:
        noise = 0.003 * rng.standard_normal(brain.kspace.shape, np.float32) * (brain.kspace != 0)
        np.save(place.folder / name, brain.kspace + noise)
    commands = [place.timed(place.recon(name, f"alone-{name}")) for name in names]
    batch = place.timed(
        [sys.executable, "-m", "spdhg_jax", "batch", *names, "--out", "out", "--suffix", ".npy"]
    )

    def afresh() -> float:
        shutil.rmtree(place.folder / "out", ignore_errors=True)
        return batch()

    cold = afresh()
    commands[0]()
    runs = {"commands": lambda: sum(run() for run in commands), "batch": afresh, "again": batch}
    times = measure.interleaved(runs, repeats)
    difference = max(
        scans.distance(np.load(place.folder / "out" / n), np.load(place.folder / f"alone-{n}"))
        for n in names
    )
    return [
        (f"{count} commands", measure.spread(times["commands"], " s")),
        ("One batch", measure.spread(times["batch"], " s")),
        ("The batch over the commands", measure.spread(measure.ratios(times, "batch", "commands"))),
        ("The batch, the first time", f"{cold:.3g} s"),
        ("The batch, when all is done", measure.spread(times["again"], " s")),
        ("The largest distance between their images", f"{difference:.1e}"),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of real scans")
    parser.add_argument("--files", type=int, default=12)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--quick", action="store_true", help="a tiny slice")
    options = parser.parse_args()
    name, brain = brain_slice(options.data, options.quick)
    print(f"| {options.files} files of {name} | Median (range) |\n|---|---|")
    for row in batch_rows(brain, options.repeats, options.files):
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()
