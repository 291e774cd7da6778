"""A scanner's encoded and reconstructed spaces, and where they lie in the magnet."""

from dataclasses import dataclass, replace

import numpy as np

from spdhg_jax._core.scan import Geometry
from spdhg_jax._core.text import dimensions
from spdhg_jax.errors import InputError
from spdhg_jax.io.guards import COPY_AGAIN, MAX_SIDE

MAX_INTERPOLATION = 8
LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


@dataclass(frozen=True)
class Space:
    """A matrix and its field of view in millimetres, both along z, y and x."""

    matrix: tuple[int, ...]
    field_of_view: tuple[float, ...]

    def __post_init__(self) -> None:
        if not all(1 <= side <= MAX_SIDE for side in self.matrix):
            raise InputError(
                f"the header claims a matrix of {dimensions(self.matrix)}, outside the limit of 1 "
                f"to {MAX_SIDE} a side; {COPY_AGAIN}"
            )


@dataclass(frozen=True)
class Encoding:
    encoded: Space
    reconstructed: Space
    cartesian: bool = True

    @property
    def ndim(self) -> int:
        return 3 if self.encoded.matrix[0] > 1 else 2

    @property
    def oversampling(self) -> np.ndarray:
        """The encoded field of view over the reconstructed one, along z, y and x."""
        ratio = np.divide(self.encoded.field_of_view, self.reconstructed.field_of_view)
        by_matrix = np.divide(self.encoded.matrix, self.reconstructed.matrix)
        return np.where(np.isfinite(ratio) & (ratio > 0), ratio, by_matrix)

    def grid(self, encoded: tuple[int, ...]) -> tuple[int, ...]:
        """The solver's, for readouts on this matrix: it lacks only their oversampling."""
        columns = min(encoded[2], round(encoded[2] / self.oversampling[2]))
        return (*encoded[:2], columns)[-self.ndim :]

    def without_readout_oversampling(self) -> "Encoding":
        matrix = (*self.encoded.matrix[:2], self.grid(self.encoded.matrix)[-1])
        view = (*self.encoded.field_of_view[:2], self.reconstructed.field_of_view[2])
        return replace(self, encoded=Space(matrix, view))

    def with_depth(self, partitions: int) -> "Encoding":
        """The same thickness, on another number of partitions."""
        thickness = self.reconstructed.field_of_view[0]
        return self._with_z((partitions, thickness), (partitions, thickness))

    def as_cube(self) -> "Encoding":
        spaces = self.encoded, self.reconstructed
        return self._with_z(*((space.matrix[2], space.field_of_view[2]) for space in spaces))

    def _with_z(self, encoded: tuple[int, float], reconstructed: tuple[int, float]) -> "Encoding":
        def changed(space: Space, side: int, length: float) -> Space:
            return Space((side, *space.matrix[1:]), (length, *space.field_of_view[1:]))

        return replace(
            self,
            encoded=changed(self.encoded, *encoded),
            reconstructed=changed(self.reconstructed, *reconstructed),
        )

    def geometry(self, grid: tuple[int, ...], oversampling: np.ndarray) -> Geometry:
        """From a `grid` that spans `oversampling` times the reconstructed field of view."""
        matrix = np.array(self.reconstructed.matrix)
        wanted = (matrix * oversampling)[-len(grid) :]
        if (wanted > MAX_INTERPOLATION * np.array(grid)).any() or (wanted < 1).any():
            raise InputError(
                f"the header's reconstructed matrix, {dimensions(matrix)}, and its fields of view "
                f"do not suit data of {dimensions(grid)}; {COPY_AGAIN}"
            )
        # Protocols round their line counts, and that is no reason to resample.
        interpolated = np.where(np.isclose(wanted, grid, rtol=0.01), grid, np.rint(wanted))
        voxel_size = np.divide(self.reconstructed.field_of_view, matrix)
        voxel_size[-len(grid) :] *= wanted / interpolated
        is_known = np.isfinite(voxel_size).all() and (voxel_size > 0).all()
        return Geometry(
            interpolated=tuple(interpolated.astype(int).tolist()),
            matrix=tuple(np.minimum(matrix[-len(grid) :], interpolated).astype(int).tolist()),
            voxel_size=tuple(voxel_size.tolist()) if is_known else None,
        )


def slice_order(positions: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Interleaved slices in spatial order, heading the way that the first two do."""
    heights = positions @ normal
    is_descending = len(heights) > 1 and heights[1] < heights[0]
    return np.argsort(-heights if is_descending else heights, kind="stable")


def affine(geometry: Geometry, positions: np.ndarray, directions: np.ndarray) -> np.ndarray | None:
    """From (x, y, z) indices to RAS millimetres, if the slices form one regular volume.

    `positions` holds each slice's centre, and `directions` its x, y and z, in LPS coordinates.
    """
    first = directions[0]
    is_parallel = np.allclose(directions, first, atol=1e-3)
    is_rotation = np.allclose(first @ first.T, np.eye(3), atol=1e-2)
    if not (geometry.voxel_size and is_parallel and is_rotation and np.isfinite(positions).all()):
        return None
    steps = first * np.array(geometry.voxel_size)[::-1, None]
    if len(positions) > 1:
        gaps = np.diff(positions, axis=0)
        is_even = np.allclose(gaps, gaps[0], atol=0.05) and abs(gaps[0] @ first[2]) > 0.01
        if len(geometry.matrix) == 3 or not is_even:
            return None
        steps[2] = gaps.mean(axis=0)
    centre = np.array((*geometry.matrix[::-1], 0)[:3]) // 2
    to_lps = np.eye(4)
    to_lps[:3] = np.column_stack([*steps, positions[0] - centre @ steps])
    return LPS_TO_RAS @ to_lps
