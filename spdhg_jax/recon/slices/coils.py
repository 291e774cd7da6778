"""The virtual coils that a scan is solved with: its own, whitened and perhaps compressed."""

import itertools

import jax
import numpy as np
from jax import Array

from spdhg_jax._core.scan import Scan, kspace_of, release_pages
from spdhg_jax.mri.calibration import mixing
from spdhg_jax.mri.fourier import Fourier
from spdhg_jax.mri.sense import pack
from spdhg_jax.recon.slices.samples import Index, Samples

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
        places = np.unravel_index(ranked, kspace.shape[1:])
        return np.stack([coil[places] for coil in kspace]) * (strengths[places] > 0)
