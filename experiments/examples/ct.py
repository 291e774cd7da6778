"""Few-view CT with a sparse projector. TGV keeps the ramps that total variation turns into stairs.

Run it with `python -m experiments.examples.ct`.
"""

import jax
import numpy as np
import scipy.sparse
from jax import Array

import spdhg_jax as sj
from experiments.projector import projector

SIZE, VIEWS = 96, 24
NOISE = 0.5
WEIGHT = 10.0


def make_truth(size: int) -> np.ndarray:
    """A disc that brightens downwards, with a dome and a hole in it."""
    y, x = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    dome = 1 - ((x + 0.25) ** 2 + (y + 0.15) ** 2) / 0.3
    image = np.where(dome > 0.5, dome, 0.45 + 0.35 * y)
    image[(np.hypot(x, y) > 0.9) | (np.hypot(x - 0.35, y - 0.35) < 0.18)] = 0
    return image.astype(np.float32)


def make_data(size: int) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """The projector, and a noisy sinogram."""
    matrix = projector(size, VIEWS)
    noise = np.random.default_rng(0).standard_normal(matrix.shape[0], np.float32)
    return matrix, matrix @ make_truth(size).ravel() + NOISE * noise


def reconstruct(regulariser: sj.Functional, size: int = SIZE) -> Array:
    matrix, sinogram = make_data(size)
    views = sj.split_rows(matrix, sj.SquaredError(sinogram), VIEWS, shape=(size, size))
    solution = sj.solve(sj.Problem(views, regulariser + sj.Box(lower=0.0)), jax.random.key(0))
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
