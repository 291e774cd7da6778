"""Coil maps by ESPIRiT (Uecker et al., Magnetic Resonance in Medicine 71, 2014).

The patches of a fully sampled centre span a subspace. In image space the projection onto it is a
small matrix at each pixel, and the maps are its eigenvectors with an eigenvalue near 1.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.batching import map_over
from spdhg_jax._core.calibration_region import calibration_region, sampled_anywhere
from spdhg_jax._core.devices import reduced
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import EXACT, AnyArray, abs_squared, ratio, scale
from spdhg_jax.errors import InputError
from spdhg_jax.mri.calibration import subspace
from spdhg_jax.mri.calibration.grids import resample, without_holes
from spdhg_jax.mri.calibration.subspace import Sizes

LARGEST_REGION = 24
SMALLEST_REGION = 6
_LARGEST_KERNEL = {2: 6, 3: 4}
_FINEST_GRID = {2: 64, 3: 32}  # maps are smooth, so they are found on this and interpolated
INSIDE_EIGENVALUE = 0.8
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
) -> Array:
    """Maps `(coil, *shape)` with unit root-sum-of-squares inside the object, and 0 outside.

    Args:
        kspace: `(coil, *grid)`, centred, in 2D or 3D. Its fully sampled centre is found from the
            data. Under `jit` it cannot be, so pass a concrete `mask`, or that centre alone.
        shape: The shape of the image, if not `grid`.
        sets: 2 for an object that overlaps itself. The maps are then `(2, coil, *shape)`.
        mask: Where k-space was sampled; by default, where any coil is not zero.
        noise: The deviation of a sample's noise, as `estimate_noise` gives it. It keeps the noise
            of a noisy scan out of the maps.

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
    return common_maps(kspace[None], sampled, tuple(shape or grid), sets, noise)


def common_maps(
    looks: AnyArray,
    sampled: np.ndarray,
    shape: Sizes,
    sets: int,
    noise: ArrayLike = 0.0,
    reference: int = -1,
    threshold: float = INSIDE_EIGENVALUE,
) -> Array:
    """The maps that several images `(look, coil, *grid)` share, such as the echoes of a scan.

    Their phase is that of the principal mixture of the coils, in which the `reference` coil has a
    real weight. −1 chooses one.
    They are zero where their eigenvalue is under the `threshold`.
    """
    grid, box = sampled.shape, calibration_box(sampled)
    centre = checks.finite("kspace", looks[:, :, *box])
    region = centre.shape[2:]
    # A third of the region leaves enough patches to tell the signal's subspace from the rest. And
    # the centre of k-space, with most of the signal, must appear at every place in the kernel.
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
    spectrum, principal = subspace.projection_spectrum(basis), subspace.principal_coils(centre)
    start = _turned(principal[:, :sets].T, reference)

    def maps_of_slab(wave: Array) -> tuple[Array, Array]:
        slab = jnp.tensordot(wave, spectrum, (0, 2), precision=EXACT)
        return _top_eigenvectors(subspace.at_pixels(slab, grid[1:]), start)

    waves = subspace.waves(grid[0], spectrum.shape[2], centre.dtype)
    coarse, eigenvalues = map_over(maps_of_slab, waves, coils**2 * math.prod(grid[1:]))

    inside = resample(jnp.moveaxis(eigenvalues, 0, 1), shape) > threshold
    inside = inside.at[0].set(without_holes(inside[0]))
    coarse = jnp.moveaxis(coarse, 0, 2)
    maps = [_unit_maps(coarse[s], inside[s]) for s in range(sets)]
    return jnp.stack(maps) if sets > 1 else maps[0]


_STATIC = ("kernel", "grid", "shape", "sets")
_quick_espirit = program(_espirit, static_argnames=_STATIC)
_long_espirit = program(_espirit, static_argnames=_STATIC, runs_long=True)


def _turned(mixtures: Array, reference: Array) -> Array:
    """An eigenvector's phase is arbitrary. That of each of `(set, coil)` is fixed by one coil."""
    own = jax.vmap(subspace.reference_coil)(mixtures[:, None])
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
    coils, places = (
        centre.shape[1],
        [n - width + 1 for n, width in zip(region, kernel, strict=True)],
    )
    count, is_volume = len(centre) * math.prod(places), len(kernel) == 3
    # A volume's patches are stacks of plane ones, whose products they share.
    patches = subspace.patches(centre, (1, *kernel[1:]) if is_volume else kernel)
    for axis in range(1 + is_volume, 1 + len(kernel)):
        fits = lax.broadcasted_iota(jnp.int32, patches.shape, axis) < places[axis - 1]
        patches = jnp.where(fits, patches, 0)
    if not is_volume:
        return subspace.signal_subspace(patches.reshape(-1, coils, *kernel), count, noise)
    planes = patches.swapaxes(0, 1).reshape(patches.shape[1], -1, coils * math.prod(kernel[1:]))
    gram = _stacked_gram(planes, kernel[0], places[0])
    basis = subspace.principal_patches(gram, count, noise)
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
