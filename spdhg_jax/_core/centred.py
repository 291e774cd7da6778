"""The centred unitary DFT, and changes of matrix that keep the centre at N // 2."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def centred_fft(image: Any, axes: Sequence[int]) -> Any:
    """By NumPy for its arrays, and by JAX for its own."""
    fft = image.__array_namespace__().fft
    return fft.fftshift(fft.fftn(fft.ifftshift(image, axes), axes=axes, norm="ortho"), axes)


def centred_ifft(kspace: Any, axes: Sequence[int]) -> Any:
    fft = kspace.__array_namespace__().fft
    return fft.fftshift(fft.ifftn(fft.ifftshift(kspace, axes), axes=axes, norm="ortho"), axes)


def resize(array: np.ndarray, length: int, axis: int) -> np.ndarray:
    """Crops or zero-pads one axis about its centre."""
    start = array.shape[axis] // 2 - length // 2
    if length <= array.shape[axis]:
        return array.swapaxes(axis, 0)[start : start + length].swapaxes(axis, 0)
    padding = [(0, 0)] * array.ndim
    padding[axis] = (-start, length + start - array.shape[axis])
    return np.pad(array, padding)


def interpolate(image: np.ndarray, length: int, axis: int) -> np.ndarray:
    """The same field of view and intensities on `length` pixels."""
    if length == image.shape[axis]:
        return image
    gain = (length / image.shape[axis]) ** 0.5
    return gain * centred_ifft(resize(centred_fft(image, [axis]), length, axis), [axis])


def remove_oversampling(
    kspace: np.ndarray, sampled: np.ndarray, length: int, axis: int
) -> tuple[np.ndarray, np.ndarray]:
    """The k-space and mask of the central `length` pixels along `axis`, which is negative."""
    full = kspace.shape[axis]
    if length == full:
        return kspace, sampled
    position = (np.arange(length) - length // 2) * full / length + full // 2
    sampled = sampled.take(np.rint(position).astype(int), axis, mode="clip")
    # Cropping rings into the part of an asymmetric echo that was never measured.
    return centred_fft(
        resize(centred_ifft(kspace, [axis]), length, axis), [axis]
    ) * sampled, sampled
