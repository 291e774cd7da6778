"""The virtual coils of a scan, and their zero-filled images."""

import itertools
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from spdhg_jax._core.centred import centred_ifft
from spdhg_jax._core.scan import Scan, kspace_of, release_pages
from spdhg_jax.mri.calibration import mixing
from spdhg_jax.mri.calibration.mixing import mixed
from spdhg_jax.mri.encoding import off_grid
from spdhg_jax.mri.fourier import Fourier
from spdhg_jax.mri.inspection.image import mean_brightness, zero_filled_power
from spdhg_jax.mri.sense import pack
from spdhg_jax.operators.base import FAINTEST_POWER
from spdhg_jax.recon.slices.samples import Index, Samples, is_shared

# The virtual coils that a scan is solved with: its own, whitened and perhaps compressed.


_MOST_AT_ONCE = 2**22  # entries of k-space to copy; more go a coil at a time
_COMPRESSION_SAMPLES = 2**16  # of each slice; the strongest hold nearly all of the covariance


class Coils:
    """`mix` takes the scan's coils to the virtual ones. It is None if they are the same."""

    def __init__(
        self, scan: Scan, samples: Samples, mix: np.ndarray | None, gains: np.ndarray | None
    ) -> None:
        """`gains` turn noisy coils down, where there is no noise scan. They are part of `mix`."""
        self._scan, self._samples, self.mix, self.gains = scan, samples, mix, gains

    @classmethod
    def compressed(
        cls,
        scan: Scan,
        samples: Samples,
        count: int | None,
        whitening: np.ndarray | None = None,
        gains: np.ndarray | None = None,
    ) -> "Coils":
        """To `count` virtual coils, or with None not at all."""
        coils = cls(scan, samples, whitening if gains is None else np.diag(gains), gains)
        if count is not None:
            coils.mix = mixing.compression(map(coils._strongest, samples.slices), count, coils.mix)
        return coils

    @property
    def count(self) -> int:
        return self._scan.coils if self.mix is None else len(self.mix)

    def packed(self, index: Index, fourier: Fourier, divisor: float) -> Array:
        """Their data as `fourier` gives them, in single precision."""
        if self._samples.is_series(index):
            kspace = np.moveaxis(self._scan.kspace, 0, len(index) + 1)[index]
        else:
            kspace = kspace_of(self._scan, index)

        def scaled(coil: np.ndarray) -> np.ndarray:
            ordered = self._samples.ordered(coil) if self._scan.trajectory is None else coil
            coil = np.ascontiguousarray(ordered * (1 / divisor), np.complex64)
            release_pages(kspace)
            return coil

        virtual = map(scaled, mixing.mixed(self.mix, kspace))
        if kspace.size <= _MOST_AT_ONCE:
            return pack(fourier, np.stack(list(virtual)))
        # Into one array, since the C library would keep the memory of many small ones.
        rows = (np.asarray(pack(fourier, coil[None]))[0] for coil in virtual)
        first = next(rows)
        data = np.empty((self.count, *first.shape), first.dtype)
        for i, row in enumerate(itertools.chain([first], rows)):
            data[i] = row
        return jax.device_put(data)

    def _strongest(self, index: Index) -> np.ndarray:
        kspace = kspace_of(self._scan, index)
        strengths = sum(map(np.abs, kspace)) * self._samples.kept(index)
        ranked = np.argsort(strengths, axis=None)[-_COMPRESSION_SAMPLES:]
        positions = np.unravel_index(ranked, kspace.shape[1:])
        return np.stack([coil[positions] for coil in kspace]) * (strengths[positions] > 0)


# What zero-filled images give: the scale of the data, and the first x of a series in time.


_ACCURACY = 3e-3  # of the NUFFT; a mean hardly feels the error


def brightness(scan: Scan, samples: Samples, coils: Coils) -> float:
    """That of the brightest slice's zero-filled root-sum-of-squares."""
    return max(unit * mean_brightness(power) for unit, power in _powers(scan, samples, coils))


def zero_filled(scan: Scan, samples: Samples, coils: Coils) -> np.ndarray:
    """The root-sum-of-squares `(*stack, *image_shape)`. Off the grid, it is of gridded images."""
    images = np.zeros(scan.stack_shape + scan.image_shape, scan.kspace.dtype)
    for index, (unit, power) in zip(samples.slices, _powers(scan, samples, coils), strict=True):
        centred = np.fft.fftshift(power) if scan.trajectory is None else power
        images[index] = unit * np.sqrt(centred)
    return images


def _powers(scan: Scan, samples: Samples, coils: Coils) -> Iterator[tuple[float, np.ndarray]]:
    """For each slice: a unit, and the coils' sum of squares in that unit."""

    def transform(index: Index) -> Fourier:
        points, kept = samples.points(index), samples.kept(index) if has_gaps else None
        return off_grid(points, scan.image_shape, _ACCURACY, kept=kept, is_measured=False)

    has_gaps = bool(samples.spikes or samples.padding)
    is_fixed = scan.trajectory is not None and is_shared(scan.trajectory, 3) and not has_gaps
    shared = transform(samples.slices[0]) if is_fixed else None

    def of_slice(index: Index) -> tuple[float, np.ndarray]:
        kspace = kspace_of(scan, index)
        # The squares of data as small or large as a scanner's may not fit float32.
        unit = _size(kspace, samples.masks[index])
        scaled = (coil * (1 / unit) for coil in mixed(coils.mix, kspace))
        virtual = (coil.astype(np.complex64, copy=False) for coil in scaled)
        if scan.trajectory is not None:
            fourier = shared or transform(index)
            power = np.asarray(zero_filled_power(fourier, np.stack(list(virtual))))
        else:
            power = np.asarray(sum(_power(coil, samples.masks[index]) for coil in virtual))
            release_pages(kspace)
        return unit, power

    return map(of_slice, samples.slices)


def _size(kspace: np.ndarray, mask: np.ndarray) -> float:
    """The peak of a few rows through the centre, or else of all."""
    middle = np.abs(kspace[:, len(mask) // 2] * mask[len(mask) // 2]).max()
    return float(middle or max(np.abs(coil).max() for coil in kspace))


def _power(coil: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """In NumPy, which has nothing to compile. It overwrites the coil."""
    coil *= mask
    image = np.fft.ifftn(coil, norm="ortho", out=coil)
    return image.real**2 + image.imag**2


def time_average(
    scan: Scan, samples: Samples, coils: Coils, series: Index, maps: np.ndarray
) -> np.ndarray:
    """`(set, *image_shape)` in the solver's order, for such `(set, coil, …)` maps on the grid."""
    frames = samples.images_with_data(series)
    total = sum(kspace_of(scan, index) * samples.masks[index] for index in frames)
    visits = sum(samples.masks[index].astype(np.float32) for index in frames)

    virtual = mixed(coils.mix, total / np.maximum(visits, 1))
    images = np.stack([samples.ordered(centred_ifft(coil, range(coil.ndim))) for coil in virtual])
    power = np.sum(np.abs(maps) ** 2, 1)
    return np.sum(maps.conj() * images, 1) / np.maximum(power, FAINTEST_POWER * power.max() or 1)
