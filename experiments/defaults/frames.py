"""python -m experiments.defaults.frames DIR: series solved together, and frame by frame."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.io

import spdhg_jax as sj
from experiments.scans import coil_images, distance

COILS, NOISE = 8, 0.005
# The head is brighter than this in the first echo. The gel around it keeps more than half of its
# signal to the last echo, and has next to no rate to compare.
HEAD, GEL = 0.15, 0.5


def cine(folder: Path) -> np.ndarray:
    """`(25, 192, 156)`, with a peak of 1."""
    frames = np.moveaxis(scipy.io.loadmat(folder / "cine/data25.mat")["data"], -1, 0)
    return (frames / frames.max()).astype(np.complex64)


def echoes(folder: Path) -> np.ndarray:
    """`(15, 256, 256)`, with a peak of 1."""
    stored = scipy.io.loadmat(folder / "multi_echo/Fid_rat_4month_mge.mat")
    parts = next(value for name, value in stored.items() if not name.startswith("_"))
    images = coil_images((parts.reshape(256, 15, 256, 2) @ [1, 1j]).transpose(1, 2, 0))
    return (images / np.abs(images).max()).astype(np.complex64)


def acquire(
    series: np.ndarray,
    lines: int,
    centre: int,
    noise: float = NOISE,
    maps: np.ndarray | None = None,
) -> np.ndarray:
    """`(frame, coil, y, x)`: the `centre` lines in each frame, and others that are drawn anew."""
    rng, (_, height, width) = np.random.default_rng(0), series.shape
    offsets = np.abs(np.arange(width) - width // 2 + 0.25)
    odds = np.where(offsets < centre / 2, 1e9, 1 / (1 + (8 * offsets / width) ** 2))
    maps = sj.mri.birdcage_maps(COILS, (height, width)) if maps is None else maps
    kspace = np.zeros((len(series), *maps.shape), np.complex64)
    for frame, image in zip(kspace, series, strict=True):
        chosen = rng.choice(width, lines, replace=False, p=odds / odds.sum())
        draws = rng.normal(0, noise / np.sqrt(2), (len(maps), height, lines, 2)) @ [1, 1j]
        frame[..., chosen] = coil_images((maps * image).conj()).conj()[..., chosen] + draws
    return kspace


def cases(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    heart, head = cine(folder), echoes(folder)
    yield "cine, 20 of 156 lines", heart, acquire(heart, 20, 4)
    yield "the same, noise 0.05", heart, acquire(heart, 20, 4, 0.05)
    yield "15 echoes, 64 of 256 lines", head, acquire(head, 64, 16)


def decay_error(images: np.ndarray, truth: np.ndarray) -> float:
    """The median relative error of the rates, fitted to the logarithm with the signal as weight."""
    inside = (np.abs(truth[0]) > HEAD) & (np.abs(truth[-1]) < GEL * np.abs(truth[0]))
    weights, times = np.abs(truth[:, inside]) ** 2, np.arange(len(truth))[:, None]
    times = times - np.average(times + 0 * weights, 0, weights)

    def rates(series: np.ndarray) -> np.ndarray:
        return np.sum(weights * times * np.log(np.abs(series[:, inside]) + 1e-6), 0)

    return float(np.median(np.abs(rates(images) / rates(truth) - 1)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder of real scans")
    print("| Series | Model | λ | Epochs | Error | Error of the decay rates |\n" + "|---" * 6 + "|")
    for name, truth, kspace in cases(parser.parse_args().folder):
        for reg in (None, "tv"):
            result = sj.reconstruct(sj.io.as_scan(kspace, axes="frame,coil,y,x"), reg=reg)
            error = distance(np.abs(result.image), np.abs(truth))
            decay = f"{decay_error(result.image, truth):.1%}" if "echoes" in name else ""
            lams = ", ".join(f"{lam:g}" for lam in result.lam)
            print(
                f"| {name} | {result.reg} | {lams} | {result.epochs} | {error:.3f} | {decay} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
