"""PET: Poisson counts with attenuation and a background, total variation, and x ≥ 0.

Run it with `python -m experiments.examples.pet`.
"""

import jax
import numpy as np
from jax import Array

import spdhg_jax as sj

SIZE, VIEWS, SUBSETS = 250, 200, 20
BACKGROUND = 2.5  # counts in each bin, from scatter and random coincidences
WEIGHT = 2.0


def make_data(size: int, views: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The angles, the share of each ray's photons that a head lets through, and the counts."""
    angles = np.pi * np.arange(views, dtype=np.float32) / views
    project = jax.jit(sj.ParallelBeam((size, size), angles).__call__)
    head = np.hypot(*(np.indices((size, size)) - size / 2)) < 0.45 * size
    attenuation = np.exp(-2 / size * np.asarray(project(head)))
    mean = attenuation * project(sj.mri.brain((size, size))) + BACKGROUND
    return angles, attenuation, np.random.default_rng(0).poisson(mean).astype(np.float32)


def make_problem(size: int = SIZE, views: int = VIEWS, subsets: int = SUBSETS) -> sj.Problem:
    angles, attenuation, counts = make_data(size, views)
    A = sj.Diagonal(attenuation) @ sj.ParallelBeam((size, size), angles)
    blocks = sj.split_rows(A, sj.KullbackLeibler(counts, background=BACKGROUND), subsets)
    return sj.Problem(blocks, sj.TotalVariation(WEIGHT) + sj.Box(lower=0.0))


def main(size: int = SIZE, views: int = VIEWS, subsets: int = SUBSETS) -> Array:
    solution = sj.solve(make_problem(size, views, subsets), jax.random.key(0))
    truth = sj.mri.brain((size, size))
    error = np.linalg.norm(solution.x - truth) / np.linalg.norm(truth)
    print(f"{solution.reason} in {solution.epochs} epochs, error {error:.1%}")
    return solution.x


if __name__ == "__main__":
    main()
