"""The sampled Fourier transform S F on a Cartesian grid."""

import math
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core.centred import centred_fft, centred_ifft
from spdhg_jax._core.indexing import by_parts, resized
from spdhg_jax._core.kernels import map_over
from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import AnyArray, scale
from spdhg_jax.operators import Operator

# Samples are stored in one of a few capacities, so that a new mask seldom compiles anything.
_CAPACITIES = (0.075, 0.14, 0.28, 0.44, 0.6)
# A volume has more of them, since its memory counts for more than a compilation.
_VOLUME, _CAPACITIES_OF_A_VOLUME = 2**20, tuple(0.6 / 1.08**k for k in range(40, -1, -1))
_LARGEST_DENSE_GRID = 128 * 128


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


class Fourier(Operator):
    """A transform that holds its samples in a layout, and with weights, of its own."""

    def pack(self, kspace: Array) -> Array:
        """One coil's k-space, as this operator would give it."""
        raise NotImplementedError

    def error_weight(self) -> ArrayLike:
        """The data term's weight that undoes the operator's, so that the model is unweighted."""
        return 1.0


class Layout(NamedTuple):
    """How `PackedFourier` holds the samples of a mask."""

    whole_axes: int = 0
    """The mask is constant along this many leading axes, so their transform leaves the loop."""
    capacity: int | None = None
    """The length of the list of samples at each position along those, or None to keep the grid."""


def choose_layout(masks: Iterable[np.ndarray]) -> Layout:
    """The fastest layout that serves every one of these masks."""
    shape: tuple[int, ...] = ()
    fullest, whole = 0.0, []
    for mask in masks:
        shape, fullest = mask.shape, max(fullest, np.count_nonzero(mask) / mask.size)
        whole.append([*is_constant(mask)[:-1], False].index(False))
    shares = _CAPACITIES_OF_A_VOLUME if math.prod(shape) >= _VOLUME else _CAPACITIES
    fitting = [math.ceil(s * math.prod(shape[min(whole) :])) for s in shares if s >= fullest]
    is_listed = fitting and math.prod(shape) > _LARGEST_DENSE_GRID
    return Layout(min(whole), fitting[0] if is_listed else None)


def listed(flat: np.ndarray, capacity: int) -> np.ndarray:
    """The indices of a flat mask's samples. Padding with unsampled ones keeps them distinct."""
    spare = capacity - np.count_nonzero(flat)
    return np.flatnonzero(flat | (np.cumsum(~flat, dtype=np.int32) <= spare)).astype(np.int32)


def is_constant(mask: np.ndarray) -> list[bool]:
    """For each axis, whether the mask is the same all along it."""
    return [bool(np.all(mask == mask.take([0], axis))) for axis in range(mask.ndim)]


class PackedFourier(Fourier):
    """S F with all the work that can be done once on the data taken out of it.

    Its result differs from that of `CentredFourier` by a unitary map, which `pack` applies to
    the data, so ‖A x − b‖ is the same. That map holds the FFT shifts and the transform along
    whole readouts, and drops the locations that were not sampled.

    Its arrays may have one more leading axis, for several masks. It then samples x with each.
    """

    sampled: Array
    """1 for each entry of the result that is a sample, and 0 for the others."""
    index: Array | None
    """Each entry's flat position in the FFT's output, or None when the grid is kept."""
    shape: tuple[int, ...] = static()
    whole_axes: int = static()

    @classmethod
    def of(cls, mask: AnyArray, layout: Layout, shape: tuple[int, ...]) -> "PackedFourier":
        axes = tuple(range(layout.whole_axes - len(shape), 0))
        if layout.capacity is None:
            xp = np if isinstance(mask, np.ndarray) else jnp
            return cls(jax.device_put(xp.fft.ifftshift(mask, axes)), None, shape, layout.whole_axes)
        whole, size = shape[: layout.whole_axes], math.prod(shape[layout.whole_axes :])
        corner: tuple = (..., *[0] * len(whole), *[slice(None)] * len(axes))
        first = np.asarray(mask)[corner]
        planes = np.fft.ifftshift(first, axes).reshape(-1, size)
        places = np.stack([listed(plane, layout.capacity) for plane in planes])
        rows = (*mask.shape[: -len(shape)], *[1] * len(whole), -1)
        index = places.reshape(rows) + size * np.arange(math.prod(whole)).reshape(*whole, 1)
        sampled = np.take_along_axis(planes, places, 1).reshape(rows)
        return cls(
            jax.device_put(sampled), jax.device_put(index.astype(np.int32)), shape, len(whole)
        )

    @property
    def separate_axes(self) -> tuple[int, int] | None:
        return (0, 0) if self.whole_axes else None

    def __call__(self, x: Array) -> Array:
        spectrum = self._select(jnp.fft.fftn(x, axes=self._axes))
        return scale(self._weights(1 / self._root, x), spectrum)

    def adjoint(self, y: Array) -> Array:
        # The forward FFT of the conjugate, since a GPU's inverse FFT scales in a pass of its own.
        y = scale(self._weights(1 / self._root, y), y).conj()
        if self.index is not None:
            y = self._on_grid(y)
        elif self._has_several:
            y = y.sum(0)
        return jnp.fft.fftn(y.reshape(self.shape), axes=self._axes).conj()

    def gram_bound(self) -> float:
        return float(len(self.sampled)) if self._has_several else 1.0

    def on_slab(self, axis: int, places: Array) -> Fourier:
        """All the positions are sampled alike, so the first few stand for any."""
        first = partial(lax.slice_in_dim, start_index=0, limit_index=len(places))
        part = self.replace(shape=resized(self.shape, axis, places))
        if self.index is None:
            return part.replace(sampled=first(self.sampled, axis=axis))
        return part.replace(index=first(self.index, axis=-self.whole_axes - 1))

    def pack(self, kspace: Array) -> Array:
        if self._has_several:
            return map_over(lambda pair: pair[0].pack(pair[1]), (self, kspace), kspace[0].size)
        grid = self.shape[self.whole_axes :]
        # For each entry of the FFT's result, its position in centred k-space. Moving the image's
        # centre to index 0 is a phase ramp there.
        size, real = math.prod(grid), np.finfo(kspace.dtype).dtype
        entries = (
            jnp.arange(size)
            if self.index is None
            else self.index.reshape(-1, self.index.shape[-1])[0]
        )
        places = [
            (k + n // 2) % n for k, n in zip(jnp.unravel_index(entries, grid), grid, strict=True)
        ]
        turns = sum(
            ((k - n // 2) * (n // 2) % n).astype(real) / n
            for k, n in zip(places, grid, strict=True)
        )
        samples = jnp.asarray(kspace).at[..., *places].get(unique_indices=True)
        samples *= jnp.exp(-2j * np.pi * turns)
        samples = jnp.where(
            self.sampled, samples if self.index is not None else samples.reshape(self.shape), 0
        )
        return centred_ifft(samples, tuple(range(self.whole_axes))) if self.whole_axes else samples

    @property
    def _has_several(self) -> bool:
        return self.sampled.ndim > (len(self.shape) if self.index is None else self.whole_axes + 1)

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(self.whole_axes, len(self.shape)))

    @property
    def _root(self) -> float:
        return math.sqrt(math.prod(self.shape[self.whole_axes :]))

    def _weights(self, factor: float, like: Array) -> Array:
        return factor * self.sampled.astype(like.real.dtype)

    def _select(self, grid: Array) -> Array:
        if self.index is None:
            return grid
        if self._has_several:
            return by_parts(lambda part: part.ravel().at[self.index].get(**_VALID), grid)
        return grid.ravel().at[self.index].get(**_DISTINCT)

    def _on_grid(self, samples: Array) -> Array:
        """The transpose of `_select`. Several masks may share a location."""
        size = math.prod(self.shape)
        if self._has_several:
            return by_parts(
                lambda part: jnp.zeros(size, part.dtype).at[self.index].add(part, **_VALID), samples
            )
        return jnp.zeros(size, samples.dtype).at[self.index].set(samples, **_DISTINCT)


_VALID: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_DISTINCT: dict = _VALID | {"unique_indices": True, "indices_are_sorted": True}
