"""python -m experiments.defaults.wavelets DIR: `--reg wavelet` beside BART's l1-wavelet.

Real brains keep a quarter of their lines, at random beyond the central 8%. BART has its best weight
on a grid of two points an octave, and the better of `ecalib`'s maps and those of `mri.espirit`.
"""

import argparse
import itertools
import tempfile
from pathlib import Path

import numpy as np

import spdhg_jax as sj
from experiments.benchmark.bart import coils_last, run_bart, write_cfl
from experiments.defaults.calibration import SCANS, error
from experiments.defaults.cases import OBJECT
from experiments.scans import coil_images

BRAINS = ("brain_16", "brain_2x2", "mprage")
WEIGHTS, ITERATIONS = 0.001 * 2 ** np.arange(-1, 5, 0.5), 100


def random_lines(count: int, seed: int = 0) -> np.ndarray:
    central = round(0.08 * count)
    is_central = np.abs(np.arange(count) - count // 2 + 0.25) < central / 2
    chance = (count / 4 - central) / (count - central)
    return is_central | (np.random.default_rng(seed).random(count) < chance)


def bart_error(kspace: np.ndarray, truth: np.ndarray) -> float:
    """With the gain that fits best, since its image has a scale of its own."""
    errors, inside = [], truth > OBJECT * truth.max()
    with tempfile.TemporaryDirectory() as folder:
        write_cfl(Path(folder, "kspace"), coils_last(kspace))
        write_cfl(Path(folder, "ours"), coils_last(np.asarray(sj.mri.espirit(kspace))))
        run_bart(["ecalib", "-m1", "kspace", "theirs"], folder)
        for weight, maps in itertools.product(WEIGHTS, ("ours", "theirs")):
            options = ["-S", "-l1", f"-r{weight}", f"-i{ITERATIONS}"]
            run_bart(["pics", *options, "kspace", maps, "image"], folder)
            image = np.abs(np.fromfile(Path(folder, "image.cfl"), np.complex64))
            image = image.reshape(truth.shape, order="F").astype(float)
            gain = (image * truth)[inside].sum() / (image**2)[inside].sum()
            errors.append(error(gain * image, truth))
    return min(errors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder of real scans")
    folder = parser.parse_args().folder
    print("| Scan | `--reg wavelet` | BART's best | Ratio |\n|---|---|---|---|")
    for name in BRAINS:
        full = np.array(sj.io.read_scan(folder / SCANS[name]).kspace, np.complex64)
        truth = np.linalg.norm(coil_images(full), axis=0)
        kspace = full * random_lines(full.shape[-1])
        ours = error(sj.reconstruct(kspace, reg="wavelet").image, truth)
        theirs = bart_error(kspace, truth)
        print(f"| {name} | {ours:.3f} | {theirs:.3f} | {ours / theirs:.2f} |", flush=True)


if __name__ == "__main__":
    main()
