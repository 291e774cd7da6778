"""Signals whose image is known, and readouts made of them."""

import numpy as np


def frequencies(count, field_of_view):
    return (np.arange(count) - count // 2) / field_of_view


def spot(k, place, width=10):
    """One coil's signal at `k` (cycles per mm) from a Gaussian at `place` (mm), each by axis."""
    radius, phase = sum(part**2 for part in k), sum(a * b for a, b in zip(k, place, strict=True))
    return np.exp(-2 * (np.pi * width) ** 2 * radius - 2j * np.pi * phase).astype("c8")[None]


def spokes(shots=24, samples=32):
    """Complex kx + i·ky, `(shot, sample)`, within ±0.5."""
    return np.exp(1j * np.pi * np.arange(shots)[:, None] / shots) * frequencies(samples, samples)


def centroid(image):
    """In indices, of what is above half of the peak."""
    weights = np.maximum(abs(image) - abs(image).max() / 2, 0)
    return np.array([np.average(index, weights=weights) for index in np.indices(image.shape)])


def back_projected(scan):
    """The first coil's images by the plain inverse DFT, with a radial density if off the grid."""
    kspace = scan.kspace.take(0, len(scan.stack_axes))
    if scan.trajectory is None:
        axes = range(-len(scan.image_shape), 0)
        return np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(kspace, axes), axes=axes), axes)
    points = np.broadcast_to(scan.trajectory, (*kspace.shape, len(scan.image_shape)))
    images = np.zeros(scan.stack_shape + scan.image_shape, complex)
    for index in np.ndindex(scan.stack_shape):
        k = points[index].reshape(-1, len(scan.image_shape))
        weighted = kspace[index].ravel() * np.maximum(np.linalg.norm(k[:, -2:], axis=1), 0.2)
        waves = [
            np.exp(2j * np.pi * np.outer(k[:, axis], frequencies(n, n)))
            for axis, n in enumerate(scan.image_shape)
        ]
        names = "zyx"[-len(waves) :]
        formula = f"k,{','.join('k' + name for name in names)}->{names}"
        images[index] = np.einsum(formula, weighted, *waves, optimize=True)
    return images


def mrd_lines(kspace, numbers=None, **fields):
    """A readout for each line of `(coil, line, sample)` data."""
    numbers = range(kspace.shape[1]) if numbers is None else numbers
    return [{"data": kspace[:, line], "line": line, **fields} for line in numbers]


def twix_lines(kspace, numbers=None, **fields):
    numbers, centre = range(kspace.shape[1]) if numbers is None else numbers, kspace.shape[1] // 2
    return [{"data": kspace[:, n], "Lin": n, "CenterLin": centre, **fields} for n in numbers]
