"""Sparse-view CT. TGV keeps the ramps that total variation turns into stairs.

Run it with `python -m experiments.examples.ct`.
"""

import jax
import numpy as np
from jax import Array

import spdhg_jax as sj

SIZE, VIEWS, SUBSETS = 250, 40, 10
NOISE = 1.0
WEIGHT = 30.0


def make_truth(size: int) -> np.ndarray:
    """A disc that brightens downwards, with a dome and a hole in it."""
    y, x = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    dome = 1 - ((x + 0.25) ** 2 + (y + 0.15) ** 2) / 0.3
    image = np.where(dome > 0.5, dome, 0.45 + 0.35 * y)
    image[(np.hypot(x, y) > 0.9) | (np.hypot(x - 0.35, y - 0.35) < 0.18)] = 0
    return image.astype(np.float32)


def make_data(size: int, views: int) -> tuple[sj.ParallelBeam, np.ndarray]:
    """The projector, and a noisy sinogram."""
    A = sj.ParallelBeam((size, size), np.pi * np.arange(views, dtype=np.float32) / views)
    noise = np.random.default_rng(0).standard_normal((views, A.bins), np.float32)
    return A, np.asarray(A(make_truth(size))) + NOISE * noise


def make_problem(
    regulariser: sj.Functional, size: int = SIZE, views: int = VIEWS, subsets: int = SUBSETS
) -> sj.Problem:
    A, sinogram = make_data(size, views)
    blocks = sj.split_rows(A, sj.SquaredError(sinogram), subsets)
    return sj.Problem(blocks, regulariser + sj.Box(lower=0.0))


def reconstruct(regulariser: sj.Functional, size: int = SIZE, views: int = VIEWS) -> Array:
    solution = sj.solve(make_problem(regulariser, size, views), jax.random.key(0))
    error = np.linalg.norm(solution.x - make_truth(size)) / np.linalg.norm(make_truth(size))
    name = type(regulariser).__name__
    print(f"{name}: {solution.reason} in {solution.epochs} epochs, error {error:.1%}")
    return solution.x


def main() -> dict[str, Array]:
    return {
        "Total variation": reconstruct(sj.TotalVariation(WEIGHT)),
        "TGV": reconstruct(sj.TotalGeneralizedVariation(WEIGHT)),
    }


if __name__ == "__main__":
    main()
