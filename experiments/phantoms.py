"""A phantom for CT and PET, and the matrix of its line integrals, built without the package."""

import numpy as np
import scipy.sparse


def view_angles(views: int) -> np.ndarray:
    return np.pi * (np.arange(views) + 0.3) / views


def joseph_matrix(size: int, views: int) -> scipy.sparse.csr_array:
    """That of `ParallelBeam` at the `view_angles`, with one row a view and bin, view by view."""
    bins = int(np.ceil(np.sqrt(2) * size)) + 2
    y, x = np.indices((size, size)).reshape(2, -1) - (size - 1) / 2
    cos, sin = (wave(view_angles(views))[:, None] for wave in (np.cos, np.sin))
    position, reach = x * cos + y * sin + (bins - 1) / 2, np.maximum(abs(cos), abs(sin))
    nearest = np.floor(position).astype(int) + np.arange(2)[:, None, None]
    entries = np.maximum(1 - abs(position - nearest) / reach, 0) / reach
    rows = nearest + bins * np.arange(views)[:, None]
    index = rows.ravel(), np.tile(np.arange(size**2), 2 * views)
    matrix = scipy.sparse.csr_array((entries.ravel(), index), (views * bins, size**2), np.float32)
    matrix.eliminate_zeros()
    return matrix


def discs(size: int, rng: np.random.Generator, count: int = 5) -> np.ndarray:
    """A large disc with smaller ones in it, from 0 to 1."""
    y, x = np.meshgrid(*[np.linspace(-1, 1, size)] * 2, indexing="ij")
    image = 1.0 * (x**2 + y**2 < 0.8)
    for _ in range(count):
        (a, b), radius = rng.uniform(-0.45, 0.45, 2), rng.uniform(0.15, 0.35)
        image += rng.uniform(-0.3, 0.8) * ((x - a) ** 2 + (y - b) ** 2 < radius**2)
    return (image.clip(0) / image.max()).astype(np.float32)
