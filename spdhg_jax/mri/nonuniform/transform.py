"""The non-uniform FFT (NUFFT), planned once: deapodisation, an FFT, and interpolation."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import abs_squared, ratio, scale
from spdhg_jax.mri.fourier import Fourier
from spdhg_jax.mri.nonuniform.interpolation import (
    Taps,
    deapodisation,
    fine_length,
    gather,
    spread,
    taps,
)
from spdhg_jax.mri.nonuniform.support import Support


class NonUniformFourier(Fourier):
    """x ↦ weights · Σ_r x_r exp(−2πi k·r / N) / √N, with r counted from index N // 2.

    The sum runs over a support, and only the box that holds it is transformed. For whole numbers k,
    the whole image and weights of 1, this is the centred, unitary DFT.
    """

    taps: Taps
    start: Array
    """The box's first pixel."""
    gains: Array
    """For each pixel of the box; 0 outside the support."""
    phases: Array
    """For each sample: they move the box's centre to the image's."""
    weights: Array
    norm_squared: Array | None
    shape: tuple[int, ...] = static()

    @classmethod
    def of(
        cls, points: Array, shape: tuple[int, ...], width: int, support: Support | None = None
    ) -> "NonUniformFourier":
        """For points `(sample, axis)`, in cycles per field of view."""
        start, inside = support or Support.whole(shape)
        box, real = inside.shape, points.dtype
        cycles = points / np.array(shape, real)
        factors = [deapodisation(n, width).astype(real) for n in box]
        gains = functools.reduce(jnp.multiply, np.ix_(*factors), inside) / math.sqrt(
            math.prod(shape)
        )
        shift = start + np.array(box, np.int32) // 2 - np.array(shape, np.int32) // 2
        phases = jnp.exp(-2j * math.pi * jnp.sum(cycles * shift, 1))
        # `__call__` leaves the first axis last.
        planned = taps(jnp.roll(cycles, -1, 1), box[1:] + box[:1], width)
        start, gains = jnp.asarray(start), jnp.asarray(gains)
        return cls(planned, start, gains, phases, jnp.ones(len(points), real), None, shape)

    def __call__(self, x: Array) -> Array:
        grid = scale(self.gains, lax.dynamic_slice(x, self.start, self.gains.shape))
        # An axis at a time, so that the rows of padding are never transformed.
        for axis in range(grid.ndim):
            grid = _finer_spectrum(jnp.moveaxis(grid, -1, 0) if axis else grid, self._width)
        return scale(self.weights, self.phases * gather(grid, self.taps))

    def adjoint(self, y: Array) -> Array:
        box, width = self.gains.shape, self._width
        lengths = tuple(fine_length(n, width) + width - 1 for n in box[1:] + box[:1])
        grid = spread(scale(self.weights, self.phases.conj() * y), self.taps, lengths)
        for axis, pixels in enumerate(box):
            grid = _coarser_image(jnp.moveaxis(grid, 0, -1) if axis else grid, pixels, width)
        # The inverse FFTs have divided by their lengths.
        gains = self.gains * float(math.prod(n - width + 1 for n in lengths))
        image = jnp.zeros(self.shape, grid.dtype)
        return lax.dynamic_update_slice(image, scale(gains, grid), self.start)

    def gram_bound(self) -> Array | None:
        return self.norm_squared

    def pack(self, kspace: Array) -> Array:
        return scale(self.weights, kspace.ravel())

    def error_weight(self) -> Array:
        return ratio(1, abs_squared(self.weights), otherwise=1)

    @property
    def _width(self) -> int:
        return self.taps.weights[0].shape[-1]


def _finer_spectrum(rows: Array, width: int) -> Array:
    """Along the last axis, with the first nodes repeated at the end."""
    pixels = rows.shape[-1]
    padding = jnp.zeros((*rows.shape[:-1], fine_length(pixels, width) - pixels), rows.dtype)
    before, after = jnp.split(rows, [pixels // 2], -1)
    spectrum = jnp.fft.fft(jnp.concatenate([after, padding, before], -1))
    return jnp.concatenate([spectrum, spectrum[..., : width - 1]], -1)


def _coarser_image(rows: Array, pixels: int, width: int) -> Array:
    """The adjoint of `_finer_spectrum`, over the length of its FFT."""
    length = fine_length(pixels, width)
    first, rest, repeated = jnp.split(rows, [width - 1, length], -1)
    image = jnp.fft.ifft(jnp.concatenate([first + repeated, rest], -1))
    return jnp.concatenate(
        [image[..., length - pixels // 2 :], image[..., : (pixels + 1) // 2]], -1
    )
