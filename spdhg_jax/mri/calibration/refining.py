"""Enlarges a calibration region: the image fills in the samples that the middle of k-space lacks.

Each round solves for a coarse image on fixed maps, and estimates the maps again from the k-space
that it gives. Some samples are held out of all the rounds, and choose the best.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spdhg_jax._core.centred import centred_fft, centred_ifft
from spdhg_jax._core.programs import program
from spdhg_jax._core.scan import calibration_region, central_box
from spdhg_jax._core.vectors import EXACT, abs_squared, ratio, scale
from spdhg_jax.functionals import TotalVariation
from spdhg_jax.mri.calibration.espirit import (
    INSIDE_EIGENVALUE,
    LARGEST_REGION,
    common_maps,
    is_lopsided,
    margins,
)
from spdhg_jax.mri.encoding import off_grid
from spdhg_jax.mri.fourier import Fourier, Layout, PackedFourier
from spdhg_jax.mri.inspection.image import mean_brightness, zero_filled_power
from spdhg_jax.mri.sense import coil_problem, pack
from spdhg_jax.problem.problem import Problem, in_precision
from spdhg_jax.solvers.rules.balanced import first_steps
from spdhg_jax.solvers.sampling import Full
from spdhg_jax.solvers.step import init, run_until

# Coil maps as smooth functions that are fitted to the data, given an image.
#
# This is the maps' half of JSENSE (Ying and Sheng, 2007), with the Sobolev weights of NLINV (Uecker
# et al., 2008). It needs less calibration than ESPIRiT, and is less exact.


_COSINES = 24  # an axis; unlike Fourier's waves, they do not join opposite edges
_CORNER = 1.5  # cycles, from which a wave's weight falls as the third power
_DAMPING = 1e-3  # of the image's energy
_CONJUGATE_GRADIENT_STEPS = 8
_MOMENTUM = 0.7  # alternating is slow; much more makes the maps drift


def blurred_maps(centre: np.ndarray, box: tuple[slice, ...]) -> np.ndarray:
    """The coil images of the `box` of centred k-space `(coil, *grid)`, over their norm."""
    axes = tuple(range(1, centre.ndim))
    hann = (np.hanning(side.stop - side.start + 2)[1:-1] for side in box)
    windowed = np.zeros_like(centre)
    windowed[:, *box] = centre[:, *box] * functools.reduce(np.multiply.outer, hann)
    images = centred_ifft(windowed, axes)
    return images / np.maximum(np.linalg.norm(images, axis=0), np.finfo(np.float32).tiny)


@program(runs_long=True)
def refitted(
    maps: Array, last_fit: Array, image: Array, data: Array, fourier: Fourier
) -> tuple[Array, Array, Array]:
    """The maps to try next, the unit maps that fit `data` better, and the image on those."""
    counts = [min(n, _COSINES) for n in image.shape]
    cycles = np.linalg.norm(np.indices(counts), axis=0) / 2
    weights = ((1 + (cycles / _CORNER) ** 2) ** -1.5).astype(np.float32)

    def smooth(coefficients: Array) -> Array:
        field = scale(weights, coefficients)
        for n, count in zip(image.shape, counts, strict=True):
            waves = np.cos(np.pi * np.outer(np.arange(count), np.arange(n) + 0.5) / n)
            field = jnp.tensordot(field, waves.astype(np.float32), (0, 0), precision=EXACT)
        return field

    def smooth_adjoint(field: Array) -> Array:
        # `smooth` is real, so its transpose is its adjoint.
        return jax.linear_transpose(smooth, jnp.zeros(counts, field.dtype))(field)[0]

    def pulled_back(samples: Array) -> Array:
        return smooth_adjoint(image.conj() * fourier.adjoint(samples))

    def normal(c: Array) -> Array:
        return pulled_back(fourier(image * smooth(c))) + _DAMPING * abs_squared(image).sum() * c

    def corrected(one_map: Array, samples: Array) -> Array:
        gradient = pulled_back(samples - fourier(image * one_map))
        step, _ = jax.scipy.sparse.linalg.cg(normal, gradient, maxiter=_CONJUGATE_GRADIENT_STEPS)
        return one_map + smooth(step)

    fit, length = _normalised(jax.vmap(corrected)(maps, data))
    return _normalised(fit + _MOMENTUM * (fit - last_fit))[0], fit, scale(length, image)


def _normalised(maps: Array) -> tuple[Array, Array]:
    length = jnp.sqrt(abs_squared(maps).sum(0))
    return scale(ratio(1, length[None]), maps), length


# Enlarges a calibration region: the image fills in the samples that the middle of k-space lacks.


_COARSE_SIDE = {2: 48, 3: 32}  # a finer image gives no better maps
_HELD_OUT = 0.1  # of the samples in the outer half, which ESPIRiT does not look at
_AS_GOOD = 1.01  # they cannot tell nearer errors apart, and the later round is then the better
_LEAST_WEIGHT, _WEIGHT_OF_NOISE = 0.006, 0.5  # more lets the maps take on the image's contrast
_ESPIRIT_ROUNDS, _EPOCHS = 4, 60
_SMOOTH_ROUNDS, _SMOOTH_EPOCHS = 24, 15
ENOUGH_FOR_ESPIRIT = 8  # a side; from less, its first maps may be too poor to start from
# A whole region makes the eigenvalues exact, and each pixel of empty margin is one more unknown.
_THRESHOLD = 0.9
_ACCURACY, _DENSITY_CAP = 3e-3, 2.0  # off the grid


class Middle(NamedTuple):
    """The samples of a coarse image: `(coil, *grid)`, centred; or `(coil, sample)` at `points`."""

    kspace: np.ndarray
    sampled: np.ndarray
    grid: tuple[int, ...]
    points: np.ndarray | None = None


class Calibration(NamedTuple):
    calibration_images: np.ndarray
    """`(image, coil, *grid)`, centred."""
    sampled: np.ndarray
    threshold: float = INSIDE_EIGENVALUE
    """The eigenvalue under which its maps are zero."""


def coarse_grid(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(min(n, _COARSE_SIDE[len(shape)]) for n in shape)


def refined(middle: Middle, first: Calibration | None, sets: int, noise: float) -> Calibration:
    """`first`, unless another predicts better. It is None if it is too small for ESPIRiT."""
    coarse = _CoarseProblem(middle, sets, noise)
    tried = [] if first is None else list(coarse.rounds(first))
    if middle.points is None:
        box = calibration_region(middle.sampled, LARGEST_REGION)
        sides = zip((side.stop - side.start for side in box), middle.grid, strict=True)
        is_small = any(0 < side < min(ENOUGH_FOR_ESPIRIT, n) for side, n in sides)
        if is_small or first is None or any(map(is_lopsided, margins(box, middle.grid))):
            tried += coarse.rounds(coarse.by_smooth_maps(box))
    errors = np.nan_to_num([error for error, _ in tried], nan=np.inf)
    is_good = (errors <= _AS_GOOD * errors.min()) & (first is None or errors < errors[0])
    return tried[max(np.flatnonzero(is_good), default=0)][1]


class _CoarseProblem:
    """Its data are scaled to a brightness of 1."""

    def __init__(self, middle: Middle, sets: int, noise: float) -> None:
        kspace, sampled, grid, points = middle
        self._grid, self._sets, self._noise = grid, sets, noise
        self._cap = None if points is None else _DENSITY_CAP
        positions = np.moveaxis(np.indices(grid), 0, -1) - np.array(grid) // 2
        inner = np.minimum(LARGEST_REGION, np.array(grid) // 2) / 2
        is_outer = np.any(np.abs(positions if points is None else points) > inner, -1)
        held = sampled & is_outer & (np.random.default_rng(0).random(sampled.shape) < _HELD_OUT)

        def transform(kept: np.ndarray) -> Fourier:
            if points is None:
                return PackedFourier.of(kept, Layout(), grid)
            return off_grid(points, grid, _ACCURACY, kept=kept)

        self._fourier, held_fourier = transform(sampled & ~held), transform(held)
        kspace = kspace.astype(np.complex64)
        self._unit = mean_brightness(np.asarray(zero_filled_power(self._fourier, kspace)))
        self._kspace = kspace / self._unit
        self._data = pack(self._fourier, self._kspace)
        self._held = held_fourier, pack(held_fourier, self._kspace)
        weight = math.hypot(_LEAST_WEIGHT, _WEIGHT_OF_NOISE * noise / self._unit)
        self._g = TotalVariation(weight, axes=tuple(range(-len(grid), 0)))

    def rounds(self, calibration: Calibration) -> Iterator[tuple[float, Calibration]]:
        """It and its successors, each after its error on the held-out samples."""
        for _ in range(1 + _ESPIRIT_ROUNDS):
            # Not at its threshold: a coarse image rings beyond the object, and needs the room.
            maps = common_maps(*calibration[:2], self._grid, self._sets, self._noise)
            error, following = self._filled(maps, self._image(maps, _EPOCHS))
            yield error, calibration
            calibration = following

    def by_smooth_maps(self, box: tuple[slice, ...]) -> Calibration:
        maps = fit = jax.device_put(blurred_maps(self._kspace, box))
        image = self._image(maps, _SMOOTH_EPOCHS)
        for _ in range(_SMOOTH_ROUNDS):
            maps, fit, image = refitted(maps, fit, image, self._data, self._fourier)
            image = self._image(maps, _SMOOTH_EPOCHS, image)
        return self._filled(maps, image)[1]

    def _image(self, maps: Array, epochs: int, start: Array | None = None) -> Array:
        problem = coil_problem(self._data, maps, self._g, self._fourier, density_cap=self._cap)
        zero = np.zeros(problem.shape, np.complex64)
        return _by_pdhg(problem, zero if start is None else start, epochs)

    def _filled(self, maps: Array, image: Array) -> tuple[float, Calibration]:
        error, kspace = _predicted(maps, image, (self._fourier, self._data), self._held)
        box = central_box(self._grid, tuple(min(LARGEST_REGION, n) for n in self._grid))
        region = self._unit * np.asarray(kspace)[:, *box]
        return float(error), Calibration(region[None], np.ones(region.shape[1:], bool), _THRESHOLD)


@program(runs_long=True)
def _by_pdhg(problem: Problem, start: Array, epochs: int) -> Array:
    """On so small a problem, `solve` would compile for far longer than this runs."""
    problem = in_precision(problem)
    steps = first_steps(problem, Full(), None).replace(_inner_steps=jnp.int32(2))
    return run_until(problem, steps, Full(), jax.random.key(0), init(problem, start), epochs).x


@program
def _predicted(
    maps: Array, image: Array, used: tuple[Fourier, Array], held: tuple[Fourier, Array]
) -> tuple[Array, Array]:
    """The error on the `held` samples; and each coil's k-space, with the `used` ones put back."""
    rank = len(used[0].shape)
    images = maps * jnp.expand_dims(image, -rank - 1)
    images = images.sum(0) if image.ndim > rank else images

    def consistent(coil: Array, data: Array) -> Array:
        fourier = used[0]
        return coil + fourier.adjoint(data - fourier(coil)) / fourier.gram_bound()

    error = jnp.linalg.norm((jax.vmap(held[0].__call__)(images) - held[1]).ravel())
    return error, centred_fft(jax.vmap(consistent)(images, used[1]), tuple(range(-rank, 0)))
