"""python -m experiments.defaults DIR: the error of each regulariser on fully sampled scans."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import spdhg_jax as sj
from experiments.scans import coil_images, distance

FACTORS = {
    "tv": (0.25, 0.5, 0.7, 1.4, 2),
    "wavelet": (0.5, 2),
    "tv+wavelet": (0.5, 2),
    "l2": (0.3, 3),
}


def cases(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """A name, fully sampled k-space, and a mask."""
    brain = sj.io.read_scan(folder / "brain_2x2/full").kspace
    mprage_file = folder / "mprage/MPRAGE_multi_channel.mat"
    mprage = sj.io.read_scan(f"{mprage_file}:kData").kspace
    yield "brain_2x2, 2×2", brain, sj.io.read_scan(folder / "brain_2x2/und2x2").kspace[0] != 0
    for name in ("kMaskRandACS7", "kMaskPFACS7"):
        masked = sj.io.read_scan(f"{mprage_file}:kData", mask=f"{mprage_file}:{name}")
        yield f"mprage, {name}", mprage, np.asarray(masked.mask)
    for name, full in (("brain_2x2", brain), ("mprage", mprage)):
        grid = full.shape[1:]
        yield f"{name}, every third line", full, sj.mri.line_mask(grid, 3, 24)
        at_random = sj.mri.random_mask(jax.random.key(0), grid, 0.2, 24)
        yield f"{name}, 20% at random", full, np.asarray(at_random)


def errors(full: np.ndarray, mask: np.ndarray, reg: str) -> tuple[float, float]:
    """The error at the default λ, and the least over its multiples."""
    truth = np.linalg.norm(coil_images(full), axis=0)
    scan = sj.io.as_scan(full * mask, maps=np.asarray(sj.mri.espirit(full * mask)))

    def error(result: sj.Reconstruction) -> float:
        return distance(np.abs(result.image), truth, truth > 0.1 * truth.max())

    default = sj.reconstruct(scan, reg=reg)
    others = (sj.reconstruct(scan, reg=reg, lam=[f * w for w in default.lam]) for f in FACTORS[reg])
    return error(default), min(error(default), *map(error, others))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder of real scans")
    folder = parser.parse_args().folder
    print(f"| Scan and mask | {' | '.join(FACTORS)} |\n{'|---' * (len(FACTORS) + 1)}|")
    for name, full, mask in cases(folder):
        cells = ("{:.4f} ({:.4f})".format(*errors(full, mask, reg)) for reg in FACTORS)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
