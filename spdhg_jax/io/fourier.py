"""The centred unitary DFT, and changes of matrix that keep the centre at N // 2."""

from collections.abc import Sequence

import numpy as np


def to_kspace(image: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    shifted = np.fft.ifftshift(image, axes)
    return np.fft.fftshift(np.fft.fftn(shifted, axes=axes, norm="ortho"), axes)


def to_image(kspace: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    shifted = np.fft.ifftshift(kspace, axes)
    return np.fft.fftshift(np.fft.ifftn(shifted, axes=axes, norm="ortho"), axes)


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
    return gain * to_image(resize(to_kspace(image, [axis]), length, axis), [axis])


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
    return to_kspace(resize(to_image(kspace, [axis]), length, axis), [axis]) * sampled, sampled
