"""python -m experiments.defaults.calibration DIR: real scans with few calibration lines."""

import argparse
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import spdhg_jax as sj
from experiments.benchmark.bart import coils_last, run_bart, write_cfl
from experiments.defaults.cases import OBJECT
from experiments.scans import coil_images, distance

SCANS = {
    "brain_16": "brain_16/raw_data.mat",
    "brain_2x2": "brain_2x2/full",
    "mprage": "mprage/MPRAGE_multi_channel.mat:kData",
    "pulseq": "pulseq/pulseq_v140_ice_fire.dat",
}
LINES, SAMPLINGS = (4, 6, 8, 12), ("every third", "random fourfold")
NEWTON_STEPS, BART_LINES = 12, (4, 8)  # of `bart nlinv`, which takes longer than all the rest
COLUMNS = ("Ours", "Full scan's maps", "Zero filling", "bart nlinv", "Other checkout")
_THEIRS = """
import pathlib, numpy as np, spdhg_jax as sj
for path in pathlib.Path().glob("*.npy"):
    try:
        np.save(path, sj.reconstruct(np.load(path)).image)
    except sj.InputError:
        path.unlink()
"""


def lines(count: int, central: int, sampling: str) -> np.ndarray:
    """Which of `count` are sampled. The lines beside the central ones are not."""
    offsets = np.arange(count) - count // 2
    depth = np.abs(offsets + 0.5) - central / 2
    if sampling == "every third":
        shift = min(set(range(3)) - set(offsets[(depth > 0) & (depth < 1)] % 3))
        return (depth < 0) | (offsets % 3 == shift)
    outer = np.random.default_rng(central).permutation(np.flatnonzero(depth > 1))
    return (depth < 0) | np.isin(np.arange(count), outer[: count // 4 - central // 2])


def error(image: np.ndarray, truth: np.ndarray) -> float:
    return distance(np.abs(image), truth, truth > OBJECT * truth.max())


def nlinv_error(kspace: np.ndarray, truth: np.ndarray) -> float:
    """With the gain that fits best, since its image has a scale of its own."""
    with tempfile.TemporaryDirectory() as folder:
        write_cfl(Path(folder, "kspace"), coils_last(kspace / np.abs(kspace).max()))
        run_bart(["nlinv", "-i", str(NEWTON_STEPS), "kspace", "image"], folder)
        image = np.abs(np.fromfile(Path(folder, "image.cfl"), np.complex64))
    image, inside = image.reshape(truth.shape, order="F"), truth > OBJECT * truth.max()
    return error(image * (image * truth)[inside].sum() / (image**2)[inside].sum(), truth)


def images_by(checkout: Path, scans: list[np.ndarray]) -> Iterator[np.ndarray | None]:
    """None for a scan that it refuses."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{number}.npy") for number in range(len(scans))]
        for path, kspace in zip(paths, scans, strict=True):
            np.save(path, kspace)
        environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
        subprocess.run([sys.executable, "-c", _THEIRS], cwd=folder, env=environment, check=True)
        yield from (np.load(path) if path.exists() else None for path in paths)


def rows(full: np.ndarray, checkout: Path | None, with_bart: bool) -> Iterator[tuple]:
    """The lines, the sampling, and the error in each of `COLUMNS`."""
    truth, maps = np.linalg.norm(coil_images(full), axis=0), np.asarray(sj.mri.espirit(full))
    cases = list(itertools.product(LINES, SAMPLINGS))
    scans = [full * lines(full.shape[-1], *case) for case in cases]
    others = list(images_by(checkout, scans)) if checkout else [None] * len(scans)
    for case, kspace, other in zip(cases, scans, others, strict=True):
        yield (
            *case,
            error(sj.reconstruct(kspace).image, truth),
            error(sj.reconstruct(sj.io.as_scan(kspace, maps=maps)).image, truth),
            error(np.linalg.norm(coil_images(kspace), axis=0), truth),
            nlinv_error(kspace, truth) if with_bart and case[0] in BART_LINES else np.nan,
            np.nan if other is None else error(other, truth),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder of real scans")
    parser.add_argument("--against", type=Path, help="another checkout, such as a release's")
    parser.add_argument("--no-bart", action="store_true", help="leave out `bart nlinv`")
    options = parser.parse_args()
    with_bart = not options.no_bart and shutil.which("bart") is not None
    print(f"| Scan | Lines | Sampling | {' | '.join(COLUMNS)} |\n{'|---' * (3 + len(COLUMNS))}|")
    table: dict[tuple[int, str], list] = {}
    for name, path in SCANS.items():
        full = np.array(sj.io.read_scan(options.folder / path).kspace, np.complex64)
        for count, sampling, *errors in rows(full, options.against, with_bart):
            table.setdefault((count, sampling), []).append(errors)
            print(f"| {name} | {count} | {sampling} | {_cells(errors)} |", flush=True)
    for (count, sampling), errors in table.items():
        print(f"| geometric mean | {count} | {sampling} | {_cells(_mean(errors))} |")
    ample = np.concatenate([errors for (count, _), errors in table.items() if count >= 8])
    fewest, every = np.array(table[4, "every third"]), np.concatenate(list(table.values()))
    print(f"From 8 lines, over the full scan's maps: {_mean(ample[:, 0] / ample[:, 1]):.2f}")
    print(
        f"4 lines, every third, over zero filling: at most {max(fewest[:, 0] / fewest[:, 2]):.2f}"
    )
    if options.against:
        print(f"Over the other checkout: at most {np.nanmax(every[:, 0] / every[:, 4]):.3f}")


def _mean(values: list | np.ndarray) -> np.ndarray:
    return np.exp(np.mean(np.log(values), axis=0))


def _cells(errors: list | np.ndarray) -> str:
    return " | ".join("–" if np.isnan(value) else f"{value:.3f}" for value in errors)


if __name__ == "__main__":
    main()
