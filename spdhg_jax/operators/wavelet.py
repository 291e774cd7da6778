"""The orthogonal Daubechies wavelet transform, for any size."""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spdhg_jax import _checks
from spdhg_jax._pytree import static
from spdhg_jax._vectors import add, scale
from spdhg_jax.errors import InputError
from spdhg_jax.operators.base import Operator, chosen_axes

_HIGHEST_ORDER = 10


class Wavelet(Operator):
    """The periodic transform with `order` vanishing moments (PyWavelets' "db<order>").

    The result is `(coarse, details)`: the coarsest band, and one tuple of detail bands a level,
    finest first. Where a length is odd, its last sample joins the coarse band as it is, so the
    transform is orthogonal at every size.
    """

    shape: tuple[int, ...] = static()
    order: int = static(default=2)
    levels: int = static(default=3)
    axes: tuple[int, ...] | None = static(default=None)

    def __post_init__(self) -> None:
        _checks.whole_number("levels", self.levels)
        if _checks.whole_number("order", self.order) > _HIGHEST_ORDER:
            raise InputError(f"order must be at most {_HIGHEST_ORDER}, not {self.order}")
        self._set(shape=tuple(self.shape), axes=chosen_axes(self.axes, self.shape))

    def __call__(self, x: Array) -> tuple[Array, tuple[tuple[Array, ...], ...]]:
        details = []
        for axes in self._axes_by_level():
            bands = [x]
            for axis in axes:
                bands = [half for band in bands for half in _analyse(band, axis, self.order)]
            x = bands[0]
            details.append(tuple(bands[1:]))
        return x, tuple(details)

    def adjoint(self, y: tuple[Array, tuple[tuple[Array, ...], ...]]) -> Array:
        x, details = y
        for axes, level in reversed(list(zip(self._axes_by_level(), details, strict=True))):
            bands = [x, *level]
            for axis in reversed(axes):
                pairs = zip(bands[::2], bands[1::2], strict=True)
                bands = [_synthesise(low, high, axis, self.order) for low, high in pairs]
            (x,) = bands
        return x

    def gram_bound(self) -> float:
        return 1.0

    def _axes_by_level(self) -> list[list[int]]:
        """The axes that still have two samples to split, at each level."""
        axes = chosen_axes(self.axes, self.shape)
        return [[a for a in axes if self.shape[a] > 2**level] for level in range(self.levels)]


@functools.cache
def _filters(order: int) -> tuple[list[float], list[float]]:
    """Daubechies' low-pass filter, by spectral factorisation, and its high-pass mirror."""
    zeros = [-1.0] * order
    for y in np.roots([math.comb(order - 1 + k, k) for k in reversed(range(order))]):
        zeros.append(min(np.roots([1, 4 * y - 2, 1]), key=abs))
    low = np.poly(zeros).real
    low *= math.sqrt(2) / low.sum()
    return low.tolist(), (low[::-1] * (-1) ** np.arange(2 * order)).tolist()


def _analyse(x: Array, axis: int, order: int) -> tuple[Array, Array]:
    even = x.shape[axis] // 2 * 2
    wrapped = _wrap(lax.slice_in_dim(x, 0, even, axis=axis), axis, order - 1)
    taps = [lax.slice_in_dim(wrapped, k, k + even - 1, 2, axis) for k in range(2 * order)]
    low, high = (add(*map(scale, weights, taps)) for weights in _filters(order))
    return jnp.concatenate([low, lax.slice_in_dim(x, even, None, axis=axis)], axis), high


def _synthesise(low: Array, high: Array, axis: int, order: int) -> Array:
    half, margin = high.shape[axis], order // 2
    bands = [_wrap(lax.slice_in_dim(b, 0, half, axis=axis), axis, margin) for b in (low, high)]
    phases: list[list[Array]] = [[], []]
    for (band, weights), k in itertools.product(
        zip(bands, _filters(order), strict=True), range(2 * order)
    ):
        shift, phase = divmod(k + 1 - order, 2)
        tap = lax.slice_in_dim(band, margin - shift, margin - shift + half, axis=axis)
        phases[phase].append(scale(weights[k], tap))
    interleaved = lax.collapse(jnp.stack([add(*p) for p in phases], axis + 1), axis, axis + 2)
    return jnp.concatenate([interleaved, lax.slice_in_dim(low, half, None, axis=axis)], axis)


def _wrap(x: Array, axis: int, margin: int) -> Array:
    return jnp.pad(x, [(margin, margin) if a == axis else (0, 0) for a in range(x.ndim)], "wrap")
