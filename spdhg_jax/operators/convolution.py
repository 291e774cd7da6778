"""Convolution, by the FFT."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import AnyArray, abs_squared, checked_shape, is_shape
from spdhg_jax.errors import InputError
from spdhg_jax.operators.base import Operator


class Convolution(Operator):
    """x ↦ kernel ∗ x, centred as `scipy.ndimage.convolve` is, at index n // 2 of the kernel.

    Args:
        kernel: With one axis for each of x's, real or complex. In `Blocks`, a stack of kernels.
        shape: The shape of x, and of the result.
        boundary: "periodic", or "zero" if x is 0 beyond its edges.

    Examples:
        >>> A = sj.Convolution(jnp.array([1.0, 2.0, 3.0]), (4,))
        >>> A(jnp.array([0.0, 1.0, 0.0, 0.0])).round().tolist()
        [1.0, 2.0, 3.0, 0.0]
    """

    spectrum: AnyArray
    """Of a real kernel, only the half that `rfftn` keeps."""
    shape: tuple[int, ...] = static()
    period: tuple[int, ...] = static()
    is_real: bool = static()

    def __init__(
        self, kernel: ArrayLike, shape: tuple[int, ...], *, boundary: str = "periodic"
    ) -> None:
        taps, shape = checks.finite("kernel", kernel), checked_shape(shape)
        checks.one_of("boundary", boundary, ("periodic", "zero"))
        if not is_shape(shape) or jnp.ndim(taps) - len(shape) not in (0, 1) or not np.size(taps):
            raise InputError(
                f"kernel has shape {jnp.shape(taps)}, but x has shape {shape}; give the kernel one "
                "axis for each of x's, of length 1 where it does not blur"
            )
        lengths, is_real = taps.shape[-len(shape) :], not jnp.iscomplexobj(taps)
        period = shape
        if boundary == "zero":
            period = tuple(n + k // 2 for n, k in zip(shape, lengths, strict=True))
        xp = np if checks.is_concrete(taps) else jnp
        axes = tuple(range(-len(shape), 0))
        for axis, n in zip(axes, period, strict=True):
            taps = _wrapped(xp.asarray(taps), axis, n)
        spectrum = (xp.fft.rfftn if is_real else xp.fft.fftn)(taps, axes=axes)
        self._set(spectrum=spectrum, shape=shape, period=period, is_real=is_real)

    def __call__(self, x: ArrayLike) -> Array:
        return self._filtered(jnp.asarray(x), self.spectrum)

    def adjoint(self, y: ArrayLike) -> Array:
        return self._filtered(jnp.asarray(y), self.spectrum.conj())

    def gram_bound(self) -> Array:
        return abs_squared(self.spectrum).max()

    def _filtered(self, x: Array, spectrum: AnyArray) -> Array:
        if x.shape != self.shape or spectrum.ndim != x.ndim:
            raise InputError(
                f"one kernel takes x of shape {self.shape}, not {x.shape}; for a stack of kernels, "
                "use Blocks"
            )
        if not self.is_real:
            result = jnp.fft.ifftn(spectrum * jnp.fft.fftn(x, self.period))
        elif jnp.iscomplexobj(x):
            return lax.complex(self._filtered(x.real, spectrum), self._filtered(x.imag, spectrum))
        else:
            result = jnp.fft.irfftn(spectrum * jnp.fft.rfftn(x, self.period), self.period)
        return result[tuple(map(slice, self.shape))]


def _wrapped(taps: AnyArray, axis: int, period: int) -> AnyArray:
    """One period along this axis, with the kernel's centre at index 0."""
    xp = np if isinstance(taps, np.ndarray) else jnp
    taps, length = xp.moveaxis(taps, axis, -1), taps.shape[axis]
    taps = xp.pad(taps, [(0, 0)] * (taps.ndim - 1) + [(0, -length % period)])
    taps = taps.reshape(*taps.shape[:-1], -1, period).sum(-2)
    return xp.moveaxis(xp.roll(taps, -(length // 2), -1), -1, axis)
