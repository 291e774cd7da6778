"""Poisson deblurring: a photograph in dim light with camera shake, under Huber total variation.

Run it with `python -m experiments.examples.deblurring`.
"""

import jax
import numpy as np
from jax import Array

import spdhg_jax as sj

SIZE, SHAKE = 250, 11  # pixels
PHOTONS, BACKGROUND = 300.0, 5.0  # in the brightest pixel, and in every pixel
WEIGHT, WIDTH = 6.0, 0.02


def make_data(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The kernel, a diagonal streak; and the counts."""
    kernel = PHOTONS / SHAKE * np.eye(SHAKE, dtype=np.float32)
    mean = sj.Convolution(kernel, (size, size))(sj.mri.brain((size, size))) + BACKGROUND
    return kernel, np.random.default_rng(0).poisson(mean).astype(np.float32)


def make_problem(size: int = SIZE, subsets: int = 1) -> sj.Problem:
    """A subset has every n-th row of the photograph. It costs as much as all of them."""
    kernel, counts = make_data(size)
    blur, rows = sj.Convolution(kernel, (size, size)), np.indices(counts.shape)[0]
    blocks = [
        (sj.Diagonal(own) @ blur, sj.KullbackLeibler(own * counts, background=BACKGROUND))
        for own in (rows % subsets == first for first in range(subsets))
    ]
    return sj.Problem(blocks, sj.HuberTotalVariation(WEIGHT, WIDTH) + sj.Box(lower=0.0))


def main(size: int = SIZE) -> Array:
    solution = sj.solve(make_problem(size), jax.random.key(0))
    truth = sj.mri.brain((size, size))
    error = np.linalg.norm(solution.x - truth) / np.linalg.norm(truth)
    print(f"{solution.reason} in {solution.epochs} epochs, error {error:.1%}")
    return solution.x


if __name__ == "__main__":
    main()
