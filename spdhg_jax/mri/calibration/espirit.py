"""Coil maps by ESPIRiT (Uecker et al., Magnetic Resonance in Medicine 71, 2014).

The patches of a fully sampled centre span a subspace. In image space the projection onto it is a
small matrix at each pixel, and the maps are its eigenvectors with an eigenvalue near 1.
"""

import functools
import itertools
import math
import operator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.devices import reduced
from spdhg_jax._core.kernels import map_over
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.programs import program
from spdhg_jax._core.scan import calibration_region, sampled_anywhere
from spdhg_jax._core.vectors import EXACT, AnyArray, abs_squared, ratio, scale
from spdhg_jax.errors import InputError

# Two operations on periodic image grids: resampling, and filling holes.


def resample(image: Array, shape: tuple[int, ...]) -> Array:
    """Cubic interpolation of the last axes to `shape`, keeping the centre at index N // 2."""
    if jnp.iscomplexobj(image):
        # The weights are real, and two real products cost much less than a complex one.
        return lax.complex(*resample(jnp.stack([image.real, image.imag]), shape))
    first = image.ndim - len(shape)
    for old, new in zip(image.shape[first:], shape, strict=True):
        weights = _cubic_weights(old, new).astype(image.dtype)
        image = jnp.tensordot(image, weights, (first, 1), precision=EXACT)
    return image


def _cubic_weights(old: int, new: int) -> np.ndarray:
    """Keys' kernel, as a `(new, old)` matrix."""
    offsets = np.subtract.outer((np.arange(new) - new // 2) * old / new, np.arange(old) - old // 2)
    d = np.abs((offsets + old / 2) % old - old / 2)
    return np.select([d < 1, d < 2], [(1.5 * d - 2.5) * d**2 + 1, -0.5 * (d - 1) * (d - 2) ** 2])


def without_holes(inside: Array) -> Array:
    """Add the pixels that the object encloses, such as dark tissue."""
    calibration_images = itertools.product(range(inside.ndim), (False, True))
    in_sight_of_edge = (
        lax.cummax(inside.astype(jnp.int8), *look) == 0 for look in calibration_images
    )

    def flood(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        outside = carry[0]
        around = (jnp.roll(outside, shift, a) for a in range(inside.ndim) for shift in (-1, 1))
        grown = functools.reduce(jnp.logical_or, around, outside) & ~inside
        return grown, jnp.any(grown != outside)

    start = functools.reduce(jnp.logical_or, in_sight_of_edge), jnp.asarray(True)
    return ~lax.while_loop(lambda carry: carry[1], flood, start)[0]


# ESPIRiT's steps from the calibration region to its matrix at each pixel.
#
# They take NumPy or JAX arrays, and return the same kind. The maps are compiled; the check for a
# folded object is small, and runs in NumPy in less time than it would take to compile.


_SIGNAL_POWER = 1e-3  # of the strongest patch direction; weaker ones are noise
_STRONG_COIL = 0.6  # of the strongest; the coils of a ring are nearly equal, and must not tie

Sizes = tuple[int, ...]
Values = TypeVar("Values", np.ndarray, Array)


def principal_coils(centre: Values) -> Values:
    """The principal components `(coil, component)` of `(image, coil, *box)`, strongest first."""
    flat = centre.swapaxes(0, 1).reshape(centre.shape[1], -1)
    return _library(flat).linalg.eigh(_contract(flat, flat.conj().T))[1][:, ::-1]


def reference_coil(mixtures: Values) -> Any:
    """The first coil that is strong in all of `(mixture, coil)`."""
    weakest = abs(mixtures).min(0)
    return (weakest >= _STRONG_COIL * weakest.max()).argmax()


def patches_of(centre: Values, kernel: Sizes) -> Values:
    """The calibration matrix `(image, *position, coil, *kernel)` of `(image, coil, *box)`."""
    xp = _library(centre)
    windows: Any = centre
    for axis, width in enumerate(kernel, 2):
        before: list[slice] = [slice(None)] * axis
        count = centre.shape[axis] - width + 1
        windows = xp.stack([windows[*before, s : s + count] for s in range(width)], -1)
    return xp.moveaxis(windows, 1, 1 + len(kernel))


def signal_subspace(rows: Values, count: Any, noise: Any) -> Values:
    """An orthonormal basis of the patches `(patch, coil, *kernel)`, padded with zero vectors.

    Only `count` of the patches are data, with `noise` as its deviation. The rest are zero.
    """
    xp, patch = _library(rows), rows.shape[1:]
    rows = rows.reshape(len(rows), -1)
    # The smaller of the two Gram matrices has the same spectrum, and decomposes much sooner.
    if rows.shape[0] >= rows.shape[1]:
        return principal_patches(_contract(rows.T, rows.conj()), count, noise).reshape(-1, *patch)
    power, vectors = xp.linalg.eigh(_contract(rows, rows.conj().T))
    is_signal = _is_signal(power, count, rows.shape[1], noise)
    gains = xp.where(is_signal, 1 / xp.sqrt(xp.where(is_signal, power, 1)), 0)
    return (_contract(vectors.conj().T, rows) * gains[:, None]).reshape(-1, *patch)


def principal_patches(gram: Values, count: Any, noise: Any) -> Values:
    """`signal_subspace` as rows, from the sum of the products of each patch with itself."""
    power, vectors = _library(gram).linalg.eigh(gram)
    return vectors.T * _is_signal(power, count, len(gram), noise)[:, None]


def _is_signal(power: Values, count: Any, entries: int, noise: Any) -> Values:
    # Noise alone reaches σ² (√rows + √columns)², the edge of Marchenko and Pastur's law.
    noise_edge = (noise * (count**0.5 + entries**0.5)) ** 2
    return power > _library(power).maximum(_SIGNAL_POWER * power[-1], noise_edge)


def projection_spectrum(basis: Values) -> Values:
    """The Fourier coefficients `(coil, coil, *(2 · kernel − 1))` of the matrix at each pixel."""
    coils, *kernel = basis.shape[1:]
    flat = basis.reshape(len(basis), -1)
    projection = _contract(flat.T, flat.conj()) / math.prod(kernel)
    spectrum = projection.reshape(coils, *kernel, coils, *kernel)
    for done, width in enumerate(kernel):
        # Sum the pairs of positions (p, q) along this axis that share the difference p − q.
        difference = np.subtract.outer(np.arange(width), np.arange(width))
        pairs = (difference[..., None] == np.arange(1 - width, width)).astype(basis.dtype)
        spectrum = _contract(spectrum, pairs, ((1, len(kernel) - done + 2), (0, 1)))
    return spectrum


def at_pixels(spectrum: Values, grid: Sizes) -> Values:
    """The centred inverse DFT of the last axes, from a few frequencies to the pixels of `grid`."""
    first = spectrum.ndim - len(grid)
    for pixels in grid:
        matrix = _waves(pixels, spectrum.shape[first], spectrum.dtype)
        spectrum = _contract(spectrum, matrix, (first, 1))
    return spectrum


def _waves(pixels: int, frequencies: int, dtype: np.dtype) -> np.ndarray:
    """`at_pixels` along one axis, as a matrix."""
    turns = np.outer(np.arange(pixels) - pixels // 2, np.arange(frequencies) - frequencies // 2)
    return np.exp(2j * np.pi * turns / pixels).astype(dtype)


def _library(array: Values) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


def _contract(a: Values, b: Any, axes: Any = 1) -> Values:
    if isinstance(a, np.ndarray):
        return np.tensordot(a, b, axes)
    return jnp.tensordot(a, b, axes, precision=EXACT)


# Coil maps by ESPIRiT (Uecker et al., Magnetic Resonance in Medicine 71, 2014).


LARGEST_REGION = 24
SMALLEST_REGION = 6
_LARGEST_KERNEL = {2: 6, 3: 4}
_FINEST_GRID = {2: 64, 3: 32}  # maps are smooth, so they are found on this and interpolated
INSIDE_EIGENVALUE = 0.8
_TELLING_EIGENVALUE = 0.5  # above it the eigenvector is still the better map
# A pixel of the calibration region's image has signal if it exceeds, by these factors, the noise
# and the ghosts that fill a real scan's background. The other three are shares of its peak.
_OVER_THE_NOISE, _OVER_THE_GHOSTS = 3, 2
_STRONGEST_GHOSTS, _STRONGEST_STREAKS, _LEAKAGE = 6e-3, 2e-2, 2e-3
PEAK_NEAR_ENOUGH = 4  # samples from the centre; a region there still holds the signal
_LOPSIDED = 0.6  # a region's short side over its long one
_POWER_STEPS = 20
_FEW_COILS = 12  # up to here, optimising a slice's program costs ten times what it saves in a run


@standard_numerics
def espirit(
    kspace: AnyArray,
    shape: tuple[int, ...] | None = None,
    *,
    sets: int = 1,
    mask: AnyArray | None = None,
    noise: float = 0.0,
    crop: bool = True,
) -> Array:
    """Maps `(coil, *shape)` with unit root-sum-of-squares wherever the data show signal.

    Args:
        kspace: `(coil, *grid)`, centred, in 2D or 3D. Its fully sampled centre is found from the
            data. Under `jit` it cannot be, so pass a concrete `mask`, or that centre alone.
        shape: The shape of the image, if not `grid`.
        sets: 2 for an object that overlaps itself. The maps are then `(2, coil, *shape)`.
        mask: Where k-space was sampled; by default, where any coil is not zero.
        noise: The deviation of a sample's noise, as `estimate_noise` gives it. It keeps the noise
            of a noisy scan out of the maps.
        crop: Whether the maps are 0 where there is no signal.

    Examples:
        >>> maps = sj.mri.birdcage_maps(4, (24, 20))
        >>> mask = sj.mri.line_mask((24, 20), every=2, centre=10)
        >>> kspace = sj.mri.simulate(jax.random.key(0), sj.mri.brain((24, 20)), maps, mask)
        >>> sj.mri.espirit(kspace).shape
        (4, 24, 20)
    """
    checks.one_of("sets", sets, (1, 2))
    noise = checks.nonnegative("noise", noise)
    if jnp.ndim(kspace) not in (3, 4) or len(kspace) < sets:
        raise InputError(
            f"kspace has shape {jnp.shape(kspace)}; it must be (coil, y, x) or (coil, z, y, x), "
            "with at least one coil for each set of maps"
        )
    grid = kspace.shape[1:]
    if shape is not None and len(shape) != len(grid):
        raise InputError(f"shape is {shape}, but kspace is {len(grid)}D; give a length an axis")
    if not checks.is_concrete(mask):
        raise InputError("mask decides a shape, so it cannot be traced; close over a NumPy array")
    if mask is None:
        mask = reduced(sampled_anywhere, kspace) if checks.is_concrete(kspace) else np.ones(())
    sampled = np.broadcast_to(np.asarray(mask) != 0, grid)
    if checks.is_concrete(kspace):
        box = box_around(grid, peak_offset(reduced(magnitude_of, kspace), sampled))
        kspace, sampled = kspace[:, *box], sampled[box]
    return common_maps(kspace[None], sampled, tuple(shape or grid), sets, noise, crop=crop)


def common_maps(
    calibration_images: AnyArray,
    sampled: np.ndarray,
    shape: Sizes,
    sets: int,
    noise: ArrayLike = 0.0,
    reference: int = -1,
    threshold: float = INSIDE_EIGENVALUE,
    crop: bool = True,
) -> Array:
    """The maps that several images `(image, coil, *grid)` share, such as the echoes of a scan.

    Their phase is that of the principal mixture of the coils, in which the `reference` coil has a
    real weight. −1 chooses one.
    With `crop` they are zero where their eigenvalue is under the `threshold` and the data show no
    signal.
    """
    grid, box = sampled.shape, calibration_box(sampled)
    centre = checks.finite("kspace", calibration_images[:, :, *box])
    region = centre.shape[2:]
    # A third of the region leaves enough patches to tell the signal's subspace from the rest. And
    # the centre of k-space, with most of the signal, must appear at every position in the kernel.
    kernel = tuple(
        min(_LARGEST_KERNEL[len(grid)], n // 3 + 1, max(2, margin + 1))
        for n, margin in zip(region, map(min, margins(box, grid)), strict=True)
    )
    # Padded to one size, most regions share one compiled program.
    padding = [
        (0, max(min(LARGEST_REGION, n) - side, 0)) for n, side in zip(shape, region, strict=True)
    ]
    pad = np.pad if isinstance(centre, np.ndarray) else jnp.pad
    finest = _FINEST_GRID[len(shape)]
    centre, coarse = pad(centre, [(0, 0), (0, 0), *padding]), tuple(min(n, finest) for n in shape)
    is_quick = len(shape) == 2 and centre.shape[1] <= _FEW_COILS
    return (_quick_espirit if is_quick else _long_espirit)(
        centre,
        noise,
        threshold,
        crop,
        np.int32(reference),
        region,
        kernel,
        coarse,
        shape,
        sets,
    )


def calibration_box(sampled: np.ndarray, least: int = SMALLEST_REGION) -> tuple[slice, ...]:
    """The part of the fully sampled centre that ESPIRiT takes."""
    box = calibration_region(sampled, LARGEST_REGION)
    sides = [side.stop - side.start for side in box]
    if any(n < min(least, full) for n, full in zip(sides, sampled.shape, strict=True)):
        size = "×".join(map(str, sides))
        raise InputError(
            f"no calibration region: the fully sampled centre is {size}, too small to estimate "
            f"coil maps, which needs {least} a side; pass maps (--maps FILE)"
        )
    return box


def magnitude_of(kspace: Values) -> Values:
    """Summed over the coils."""
    return functools.reduce(operator.add, map(abs, kspace))


def peak_offset(magnitude: np.ndarray, sampled: np.ndarray) -> tuple[int, ...]:
    """How far to move the calibration region towards the peak of k-space.

    A ramp in the image's phase moves the peak, and changes no map. The region moves only as far as
    k-space stays fully sampled.
    """
    box, offsets = calibration_region(sampled), []
    for axis, (before, after) in enumerate(margins(box, sampled.shape)):
        # A sum of magnitudes, in which a spike counts for little.
        profile = np.moveaxis(magnitude[box], axis, 0).sum(tuple(range(1, sampled.ndim)))
        peak = int(profile.argmax()) - before if profile.size else 0
        room = max(before - LARGEST_REGION // 2, 0), max(after - LARGEST_REGION // 2, 0)
        offsets.append(min(max(peak, -room[0]), room[1]) if abs(peak) > PEAK_NEAR_ENOUGH else 0)
    return tuple(offsets)


def box_around(grid: Sizes, offset: tuple[int, ...]) -> tuple[slice, ...]:
    """The middle of k-space, whose centre is so far from the grid's. Any region lies within it."""
    box = []
    for n, shift in zip(grid, offset, strict=True):
        centre = n // 2 + shift
        before = min(LARGEST_REGION, centre, n - centre)
        box.append(slice(centre - before, min(centre + before + 1, n)))
    return tuple(box)


def margins(box: tuple[slice, ...], grid: Sizes) -> list[tuple[int, int]]:
    """Along each axis, how many of the box's samples lie before the centre, and how many after."""
    return [
        (n // 2 - side.start, side.stop - 1 - n // 2) for side, n in zip(box, grid, strict=True)
    ]


def is_lopsided(margin: tuple[int, int]) -> bool:
    """Whether the region lies mostly to one side of the centre, as in a short partial echo."""
    return min(margin) < _LOPSIDED * max(margin)


def _espirit(
    centre: Array,
    noise: Array,
    threshold: Array,
    crop: Array,
    reference: Array,
    region: Sizes,
    kernel: Sizes,
    grid: Sizes,
    shape: Sizes,
    sets: int,
) -> Array:
    gain = ratio(1, jnp.abs(centre).max())
    centre = scale(gain, centre.astype(jnp.result_type(centre, 1j)))
    coils = centre.shape[1]
    basis = _signal_subspace(centre, region, kernel, gain * noise)
    spectrum, principal = projection_spectrum(basis), principal_coils(centre)
    start = _turned(principal[:, :sets].T, reference)

    def maps_of_slab(wave: Array) -> tuple[Array, Array]:
        slab = jnp.tensordot(wave, spectrum, (0, 2), precision=EXACT)
        return _top_eigenvectors(at_pixels(slab, grid[1:]), start)

    waves = _waves(grid[0], spectrum.shape[2], centre.dtype)
    coarse, eigenvalues = map_over(maps_of_slab, waves, coils**2 * math.prod(grid[1:]))

    coarse, eigenvalues = jnp.moveaxis(coarse, 0, 2), jnp.moveaxis(eigenvalues, 0, 1)

    # The subspace lacks what is far dimmer than the rest. There, the coil images give the maps.
    images, is_dim = _dim_signal(centre, region, gain * noise, eigenvalues[0] > threshold)
    is_unseen = is_dim & (eigenvalues[0] < _TELLING_EIGENVALUE)
    coarse = coarse.at[0].set(jnp.where(is_unseen, _directions(images, start[0]), coarse[0]))
    eigenvalues = eigenvalues.at[0].max(is_dim.astype(eigenvalues.dtype))

    inside = resample(eigenvalues, shape) > threshold
    inside = inside.at[0].set(without_holes(inside[0]) | ~crop)
    maps = [_unit_maps(coarse[s], inside[s]) for s in range(sets)]
    return jnp.stack(maps) if sets > 1 else maps[0]


_STATIC = ("kernel", "grid", "shape", "sets")
_quick_espirit = program(_espirit, static_argnames=_STATIC)
_long_espirit = program(_espirit, static_argnames=_STATIC, runs_long=True)


def _dim_signal(centre: Array, region: Sizes, noise: Array, inside: Array) -> tuple[Array, Array]:
    """The coil images of the calibration region; and where, not `inside`, they show signal."""

    def windowed(hann_share: float) -> tuple[Array, Array]:
        """The images, and the deviation of their noise."""
        images, deviation = centre, noise
        for pixels, side in zip(inside.shape, region, strict=True):
            waves = _waves(pixels, images.shape[2], centre.dtype)
            steps = jnp.arange(images.shape[2], dtype=waves.real.dtype) + 1
            width = jnp.asarray(side + 1, steps.dtype)
            hann = jnp.where(steps < width, jnp.sin(np.pi * steps / width) ** 2, 0)
            window = hann * (hann_share + (1 - hann_share) * hann)
            images = _contract(images, scale(window[None], waves), (2, 1))
            deviation *= jnp.linalg.norm(window)
        return images, deviation

    # Hann's window spreads the object less nearby, and Blackman's less far away.
    (sharper, _), (images, deviation) = windowed(1.0), windowed(0.36)
    magnitude = jnp.sqrt(jnp.minimum(*(abs_squared(i).sum((0, 1)) for i in (sharper, images))))

    peak, tiny = magnitude.max(), jnp.finfo(magnitude.dtype).tiny
    background = jnp.exp(jnp.mean(jnp.log(magnitude + tiny), where=~inside))
    # With no noise given, as for a gridded trajectory, the background holds noise and streaks too.
    strongest = jnp.where(noise > 0, _STRONGEST_GHOSTS * peak, _STRONGEST_STREAKS * peak)
    ghosts = _OVER_THE_GHOSTS * jnp.minimum(background, strongest)
    of_noise = _OVER_THE_NOISE * math.sqrt(math.prod(centre.shape[:2])) * deviation
    least = jnp.hypot(jnp.maximum(ghosts, of_noise), _LEAKAGE * peak)
    return images[0], ~inside & (magnitude > least)


def _directions(images: Array, start: Array) -> Array:
    """Unit vectors `(coil, *pixels)`, with the phase that the eigenvectors have."""
    turned = images * _contract(start, images.conj(), (0, 0))[None]
    return scale(ratio(1, jnp.sqrt(abs_squared(turned).sum(0, keepdims=True))), turned)


def _turned(mixtures: Array, reference: Array) -> Array:
    """An eigenvector's phase is arbitrary. That of each of `(set, coil)` is fixed by one coil."""
    own = jax.vmap(reference_coil)(mixtures[:, None])
    coils = own.at[0].set(jnp.where(reference < 0, own[0], reference))
    weights = jnp.take_along_axis(mixtures, coils[:, None], 1)
    return mixtures * ratio(weights.conj(), jnp.abs(weights), 1)


def _unit_maps(coarse: Array, inside: Array) -> Array:
    """The maps on the image's grid. They are made a coil at a time, and never copied."""

    def refine(power: Array, coil: Array) -> tuple[Array, Array]:
        fine = resample(coil, inside.shape)
        return power + abs_squared(fine), fine

    power, maps = lax.scan(refine, jnp.zeros(inside.shape, coarse.real.dtype), coarse)
    gain = jnp.where(inside, ratio(1, jnp.sqrt(power)), 0)
    return lax.fori_loop(0, len(maps), lambda i, maps: maps.at[i].set(scale(gain, maps[i])), maps)


def _signal_subspace(centre: Array, region: Sizes, kernel: Sizes, noise: Array) -> Array:
    """Of the patches that lie within `region`."""
    coils, positions = (
        centre.shape[1],
        [n - width + 1 for n, width in zip(region, kernel, strict=True)],
    )
    count, is_volume = len(centre) * math.prod(positions), len(kernel) == 3
    # A volume's patches are stacks of plane ones, whose products they share.
    patches = patches_of(centre, (1, *kernel[1:]) if is_volume else kernel)
    for axis in range(1 + is_volume, 1 + len(kernel)):
        fits = lax.broadcasted_iota(jnp.int32, patches.shape, axis) < positions[axis - 1]
        patches = jnp.where(fits, patches, 0)
    if not is_volume:
        return signal_subspace(patches.reshape(-1, coils, *kernel), count, noise)
    planes = patches.swapaxes(0, 1).reshape(patches.shape[1], -1, coils * math.prod(kernel[1:]))
    gram = _stacked_gram(planes, kernel[0], positions[0])
    basis = principal_patches(gram, count, noise)
    return basis.reshape(-1, kernel[0], coils, *kernel[1:]).swapaxes(1, 2)


def _stacked_gram(planes: Array, depth: int, count: ArrayLike) -> Array:
    """That of the first `count` stacks of so many neighbours, of `(plane, patch, entry)`."""
    starts = jnp.arange(len(planes)) - jnp.arange(depth)[:, None]
    is_used = ((starts >= 0) & (starts < count)).astype(planes.real.dtype)

    def at_lag(lag: Array) -> Array:
        def add_plane(i: Array, total: Array) -> Array:
            product = jnp.matmul(planes[i].T, planes[i + lag].conj(), precision=EXACT)
            return total + scale(is_used[:, i, None, None], product[None])

        zero = jnp.zeros((depth, *planes.shape[-1:] * 2), planes.dtype)
        return lax.fori_loop(0, len(planes), add_plane, zero)

    sums = lax.map(at_lag, jnp.arange(depth))
    rows = range(depth)
    return jnp.block(
        [[sums[q - p, p] if q >= p else sums[p - q, q].conj().T for q in rows] for p in rows]
    )


def _top_eigenvectors(matrices: Array, start: Array) -> tuple[Array, Array]:
    """Orthogonal iteration on `(coil, coil, *pixels)`, from the vectors `(set, coil)`.

    Starting every pixel from the same vectors gives the maps a smooth phase.
    """

    def iterate(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        vectors: list[Array] = []
        lengths = []
        for v in carry[0]:
            v = sum(matrices[:, coil] * v[coil] for coil in range(len(v)))
            for earlier in vectors:
                v = v - earlier * jnp.sum(earlier.conj() * v, 0)
            lengths.append(jnp.sqrt(abs_squared(v).sum(0)))
            vectors.append(scale(ratio(1, lengths[-1]), v))
        return jnp.stack(vectors), jnp.stack(lengths)

    pixels = matrices.shape[2:]
    vectors = jnp.broadcast_to(
        jnp.expand_dims(start, range(2, 2 + len(pixels))), start.shape + pixels
    )
    return lax.fori_loop(0, _POWER_STEPS, iterate, (vectors, jnp.zeros_like(vectors[:, 0].real)))
