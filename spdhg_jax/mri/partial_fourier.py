"""Partial Fourier: an image with a smooth phase is nearly fixed by one half of its k-space."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core.centred import centred_ifft
from spdhg_jax._core.scan import calibration_region
from spdhg_jax.functionals import Functional

_SHORT_SIDE = 0.8  # of the long one; scanners offer 7/8 at most, which leaves 0.75
_LEAST_REACH = 3  # samples to each side of the centre; fewer do not show whether a phase is smooth
_FLAT_PART = 0.5  # of the wider window
_NEIGHBOURHOOD = 0.25  # of the box's reach: the bandwidth that roughness is averaged down to
# The detail's imaginary power over its real power. Trust falls from 1 to 0 between these, and past
# them the penalty made real heads worse.
_ROUGH = (0.007, 0.025)


class OffPhase(Functional):
    """Σ weight · |Im(x / phase)|, for a `phase` of modulus 1."""

    weight: ArrayLike
    phase: Array
    separable = True
    weight_field = "weight"
    is_finite = is_bounded_below = True

    def __call__(self, x: Array) -> Array:
        return jnp.sum(self.weight * jnp.abs(self._across(x)))

    def conjugate_prox(self, v: Array, step: ArrayLike) -> Array:
        limit = jnp.asarray(self.weight)
        return 1j * self.phase * jnp.clip(self._across(v), -limit, limit)

    def _across(self, x: Array) -> Array:
        return (x * self.phase.conj()).imag


def is_partial(mask: np.ndarray) -> bool:
    """Whether an axis is sampled less far to one side than chance explains, around a centre."""

    def is_lopsided(axis: int) -> bool:
        others = tuple(a for a in range(mask.ndim) if a != axis)
        lines = np.flatnonzero(mask.any(others)) - mask.shape[axis] // 2
        short, long = sorted([-lines[0], lines[-1]])
        return short < _SHORT_SIDE * long and long - short > 2 * np.diff(lines).max(initial=1)

    return min(_reaches(mask)) >= _LEAST_REACH and any(map(is_lopsided, range(mask.ndim)))


def smooth_phase(
    coils: Iterable[np.ndarray], maps: np.ndarray, mask: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """The phase of the image that the symmetric centre gives, and a trust in it from 0 to 1.

    Where the phase is smooth, the finer detail of that image has it too.

    Args:
        coils: Each one's centred k-space.
        maps: `(coil, *grid)`.
        mask: Where k-space was sampled.
        noise: The deviation of one sample.
    """
    reaches = _reaches(mask)
    if min(reaches) < _LEAST_REACH:
        return np.ones(mask.shape, np.complex64), np.zeros(mask.shape, np.float32)
    box = np.zeros(mask.shape, bool)
    box[calibration_region(mask)] = True
    pairs = zip(maps, coils, strict=True)
    axes = tuple(range(box.ndim))
    image = sum(coil.conj() * centred_ifft(box * kspace, axes) for coil, kspace in pairs)
    narrow = _window(mask.shape, reaches, 0)
    band = _window(mask.shape, reaches, _FLAT_PART) - narrow

    def refined(phase: np.ndarray) -> np.ndarray:
        return phase * np.exp(1j * np.angle(_filtered(narrow, image / phase)))

    phase = refined(np.ones(mask.shape, np.complex64))
    detail = _filtered(band, image / phase)
    # A slope of the phase shifts k-space against the window, which further passes make up for.
    # They also fit what is rough, so the trust rests on the first.
    phase = refined(refined(phase))
    of_noise = noise**2 / 2 * np.mean(band**2) * sum(np.abs(coil) ** 2 for coil in maps)
    around = _window(mask.shape, [max(_NEIGHBOURHOOD * n, _LEAST_REACH) for n in reaches], 0)
    along, across = (_filtered(around, p).real for p in (detail.real**2, detail.imag**2 - of_noise))
    roughness = across / np.maximum(along, np.finfo(np.float32).tiny ** 0.5)
    return phase, np.interp(roughness, _ROUGH, (1, 0)).astype(np.float32)


def _reaches(mask: np.ndarray) -> list[int]:
    """How far the fully sampled box reaches to both sides of the centre, along each axis."""
    box = calibration_region(mask)
    return [
        min(n // 2 - s.start, s.stop - 1 - n // 2) for s, n in zip(box, mask.shape, strict=True)
    ]


def _window(shape: tuple[int, ...], reaches: Iterable[float], flat: float) -> np.ndarray:
    """Tukey's: 1 over the `flat` part of each reach, and then down to 0 along a cosine."""
    window = np.ones((), np.float32)
    for n, reach in zip(shape, reaches, strict=True):
        fall = (np.abs(np.arange(n) - n // 2) / (reach + 1) - flat) / (1 - flat)
        profile = (1 + np.cos(np.pi * np.clip(fall, 0, 1))) / 2
        window = np.multiply.outer(window, profile.astype(np.float32))
    return window


def _filtered(window: np.ndarray, image: np.ndarray) -> np.ndarray:
    return np.fft.ifftn(np.fft.ifftshift(window) * np.fft.fftn(image))
