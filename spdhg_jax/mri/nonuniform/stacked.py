"""Stacks of stars or spirals: a DFT along one axis, and a 2D transform in each of its planes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import EXACT
from spdhg_jax.mri.fourier import Fourier

_ON_THE_GRID = 2e-5  # cycles; moving a point by this much changes it less than the kernel does
_FEWEST_A_PLANE = 16  # samples; with fewer, the points only happen to lie on a grid


class Planes(NamedTuple):
    axis: int
    order: np.ndarray
    """`(plane, sample)`: each sample's position in the trajectory."""
    heights: np.ndarray
    """Each plane's frequency along the axis."""
    points: np.ndarray
    """`(plane or 1, sample, 2)`."""

    def is_like(self, other: "Planes") -> bool:
        has_layout = (self.axis, self.points.shape) == (other.axis, other.points.shape)
        return has_layout and np.array_equal(self.heights, other.heights)


def find_planes(points: np.ndarray) -> Planes | None:
    """The planes of a 3D trajectory `(sample, 3)`, if it is a stack."""
    for axis in range(3):
        levels = np.rint(points[:, axis])
        heights, counts = np.unique(levels, return_counts=True)
        rounding = _ON_THE_GRID + np.spacing(np.abs(levels).max().astype(np.float32))
        is_level = np.abs(points[:, axis] - levels).max() <= rounding
        if is_level and np.ptp(counts) == 0 and counts[0] >= _FEWEST_A_PLANE:
            order = np.argsort(levels, kind="stable").reshape(len(heights), -1).astype(np.int32)
            flat = np.delete(points, axis, 1)[order]
            return Planes(axis, order, heights, flat[:1] if (flat == flat[:1]).all() else flat)
    return None


def plane_waves(heights: np.ndarray, depth: int) -> np.ndarray:
    """The rows `(plane, depth)` of the centred, unitary DFT."""
    return (
        np.exp(-2j * np.pi * np.outer(heights, np.arange(depth) - depth // 2) / depth) / depth**0.5
    )


class StackedFourier(Fourier):
    """If the planes are all there and alike, the DFT is made once, on the data."""

    planes: Fourier
    waves: Array
    order: Array
    axis: int = static()
    is_whole: bool = static()
    repeats: int = static()
    """How many planes at most are one and the same, as those at −N/2 and N/2 are."""

    @property
    def shape(self) -> tuple[int, ...]:
        plane = self.planes.shape[1:]
        return (*plane[: self.axis], self.waves.shape[-1], *plane[self.axis :])

    @property
    def separate_axes(self) -> tuple[int, int] | None:
        return (self.axis, 0) if self.is_whole else None

    def __call__(self, x: Array) -> Array:
        x = jnp.moveaxis(x, self.axis, 0)
        return self.planes(x if self.is_whole else _times(self.waves, x))

    def adjoint(self, y: Array) -> Array:
        x = self.planes.adjoint(y)
        return jnp.moveaxis(x if self.is_whole else _times(self.waves.conj().T, x), 0, self.axis)

    def gram_bound(self) -> Array:
        return self.repeats * jnp.asarray(self.planes.gram_bound())

    def on_slab(self, axis: int, places: Array) -> Fourier:
        planes = self.planes.replace(count=len(places))
        return self.replace(planes=planes, waves=self.waves[..., : len(places)])

    def pack(self, kspace: Array) -> Array:
        rows = jnp.ravel(kspace).at[self.order].get(unique_indices=True)
        return self.planes.pack(_times(self.waves.conj().T, rows) if self.is_whole else rows)

    def error_weight(self) -> Array:
        return jnp.asarray(self.planes.error_weight())


def _times(matrix: Array, rows: Array) -> Array:
    return jnp.tensordot(matrix, rows, 1, precision=EXACT)
