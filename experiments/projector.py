"""A parallel-beam projector as a sparse matrix, and a phantom, for CT and PET."""

import numpy as np
import scipy.sparse


def projector(size: int, views: int) -> scipy.sparse.csr_array:
    """One row a view and bin, view by view. Each pixel is shared between its two nearest bins."""
    bins = int(np.ceil(np.sqrt(2) * size)) + 2
    y, x = np.indices((size, size)).reshape(2, -1) - (size - 1) / 2
    angles = np.pi * (np.arange(views)[:, None] + 0.3) / views
    place = x * np.cos(angles) + y * np.sin(angles) + (bins - 1) / 2
    share = place - np.floor(place)
    rows = np.floor(place).astype(int) + bins * np.arange(views)[:, None]
    entries = np.stack([1 - share, share]).astype(np.float32).ravel()
    index = np.stack([rows, rows + 1]).ravel(), np.tile(np.arange(size**2), 2 * views)
    return scipy.sparse.csr_array((entries, index), shape=(views * bins, size**2))


def discs(size: int, rng: np.random.Generator, count: int = 5) -> np.ndarray:
    """A large disc with smaller ones in it, from 0 to 1."""
    y, x = np.meshgrid(*[np.linspace(-1, 1, size)] * 2, indexing="ij")
    image = 1.0 * (x**2 + y**2 < 0.8)
    for _ in range(count):
        (a, b), radius = rng.uniform(-0.45, 0.45, 2), rng.uniform(0.15, 0.35)
        image += rng.uniform(-0.3, 0.8) * ((x - a) ** 2 + (y - b) ** 2 < radius**2)
    return (image.clip(0) / image.max()).astype(np.float32)
