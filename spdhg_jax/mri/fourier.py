"""The sampled Fourier transform S F on a Cartesian grid."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import scale
from spdhg_jax.operators import Operator

# Samples are stored in one of a few capacities, so that a new mask seldom compiles anything.
_CAPACITIES = (0.075, 0.14, 0.28, 0.44, 0.6)
_LARGEST_DENSE_GRID = 128 * 128


def centred_fft(x: Array, axes: tuple[int, ...]) -> Array:
    """The unitary DFT, with the centres of the image and of k-space at index N // 2."""
    return jnp.fft.fftshift(jnp.fft.fftn(jnp.fft.ifftshift(x, axes), axes=axes, norm="ortho"), axes)


def centred_ifft(k: Array, axes: tuple[int, ...]) -> Array:
    return centred_fft(k.conj(), axes).conj()


class CentredFourier(Operator):
    """x ↦ mask · F x, as the textbook has it."""

    mask: Array
    shape: tuple[int, ...] = static()

    def __call__(self, x: Array) -> Array:
        return self.mask * centred_fft(x, tuple(range(x.ndim)))

    def adjoint(self, y: Array) -> Array:
        return centred_ifft(self.mask * y, tuple(range(y.ndim)))

    def gram_bound(self) -> float:
        return 1.0


class Layout(NamedTuple):
    """How `PackedFourier` holds the samples of a mask."""

    whole_axes: int = 0
    """The mask is constant along this many leading axes, so their transform leaves the loop."""
    capacity: int | None = None
    """The length of the list of samples, or None to keep the whole grid."""


def choose_layout(masks: Iterable[np.ndarray]) -> Layout:
    """The fastest layout that serves every one of these masks."""
    size, needed, whole = 0, 0, []
    for mask in masks:
        size, needed = mask.size, max(needed, int(np.count_nonzero(mask)))
        whole.append([*is_constant(mask)[:-1], False].index(False))
    fitting = [math.ceil(share * size) for share in _CAPACITIES if share * size >= needed]
    # Accelerators multiply by a mask much faster than they gather and scatter.
    listed = fitting and size > _LARGEST_DENSE_GRID and jax.default_backend() == "cpu"
    return Layout(min(whole), fitting[0] if listed else None)


def is_constant(mask: np.ndarray) -> list[bool]:
    """For each axis, whether the mask is the same all along it."""
    return [bool(np.all(mask == mask.take([0], axis))) for axis in range(mask.ndim)]


class PackedFourier(Operator):
    """S F with all the work that can be done once on the data taken out of it.

    Its result differs from that of `CentredFourier` by a unitary map, which `pack` applies to
    the data, so ‖A x − b‖ is the same. That map holds the FFT shifts and the transform along
    whole readouts, and drops the locations that were not sampled.
    """

    sampled: Array
    """1 for each entry of the result that is a sample, and 0 for the others."""
    index: Array | None
    """Each entry's flat position in the FFT's output, or None when the grid is kept."""
    shape: tuple[int, ...] = static()
    whole_axes: int = static()

    @classmethod
    def of(cls, mask: Array | np.ndarray, layout: Layout) -> "PackedFourier":
        axes = tuple(range(layout.whole_axes, mask.ndim))
        if layout.capacity is None:
            xp = np if isinstance(mask, np.ndarray) else jnp
            sampled = jax.device_put(xp.fft.ifftshift(mask, axes))
            return cls(sampled, None, mask.shape, layout.whole_axes)
        flat = np.fft.ifftshift(mask, axes).ravel()
        # Padding with unsampled locations keeps the indices distinct.
        spare = layout.capacity - np.count_nonzero(flat)
        index = np.flatnonzero(flat | (np.cumsum(~flat, dtype=np.int32) <= spare)).astype(np.int32)
        sampled = jax.device_put(flat[index])
        return cls(sampled, jax.device_put(index), mask.shape, layout.whole_axes)

    def __call__(self, x: Array) -> Array:
        spectrum = self._select(jnp.fft.fftn(x, axes=self._axes))
        return scale(self._weights(1 / self._root, x), spectrum)

    def adjoint(self, y: Array) -> Array:
        y = scale(self._weights(self._root, y), y)
        if self.index is not None:
            grid = jnp.zeros(math.prod(self.shape), y.dtype)
            y = grid.at[self.index].set(y, **_DISTINCT).reshape(self.shape)
        return jnp.fft.ifftn(y, axes=self._axes)

    def gram_bound(self) -> float:
        return 1.0

    def pack(self, kspace: Array) -> Array:
        """One coil's centred k-space, as this operator would give it."""
        if self.whole_axes:
            kspace = centred_ifft(kspace, tuple(range(self.whole_axes)))
        for axis in self._axes:
            # Moving the image's centre to index 0 is a phase ramp in k-space.
            n = self.shape[axis]
            turns = (np.arange(n) - n // 2) * (n // 2) % n / n
            ramp = np.exp(-2j * np.pi * turns).astype(kspace.dtype)
            kspace = kspace * ramp.reshape(-1, *[1] * (len(self.shape) - 1 - axis))
        return jnp.where(self.sampled, self._select(jnp.fft.ifftshift(kspace, self._axes)), 0)

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(self.whole_axes, len(self.shape)))

    @property
    def _root(self) -> float:
        return math.sqrt(math.prod(self.shape[self.whole_axes :]))

    def _weights(self, factor: float, like: Array) -> Array:
        return factor * self.sampled.astype(like.real.dtype)

    def _select(self, grid: Array) -> Array:
        return grid if self.index is None else grid.ravel().at[self.index].get(**_DISTINCT)


_DISTINCT: dict = {
    "mode": "promise_in_bounds",
    "unique_indices": True,
    "indices_are_sorted": True,
    "wrap_negative_indices": False,
}
