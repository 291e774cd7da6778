"""Tomography, inpainting and denoising, all with total variation."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator

import spdhg_jax as sj
from experiments.phantoms import discs, joseph_matrix
from experiments.suite.hard.case import Hard, argmin, single, variation

SIZE = 20


def _project(x: Array, matrix: Array) -> Array:
    return matrix @ jnp.ravel(x)


def _views(matrix: np.ndarray, subsets: int) -> sj.Operator:
    return sj.LinearFunction(_project, (SIZE, SIZE), matrix.reshape(subsets, -1, SIZE**2))


def pet(rng: Generator, counts_per_pixel: float, lam: float) -> Hard:
    A = single(joseph_matrix(SIZE, 16).toarray() * counts_per_pixel)
    background = 0.5 * counts_per_pixel
    counts = single(rng.poisson(A @ discs(SIZE, rng).ravel() + background))

    def minimiser() -> np.ndarray:
        x = cp.Variable((SIZE, SIZE))
        mean = A.astype(float) @ cp.vec(x, "C") + background
        cost = cp.sum(cp.kl_div(counts.astype(float), mean)) + lam * variation(x)
        return argmin(x, cost / counts_per_pixel, [x >= 0])

    f = sj.KullbackLeibler(counts.reshape(8, -1), background=background)
    g = sj.TotalVariation(lam) + sj.Box(0.0)
    return Hard(sj.Problem(sj.Blocks(_views(A, 8), f), g), minimiser)


def ct(rng: Generator, views: int, lam: float) -> Hard:
    A = joseph_matrix(SIZE, views).toarray()
    b = single(A @ discs(SIZE, rng).ravel() + 0.02 * rng.normal(size=len(A)))

    def minimiser() -> np.ndarray:
        x = cp.Variable((SIZE, SIZE))
        return argmin(x, cp.sum_squares(A.astype(float) @ cp.vec(x, "C") - b) / lam + variation(x))

    blocks = sj.Blocks(_views(A, views), sj.SquaredError(b.reshape(views, -1)))
    return Hard(sj.Problem(blocks, sj.TotalVariation(lam)), minimiser)


def inpainting(rng: Generator, missing: str, level: float, lam: float) -> Hard:
    known = single(rng.random((24, 24)) < 0.4 if missing == "pixels" else np.ones((24, 24)))
    if missing == "hole":
        known[8:16, 7:15] = 0
    b = single(level * (1 + discs(24, rng) + 0.02 * rng.normal(size=known.shape))) * known

    def minimiser() -> np.ndarray:
        x = cp.Variable(b.shape)
        error = cp.sum_squares(cp.multiply(known, x - b.astype(float) / level))
        return level * argmin(x, error * level / lam + variation(x))

    blocks = [(sj.Identity(b.shape), sj.SquaredError(b, known))]
    return Hard(sj.Problem(blocks, sj.TotalVariation(lam)), minimiser)


def denoising(rng: Generator, rank: int, lam: float) -> Hard:
    clean = discs(32, rng) if rank == 2 else np.repeat(rng.normal(size=8), 25)
    b = single(clean + 0.2 * rng.normal(size=clean.shape))

    def minimiser() -> np.ndarray:
        x = cp.Variable(b.shape)
        return argmin(x, cp.sum_squares(x - b.astype(float)) + lam * variation(x))

    blocks = [(sj.Identity(b.shape), sj.SquaredError(b))]
    return Hard(sj.Problem(blocks, sj.TotalVariation(lam)), minimiser)
