"""python -m experiments.suite.slabs: `solve` on one CPU device, and in slabs on four."""

from collections.abc import Iterator

import jax
import numpy as np

import spdhg_jax as sj
from experiments.benchmark.cases import volume
from experiments.scans import along_spokes, distance, simulated_slice

DEVICES, LAM, REFERENCE_TOL = 4, 0.01, 2e-5


def problems() -> Iterator[tuple[str, sj.Problem]]:
    tv, scan = sj.TotalVariation(LAM), volume((48, 40, 32), 8)
    for lam in (LAM / 10, LAM, 10 * LAM):
        yield f"48×40×32, 8 coils, λ = {lam:g}", sj.mri.sense(*scan, sj.TotalVariation(lam))
    yield "38×32×32, 16 coils", sj.mri.sense(*volume((38, 32, 32), 16), tv)
    yield "10 frames of 70×48", frames(10, (70, 48), tv)
    yield "A stack of stars, 14×24×24", stack_of_stars(14, 24, tv)


def frames(count: int, shape: tuple[int, int], g: sj.Functional) -> sj.Problem:
    """The brain, with a third of the lines, drawn anew for each frame."""
    lines = (sj.mri.random_mask(jax.random.key(t), shape[1:], 1 / 3, 6) for t in range(count))
    scans = [simulated_slice(8, np.broadcast_to(mask, shape), t) for t, mask in enumerate(lines)]
    return sj.mri.sense(np.stack([scan.kspace for scan in scans]), scans[0].maps, g, frames=True)


def stack_of_stars(planes: int, size: int, g: sj.Functional) -> sj.Problem:
    """The brain, fading towards the outer planes, along half as many spokes as it is wide."""
    image = np.hanning(planes + 2)[1:-1, None, None] * sj.mri.brain((size, size))
    maps, angles = sj.mri.birdcage_maps(8, image.shape), np.arange(0, size, 2) * np.pi / size
    kz = np.arange(planes) - planes // 2
    dft = np.exp(-2j * np.pi * np.outer(kz, kz) / planes) / np.sqrt(planes)
    partitions = np.einsum("kz,czyx->ckyx", dft, maps * image)
    kspace, star = along_spokes(partitions.reshape(-1, size, size), angles)
    points = np.concatenate([np.insert(star, 0, k, axis=-1) for k in kz])
    return sj.mri.sense(kspace.reshape(len(maps), *points.shape[:2]), maps, g, trajectory=points)


def main() -> None:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", DEVICES)
    print("| Scan | Epochs on one CPU device | On four | Distance on four |\n|---|---|---|---|")
    for name, problem in problems():
        one, many = (sj.solve(p, jax.random.key(0)) for p in (problem, sj.shard_slabs(problem)))
        reference = sj.solve(problem, jax.random.key(1), REFERENCE_TOL)
        if not (one.converged and many.converged and reference.converged):
            raise RuntimeError(f"a run of {name} did not converge")
        away = distance(many.x, np.asarray(reference.x))
        print(f"| {name} | {one.epochs} | {many.epochs} | {away:.0e} |", flush=True)


if __name__ == "__main__":
    main()
