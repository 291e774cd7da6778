"""Daubechies' wavelet transform for any size: orthogonal, or undecimated."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spdhg_jax._core import checks
from spdhg_jax._core.kernels import compiled_once, unfused
from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import add, chosen_axes, scale
from spdhg_jax.errors import InputError
from spdhg_jax.operators.base import Operator

_HIGHEST_ORDER = 10


class Wavelet(Operator):
    """The periodic transform with `order` vanishing moments (PyWavelets' "db<order>").

    The result is `(coarse, details)`: the coarsest band, and one tuple of detail bands a level,
    finest first. Where a length is odd, its last sample joins the coarse band as it is, so the
    transform is orthogonal at every size.

    Args:
        shape: The shape of x.
        order: The number of vanishing moments, from 1 (Haar) to 10.
        levels: How many times the coarse band is split.
        axes: The axes to transform; by default all.

    Examples:
        >>> W = sj.Wavelet((5,))
        >>> bool(jnp.allclose(W.adjoint(W(jnp.ones(5))), 1))
        True
    """

    shape: tuple[int, ...] = static()
    order: int = static(default=2, kw_only=True)
    levels: int = static(default=3, kw_only=True)
    axes: tuple[int, ...] | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        checks.whole_number("levels", self.levels)
        if checks.whole_number("order", self.order) > _HIGHEST_ORDER:
            raise InputError(f"order must be at most {_HIGHEST_ORDER}, not {self.order}")
        self._set(shape=tuple(self.shape), axes=chosen_axes(self.axes, self.shape))

    @compiled_once
    def __call__(self, x: Array) -> tuple[Array, tuple[tuple[Array, ...], ...]]:
        details = []
        for axes in self._axes_by_level():
            bands = [x]
            for axis in axes:
                bands = unfused(functools.partial(_split, axis=axis, order=self.order), bands)
            x = bands[0]
            details.append(tuple(bands[1:]))
        return x, tuple(details)

    @compiled_once
    def adjoint(self, y: tuple[Array, tuple[tuple[Array, ...], ...]]) -> Array:
        x, details = y
        for axes, level in reversed(list(zip(self._axes_by_level(), details, strict=True))):
            bands = [x, *level]
            for axis in reversed(axes):
                bands = unfused(functools.partial(_merge, axis=axis, order=self.order), bands)
            (x,) = bands
        return x

    def gram_bound(self) -> float:
        return 1.0

    def _axes_by_level(self) -> list[list[int]]:
        """The axes that still have two samples to split, at each level."""
        axes = chosen_axes(self.axes, self.shape)
        return [[a for a in axes if self.shape[a] > 2**level] for level in range(self.levels)]


class UndecimatedWavelet(Wavelet):
    """The transform of every shift of x at once. Each band has the shape of x, and WᴴW = I.

    The result is one tuple: the detail bands, finest first, and then the coarsest band.
    """

    @compiled_once
    def __call__(self, x: Array) -> Any:
        details: list[Array] = []
        for level, axes in enumerate(self._axes_by_level()):
            bands = [x]
            for axis in axes:
                bands = unfused(functools.partial(self._halves, axis, 2**level), bands)
            x, details = bands[0], details + bands[1:]
        return (*details, x)

    @compiled_once
    def adjoint(self, y: Any) -> Array:
        *details, x = y
        for level, axes in reversed(list(enumerate(self._axes_by_level()))):
            first = len(details) - (2 ** len(axes) - 1)
            bands, details = [x, *details[first:]], details[:first]
            for axis in reversed(axes):
                bands = unfused(functools.partial(self._joined, axis, 2**level), bands)
            (x,) = bands
        return x

    def adjoint_inverse(self, z: Array) -> Any:
        return self(z)

    def band_weights(self) -> list[float]:
        """With these, the L1 norm of the bands is the mean of `Wavelet`'s over all shifts."""
        weights, weight = [], 1.0
        for axes in self._axes_by_level():
            weight /= 2 ** (len(axes) / 2)
            weights += [weight] * (2 ** len(axes) - 1)
        return [*weights, weight]

    def _halves(self, axis: int, spacing: int, bands: list[Array]) -> list[Array]:
        filters = _filters(self.order)
        return [_filtered(band, taps, axis, -spacing) for band in bands for taps in filters]

    def _joined(self, axis: int, spacing: int, halves: list[Array]) -> list[Array]:
        low, high = _filters(self.order)
        pairs = zip(halves[::2], halves[1::2], strict=True)
        return [
            _filtered(a, low, axis, spacing) + _filtered(b, high, axis, spacing) for a, b in pairs
        ]


def _filtered(band: Array, taps: list[float], axis: int, spacing: int) -> Array:
    terms = (scale(tap / 2**0.5, jnp.roll(band, k * spacing, axis)) for k, tap in enumerate(taps))
    return add(*terms)


@functools.cache
def _filters(order: int) -> tuple[list[float], list[float]]:
    """Daubechies' low-pass filter, by spectral factorisation, and its high-pass mirror."""
    zeros = [-1.0] * order
    for y in np.roots([math.comb(order - 1 + k, k) for k in reversed(range(order))]):
        zeros.append(min(np.roots([1, 4 * y - 2, 1]), key=abs))
    low = np.poly(zeros).real
    low *= math.sqrt(2) / low.sum()
    return low.tolist(), (low[::-1] * (-1) ** np.arange(2 * order)).tolist()


def _taps(order: int) -> list[tuple[int, int]]:
    """For each filter tap: how many pairs of samples ahead it reads, and which of the pair."""
    return [divmod(tap + 1 - order, 2) for tap in range(2 * order)]


def _split(bands: list[Array], axis: int, order: int) -> list[Array]:
    """Each band's low and high halves along an axis."""
    halves = []
    for band in bands:
        paired = band.shape[axis] // 2 * 2
        phases = [lax.slice_in_dim(band, phase, paired, 2, axis) for phase in (0, 1)]
        taps = [jnp.roll(phases[phase], -shift, axis) for shift, phase in _taps(order)]
        low, high = (add(*map(scale, weights, taps)) for weights in _filters(order))
        unpaired = lax.slice_in_dim(band, paired, None, axis=axis)
        halves += [jnp.concatenate([low, unpaired], axis), high]
    return halves


def _merge(halves: list[Array], axis: int, order: int) -> list[Array]:
    """The adjoint of `_split`, which is also its inverse."""
    bands = []
    for coarse, high in zip(halves[::2], halves[1::2], strict=True):
        low, unpaired = jnp.split(coarse, [high.shape[axis]], axis)
        phases: tuple[list[Array], list[Array]] = ([], [])
        for (shift, phase), a, b in zip(_taps(order), *_filters(order), strict=True):
            phases[phase].append(jnp.roll(scale(a, low) + scale(b, high), shift, axis))
        even, odd = (jnp.expand_dims(add(*terms), axis + 1) for terms in phases)
        is_even = jnp.expand_dims(jnp.arange(2) == 0, range(1, even.ndim - axis - 1))
        interleaved = lax.collapse(jnp.where(is_even, even, odd), axis, axis + 2)
        bands.append(jnp.concatenate([interleaved, unpaired], axis))
    return bands
