"""Each operator of the generated problems, beside a matrix that is built without the package."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pywt
import scipy.sparse as sp
from jax import Array
from numpy.random import Generator

import spdhg_jax as sj
from experiments.phantoms import joseph_matrix, view_angles
from experiments.suite.hard.case import single

Blocks = list[tuple[sj.Operator, sp.csr_array]]


class Forward(NamedTuple):
    draw: Callable[[Generator, int], Blocks]
    """The blocks for a square image of this side."""
    is_nonnegative: bool = True
    is_sparse: bool = True
    """CVXPY can then solve it for a large image."""
    is_complex: bool = False


def differences(side: int, boundary: str = "periodic") -> list[sp.csr_array]:
    backward = np.eye(side) - np.roll(np.eye(side), 1, axis=0)
    if boundary == "neumann":
        backward[0] = 0
    same = sp.eye_array(side)
    return [sp.kron(sp.csr_array(backward), same, "csr"), sp.kron(same, backward, "csr")]


def wavelet_matrix(side: int, levels: int) -> sp.csr_array:
    coarse, details = sp.eye_array(side**2), []
    for level in range(levels):
        halves = pywt.dwt(np.eye(side >> level), "db2", "periodization", axis=0)
        halves = [sp.csr_array(half) for half in halves]
        coarse, *finer = (sp.kron(rows, columns) @ coarse for rows in halves for columns in halves)
        details += finer
    return sp.vstack([coarse, *details], "csr")


def _in_blocks(matrix: np.ndarray, side: int, count: int = 4) -> Blocks:
    parts = np.split(single(matrix), count)
    return [(sj.Matrix(part, shape=(side, side)), sp.csr_array(part)) for part in parts]


def _tall(rng: Generator, side: int) -> Blocks:
    return _in_blocks(rng.normal(size=(2 * side**2, side**2)), side)


def _wide(rng: Generator, side: int) -> Blocks:
    return _in_blocks(rng.normal(size=(side**2 // 2, side**2)), side)


def _long_rows(rng: Generator, side: int) -> Blocks:
    """Three rows are nearly parallel, and hundreds of times as long as the rest."""
    matrix = rng.normal(size=(2 * side**2, side**2))
    matrix[:3] = 10 ** rng.uniform(2, 3) * (matrix[3] + 0.03 * matrix[:3])
    return _in_blocks(matrix, side)


def _dead_rows(rng: Generator, side: int) -> Blocks:
    matrix = rng.random((2 * side**2, side**2)) * (rng.random((2 * side**2, side**2)) < 0.1)
    matrix[::10] = 0
    return _in_blocks(matrix, side)


def _tomography(rng: Generator, side: int) -> Blocks:
    views = max(side // 8, 6)
    matrix = joseph_matrix(side, views)
    edges = np.arange(views + 1) * (matrix.shape[0] // views)
    parts = [matrix[first:last] for first, last in itertools.pairwise(edges)]
    return [(sj.Matrix(part, shape=(side, side)), part) for part in parts]


def _parallel_beam(rng: Generator, side: int) -> Blocks:
    views = max(side // 8, 6)
    matrix, angles = joseph_matrix(side, views), single(view_angles(views))
    rows = np.arange(matrix.shape[0]).reshape(views, -1)
    return [
        (sj.ParallelBeam((side, side), angles[k::3]), matrix[rows[k::3].ravel()]) for k in range(3)
    ]


def _convolution(rng: Generator, side: int) -> Blocks:
    kernel = single(rng.random((3, 3)) / 9 + 0.5 * np.pad([[1]], 1))
    shifts = [sp.csr_array(np.roll(np.eye(side), k, 0)) for k in (-1, 0, 1)]
    terms = (kernel[i, j] * sp.kron(shifts[i], shifts[j]) for i, j in np.ndindex(3, 3))
    return [(sj.Convolution(kernel, (side, side)), sp.csr_array(sum(terms)))]


def _identity(rng: Generator, side: int) -> Blocks:
    return [(sj.Identity((side, side)), sp.eye_array(side**2, format="csr"))]


def _masked(known: np.ndarray) -> Blocks:
    return [(sj.Diagonal(single(known)), sp.diags_array(single(known).ravel(), format="csr"))]


def _lost_pixels(rng: Generator, side: int) -> Blocks:
    return _masked(rng.random((side, side)) < 0.5)


def _hole(rng: Generator, side: int) -> Blocks:
    known, (row, column) = np.ones((side, side)), rng.integers(0, side // 2, 2)
    known[row : row + side // 3, column : column + side // 3] = 0
    return _masked(known)


def _convolve(x: Array, spectrum: Array) -> Array:
    return jnp.fft.irfft2(spectrum * jnp.fft.rfft2(x), x.shape)


def _blur(rng: Generator, side: int) -> Blocks:
    edge = rng.uniform(0.1, 0.3)
    taps = np.roll(np.pad([edge, 1 - 2 * edge, edge], (0, side - 3)), -1)
    along = sp.csr_array(np.stack([np.roll(taps, k) for k in range(side)]))
    spectrum = np.fft.rfft2(np.outer(taps, taps)).astype(np.complex64)
    A = sj.LinearFunction(_convolve, (side, side), spectrum)
    return [(A, sp.kron(along, along, "csr"))]


def _algebra(rng: Generator, side: int) -> Blocks:
    """A sum, a multiple, an adjoint and a product."""
    ((blur, of_blur),), ((same, of_same),) = _blur(rng, side), _identity(rng, side)
    ((mask, of_mask),) = _lost_pixels(rng, side)
    return [(mask @ (blur.H + 0.5 * same), of_mask @ (of_blur.T + 0.5 * of_same))]


def _coils(rng: Generator, side: int) -> Blocks:
    maps = np.asarray(sj.mri.birdcage_maps(4, (side, side)))
    mask = np.broadcast_to((rng.random(side) < 0.4) | (np.arange(side) == side // 2), (side, side))
    positions = np.arange(side) - side // 2
    dft = np.exp(-2j * np.pi * np.outer(positions, positions) / side) / side**0.5
    sampled = mask.reshape(-1, 1) * np.kron(dft, dft)
    return [(sj.mri.coil_operator(c, mask), sp.csr_array(sampled * c.ravel())) for c in maps]


FORWARD = {
    "tall": Forward(_tall, is_nonnegative=False, is_sparse=False),
    "wide": Forward(_wide, is_nonnegative=False, is_sparse=False),
    "long rows": Forward(_long_rows, is_nonnegative=False, is_sparse=False),
    "dead rows": Forward(_dead_rows, is_sparse=False),
    "tomography": Forward(_tomography),
    "parallel beam": Forward(_parallel_beam),
    "convolution": Forward(_convolution),
    "identity": Forward(_identity),
    "lost pixels": Forward(_lost_pixels),
    "hole": Forward(_hole),
    "blur": Forward(_blur),
    "algebra": Forward(_algebra),
    "coils": Forward(_coils, is_nonnegative=False, is_sparse=False, is_complex=True),
}
