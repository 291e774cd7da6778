"""The non-uniform FFT (NUFFT), its support, and its density weights."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core.programs import program
from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import AnyArray, abs_squared, ratio, scale
from spdhg_jax.mri.fourier import Fourier
from spdhg_jax.mri.nonuniform.interpolation import (
    Taps,
    deapodisation,
    fine_length,
    gather,
    spread,
    taps,
)
from spdhg_jax.operators import Operator
from spdhg_jax.operators.spectrum import largest_eigenvalue

# The part of an image that the coils see, and so all that a transform has to work on.


_BOX_SIZES = 8  # along each axis, so that a new object seldom compiles anything


class Support(NamedTuple):
    start: AnyArray
    """The first pixel of a box that holds it."""
    inside: AnyArray
    """Boolean, over that box."""

    @classmethod
    def whole(cls, shape: tuple[int, ...]) -> "Support":
        return cls(np.zeros(len(shape), np.int32), np.ones(shape, bool))

    @classmethod
    def of(cls, seen: np.ndarray, crop: bool = True) -> "Support":
        """Without `crop` the box is the image, so that all supports have one shape."""
        box = [_span(seen, axis) if crop else slice(0, None) for axis in range(seen.ndim)]
        return cls(np.array([side.start for side in box], np.int32), seen[*box])


def _span(seen: np.ndarray, axis: int) -> slice:
    pixels = seen.shape[axis]
    used = np.flatnonzero(np.moveaxis(seen, axis, 0).reshape(pixels, -1).any(1))
    if not len(used):
        return slice(0, pixels)
    unit = math.ceil(pixels / _BOX_SIZES)
    length = min(math.ceil((used[-1] + 1 - used[0]) / unit) * unit, pixels)
    start = min(used[0], pixels - length)
    return slice(start, start + length)


# The non-uniform FFT (NUFFT), planned once: deapodisation, an FFT, and interpolation.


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


# Weights that undo the uneven density of a trajectory's samples.


_ROUGH_WIDTH = 5
# The weights flatten the top of the spectrum, so a few of Lanczos's steps come within 3% of it.
_NORM_STEPS, _NORM_MARGIN = 14, 1.04


@program(static_argnames=("shape", "width", "is_measured"))
def preconditioned(
    points: Array,
    shape: tuple[int, ...],
    width: int,
    support: Support | None = None,
    kept: AnyArray | None = None,
    is_measured: bool = True,
) -> NonUniformFourier:
    """The transform with weights of density^−½, which bring its singular values close together.

    Samples that are not `kept` get a weight of 0.
    """
    points = points.reshape(-1, len(shape))
    weights = lax.rsqrt(density(points, shape, support, kept))
    fourier = NonUniformFourier.of(points, shape, width, support)
    fourier = fourier.replace(weights=weights if kept is None else weights * kept.ravel())
    return fourier.replace(norm_squared=norm_squared(fourier, points)) if is_measured else fourier


def norm_squared(fourier: Operator, like: Array) -> Array:
    x = jax.ShapeDtypeStruct(fourier.shape, jnp.result_type(like, 1j))
    found = largest_eigenvalue(lambda v: fourier.adjoint(fourier(v)), x, _NORM_MARGIN, _NORM_STEPS)
    return found.upper


def capped(densities: Array, cap: ArrayLike) -> Array:
    """Densities that level off at about `cap` times their median, which stays as it is.

    At the dense centre of k-space, the errors of maps and trajectory outweigh the noise.
    """
    # A sample that is left out has a stand-in of exactly 1.
    median = jnp.nan_to_num(jnp.nanmedian(jnp.where(densities == 1, jnp.nan, densities)), nan=1)
    return densities * (1 + cap) / (densities / median + cap)


def density(
    points: Array,
    shape: tuple[int, ...],
    support: Support | None = None,
    kept: AnyArray | None = None,
) -> Array:
    """Σ_j |⟨a_i, a_j⟩|² / ‖a_i‖² for each row a_i of the transform on this support.

    This is the single-channel preconditioner of Ong, Uecker and Lustig (2020). The sum over pairs
    is a filter by the autocorrelation of the support, which is twice as wide.
    """
    inside = jnp.asarray((support or Support.whole(shape)).inside, points.dtype)
    doubled = tuple(2 * n for n in inside.shape)
    rescaled = lax.stop_gradient(points) * jnp.array(doubled, points.dtype) / jnp.array(shape)
    fourier = NonUniformFourier.of(rescaled, doubled, _ROUGH_WIDTH)
    overlaps = jnp.fft.irfftn(abs_squared(jnp.fft.rfftn(inside, doubled)), doubled)
    factor = math.prod(doubled) / math.prod(shape) / jnp.maximum(inside.sum(), 1)
    ones = jnp.ones_like(fourier.phases)
    spread = fourier.adjoint(ones if kept is None else ones * kept.ravel())
    crowding = fourier(scale(factor * jnp.fft.fftshift(overlaps), spread)).real
    return jnp.maximum(crowding, jnp.maximum(inside.sum(), 1) / math.prod(shape))
