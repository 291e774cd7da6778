"""Where each slice is sampled, and the Fourier operator that serves it."""

import threading
from typing import Any

import numpy as np

from spdhg_jax._core.scan import Scan, kspace_of, sampling_mask, trajectory_of, without_repeats
from spdhg_jax.errors import InputError
from spdhg_jax.mri.encoding import off_grid, on_grid
from spdhg_jax.mri.fourier import Fourier, choose_layout, is_constant

Index = tuple[int, ...]
"""A slice's position in the stack. A volume counts as one slice.

Without the frames' position, which is the first, it names a series: all the frames of that slice.
"""

Places = tuple[np.ndarray, ...]

_LOOKS = 3  # slices, for what the whole stack has in common


class Samples:
    """All the slices get operators of one shape, so that they compile once.

    Attributes:
        masks: Those of the slices that have data.
        order: The image's axes as the solver has them: whole readouts first, where they leave
            the loop.
        spikes: For each slice that has any, the positions that its mask leaves out for them.
        padding: For each slice whose shots end in zeros, their lengths without those.
        basis_lengths: What the columns of the basis are divided by, if they are.
        centres: The first few that `centre_of` has found, since several choices look at each.
        lock: For those.
    """

    def __init__(
        self,
        scan: Scan,
        basis_lengths: np.ndarray | None = None,
        spikes: dict[Index, Places] | None = None,
    ) -> None:
        self._scan, self._rank, self.spikes = scan, len(scan.image_shape), spikes or {}
        self.basis_lengths = basis_lengths
        self.centres: dict[Index, Any] = {}
        self.lock = threading.Lock()
        # A slice's frames follow each other, since they share its maps.
        positions = sorted(np.ndindex(scan.stack_shape), key=lambda index: index[::-1])
        masks = {index: sampling_mask(scan, index) for index in positions}
        self.padding: dict[Index, np.ndarray] = {}
        if scan.trajectory is not None:
            self.padding = {i: _lengths(m) for i, m in masks.items() if not m[:, -2:].any(1).all()}
        for index in self.spikes:
            masks[index] = masks[index] & self.kept(index)
        self.masks = {i: mask for i, mask in masks.items() if _has_data(scan, i, mask)}
        if not self.masks:
            raise InputError("k-space is zero wherever it is sampled; check the file and the mask")
        self.order = list(range(self._rank))
        if scan.trajectory is None:
            whole = np.all(list(map(is_constant, self.masks.values())), axis=0)
            self.order = np.argsort(~whole, kind="stable").tolist()
            self._layout = choose_layout(map(self.ordered, self.masks.values()))

    def without(self, spikes: dict[Index, Places]) -> "Samples":
        return Samples(self._scan, self.basis_lengths, spikes)

    @property
    def slices(self) -> list[Index]:
        return list(self.masks)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of an image, in the solver's order."""
        return tuple(self._scan.image_shape[axis] for axis in self.order)

    @property
    def mean_count(self) -> float:
        """The samples of one coil in an image that has data."""
        return float(np.mean([np.count_nonzero(mask) for mask in self.masks.values()]))

    def series(self) -> list[Index]:
        return list(dict.fromkeys(index[1:] for index in self.masks))

    def is_series(self, index: Index) -> bool:
        return len(index) < len(self._scan.stack_shape)

    def images(self, index: Index) -> list[Index]:
        """The frames of a series, even those without data; or else the one slice."""
        frames = range(len(self._scan.kspace))
        return [(frame, *index) for frame in frames] if self.is_series(index) else [index]

    def images_with_data(self, index: Index) -> list[Index]:
        return [image for image in self.images(index) if image in self.masks]

    def fourier(
        self, index: Index, accuracy: float, seen: np.ndarray | None = None, crop: bool = True
    ) -> Fourier:
        """Off the grid, it is right to this `accuracy` for images that are 0 where not `seen`."""
        scan, images, is_series = self._scan, self.images(index), self.is_series(index)
        basis, lengths = scan.basis if is_series else None, self.basis_lengths
        if basis is not None:
            basis = (basis if lengths is None else basis / lengths).astype(np.complex64)
        if scan.trajectory is None:
            empty = np.zeros(scan.image_shape, bool)
            masks = self.ordered(np.stack([self.masks.get(image, empty) for image in images]))
            return on_grid(masks if is_series else masks[0], self._layout, is_series, basis)
        points = np.stack([self.points(image) for image in images])
        options: dict = {"seen": seen, "crop": crop}
        kept = np.stack([self.kept(image).ravel() & (image in self.masks) for image in images])
        if not kept.all():
            options["kept"] = kept if is_series else kept[0]
        if not is_series:
            return off_grid(points[0], scan.image_shape, accuracy, **options)
        points = points[:1] if (points == points[:1]).all() else points
        return off_grid(
            points, scan.image_shape, accuracy, frames=len(images), basis=basis, **options
        )

    def kept(self, index: Index) -> np.ndarray:
        """Where one coil of a slice has no spike, and no padding."""
        kept = np.ones(self._scan.kspace.shape[len(index) + 1 :], bool)
        if index in self.padding:
            kept &= np.arange(self._scan.kspace.shape[-1]) < self.padding[index][:, None]
        if index in self.spikes:
            kept[self.spikes[index]] = False
        return kept

    def points(self, index: Index) -> np.ndarray:
        """One slice's trajectory, as `(sample, axis)`."""
        points = trajectory_of(self._scan, index)
        return points.astype(np.float32).reshape(-1, self._rank)

    def ordered(self, array: np.ndarray) -> np.ndarray:
        """An array whose last axes are the image's, with those in the solver's order."""
        return np.moveaxis(array, [a - self._rank for a in self.order], range(-self._rank, 0))

    def restored(self, array: np.ndarray) -> np.ndarray:
        """The inverse of `ordered`."""
        return np.moveaxis(array, range(-self._rank, 0), [a - self._rank for a in self.order])


def spread_over(indices: list[Index]) -> list[Index]:
    """A few, away from the ends of the stack, where there is often no object."""
    positions = np.linspace(0, len(indices), _LOOKS + 2)[1:-1].astype(int)
    return [indices[i] for i in np.unique(positions)]


def slice_name(index: Index) -> str:
    """The start of a message about one slice; nothing when there is no stack."""
    return f"image {','.join(map(str, index))} of the stack: " if index else ""


def is_shared(array: np.ndarray, rank: int) -> bool:
    """Whether `of_slice` gives the same for every slice."""
    return all(length == 1 for length in without_repeats(array).shape[:-rank])


def _lengths(mask: np.ndarray) -> np.ndarray:
    return np.max(mask * np.arange(1, mask.shape[1] + 1), 1)


def _has_data(scan: Scan, index: Index, mask: np.ndarray) -> bool:
    return bool(mask.any()) and any(coil.any() for coil in kspace_of(scan, index))
