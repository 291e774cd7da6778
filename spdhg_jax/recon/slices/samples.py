"""Where each slice is sampled, and the Fourier operator that serves it."""

import functools

import numpy as np

from spdhg_jax._core.scan import Scan, kspace_of, of_slice, sampling_mask, without_repeats
from spdhg_jax.errors import InputError
from spdhg_jax.mri.encoding import off_grid, on_grid
from spdhg_jax.mri.fourier import Fourier, choose_layout, is_constant

Index = tuple[int, ...]
"""A slice's place in the stack. A volume counts as one slice."""


class Samples:
    """All the slices get operators of one shape, so that they compile once.

    Attributes:
        masks: Those of the slices that have data.
        order: The image's axes as the solver has them: whole readouts first, where they leave
            the loop.
    """

    def __init__(self, scan: Scan) -> None:
        self._scan, self._rank = scan, len(scan.image_shape)
        masks = {index: sampling_mask(scan, index) for index in np.ndindex(scan.stack_shape)}
        self.masks = {i: mask for i, mask in masks.items() if _has_data(scan, i, mask)}
        if not self.masks:
            raise InputError("k-space is zero wherever it is sampled; check the file and the mask")
        self.order = list(range(self._rank))
        if scan.trajectory is None:
            whole = np.all(list(map(is_constant, self.masks.values())), axis=0)
            self.order = np.argsort(~whole, kind="stable").tolist()
            self._layout = choose_layout(map(self.ordered, self.masks.values()))

    @property
    def slices(self) -> list[Index]:
        return list(self.masks)

    def fourier(self, index: Index) -> Fourier:
        if self._scan.trajectory is None:
            return on_grid(self.ordered(self.masks[index]), self._layout, False, None)
        return self._shared if is_shared(self._scan.trajectory, 3) else self._off_grid(index)

    def ordered(self, array: np.ndarray) -> np.ndarray:
        """An array whose last axes are the image's, with those in the solver's order."""
        return np.moveaxis(array, [a - self._rank for a in self.order], range(-self._rank, 0))

    def restored(self, array: np.ndarray) -> np.ndarray:
        """The inverse of `ordered`."""
        return np.moveaxis(array, range(-self._rank, 0), [a - self._rank for a in self.order])

    @functools.cached_property
    def _shared(self) -> Fourier:
        return self._off_grid(self.slices[0])

    def _off_grid(self, index: Index) -> Fourier:
        points = of_slice(np.asarray(self._scan.trajectory), index, 3)
        return off_grid(points.astype(np.float32).reshape(-1, self._rank), self._scan.image_shape, 1e-4)


def slice_name(index: Index) -> str:
    """The start of a message about one slice; nothing when there is no stack."""
    return f"image {','.join(map(str, index))} of the stack: " if index else ""


def is_shared(array: np.ndarray, rank: int) -> bool:
    """Whether `of_slice` gives the same for every slice."""
    return all(length == 1 for length in without_repeats(array).shape[:-rank])


def _has_data(scan: Scan, index: Index, mask: np.ndarray) -> bool:
    return bool(mask.any()) and any(coil.any() for coil in kspace_of(scan, index))
