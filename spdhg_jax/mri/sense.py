"""The parallel MRI problem Σ ‖S F C_i x − b_i‖² + g(x), with one block a coil."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.vectors import AnyArray
from spdhg_jax.errors import InputError
from spdhg_jax.functionals import Functional, SquaredError
from spdhg_jax.mri.fourier import Layout, PackedFourier, choose_layout
from spdhg_jax.mri.nonuniform import NonUniformFourier, preconditioned
from spdhg_jax.operators.windowed import Windowed
from spdhg_jax.problem.blocks import Blocks
from spdhg_jax.problem.problem import Problem

Fourier = PackedFourier | NonUniformFourier

_MOST_COILS = 128  # more than any scanner has


def sense(
    kspace: AnyArray,
    maps: AnyArray,
    g: Functional | None = None,
    mask: AnyArray | None = None,
    *,
    trajectory: AnyArray | None = None,
) -> Problem:
    """The problem Σ ‖S F C_i x − b_i‖² + g(x). The data are not rescaled.

    Args:
        kspace: `(coil, *image_shape)`, centred, and zero where it was not sampled.
        maps: `(coil, *image_shape)`; or `(set, coil, *image_shape)`, and x then has one image a
            set.
        g: The regulariser.
        mask: Where k-space was sampled; by default, where any coil is not zero. Whole readouts
            are fastest along the first axis of the image.
        trajectory: For a non-Cartesian scan, `(*samples, 2 or 3)` in cycles per field of view,
            in the order of the image's axes. `kspace` is then `(coil, *samples)`.

    Examples:
        >>> maps = sj.mri.birdcage_maps(4, (24, 20))
        >>> mask = sj.mri.line_mask((24, 20), every=2, centre=10)
        >>> kspace = sj.mri.simulate(jax.random.key(0), sj.mri.brain((24, 20)), maps, mask)
        >>> sj.mri.sense(kspace, maps, sj.TotalVariation(0.01)).count
        4
    """
    kspace, maps = _checked("kspace", kspace), _checked("maps", maps)
    if trajectory is not None:
        if mask is not None:
            raise InputError("mask is for Cartesian scans; leave samples out of trajectory instead")
        fourier: Fourier = _off_grid(kspace, maps, trajectory)
        return coil_problem(pack(fourier, kspace), maps, g, fourier)
    if kspace.shape not in (maps.shape, maps.shape[1:]):
        raise InputError(
            f"maps has shape {maps.shape} and kspace {kspace.shape}; "
            "both must be (coil, *image_shape)"
        )
    _notice_coils_last(kspace)
    mask = _sampled(kspace, mask)
    layout = choose_layout([np.asarray(mask)]) if checks.is_concrete(mask) else Layout()
    fourier = PackedFourier.of(mask, layout)
    return coil_problem(pack(fourier, kspace), maps, g, fourier)


def coil_problem(data: Array, maps: AnyArray, g: Functional | None, fourier: Fourier) -> Problem:
    """One block a coil, all of which share `fourier`. `data` is packed already."""
    if has_sets := maps.ndim > 1 + len(fourier.shape):
        maps = maps.swapaxes(0, 1)
    shared, weight = _shared(fourier)
    # Past the constructor, which would check the data a second time.
    f = SquaredError(np.zeros(())).replace(data=data, weight=weight)
    return Problem(Blocks(Windowed(jax.device_put(maps), shared, has_sets), f), g)


@jax.jit
def pack(fourier: Fourier, kspace: AnyArray) -> Array:
    dtype = jnp.result_type(kspace, jnp.complex64)
    return lax.map(lambda coil: fourier.pack(coil.astype(dtype)), kspace)


@jax.jit
def _shared(fourier: Fourier) -> tuple[Fourier, ArrayLike]:
    """The operator with a leading axis of 1, and the weight of the error."""
    shared = jax.tree.map(lambda leaf: leaf[None] if leaf.ndim else leaf, fourier)
    # The error's weights undo a preconditioner's, so the model stays ‖F C x − b‖².
    return shared, shared.weights**-2 if isinstance(shared, NonUniformFourier) else 1.0


def _checked(name: str, array: AnyArray) -> Array:
    array = checks.finite(name, array)
    if jnp.ndim(array) < 2:
        raise InputError(f"{name} has shape {jnp.shape(array)}; for one coil, pass {name}[None]")
    if checks.is_concrete(array) and not any(coil.any() for coil in np.asarray(array)):
        raise InputError(f"{name} is zero everywhere; check that it is the right array")
    return array


def _notice_coils_last(kspace: AnyArray) -> None:
    """Along an axis of k-space the energy peaks in the middle, and over coils it does not."""
    if kspace.ndim < 3 or kspace.shape[-1] >= min(kspace.shape[:-1]):
        return
    if checks.is_concrete(kspace):
        peaks = np.array([np.abs(row).max() for row in np.asarray(kspace)])
        is_central = abs(peaks.argmax() - len(peaks) // 2) <= len(peaks) // 8
        is_grid = is_central and peaks.max() > 4 * np.median(peaks)
    else:
        is_grid = len(kspace) > _MOST_COILS
    if is_grid:
        warnings.warn(
            f"kspace has shape {kspace.shape}, and its coils seem to be on the last axis; sense "
            "takes them on the first, so pass np.moveaxis(kspace, -1, 0), and the maps likewise",
            stacklevel=3,
        )


def _sampled(kspace: AnyArray, mask: AnyArray | None) -> Array:
    """The mask on the whole grid, in NumPy when it is known."""
    xp = np if checks.is_concrete(kspace if mask is None else mask) else jnp
    if mask is None:
        return xp.any(xp.asarray(kspace) != 0, axis=0)
    sampled = xp.asarray(checks.finite("mask", mask)) != 0
    try:
        sampled = xp.broadcast_to(sampled, (1, *kspace.shape[1:]))[0]
    except ValueError:
        raise InputError(
            f"mask has shape {sampled.shape}, but each coil of kspace has {kspace.shape[1:]}; "
            "give a mask of that shape, or one that broadcasts to it"
        ) from None
    if xp is np and not sampled.any():
        raise InputError("mask is zero everywhere; mark the sampled locations with 1")
    return sampled


def _off_grid(kspace: AnyArray, maps: AnyArray, trajectory: AnyArray) -> NonUniformFourier:
    trajectory = checks.finite("trajectory", trajectory)
    coils, *samples = kspace.shape
    if jnp.iscomplexobj(trajectory) or jnp.shape(trajectory) not in [(*samples, 2), (*samples, 3)]:
        raise InputError(
            f"trajectory has shape {jnp.shape(trajectory)}; for this kspace it must be real, "
            f"of shape {(*samples, 2)} or {(*samples, 3)}"
        )
    rank = trajectory.shape[-1]
    if maps.ndim - rank not in (1, 2) or maps.shape[-rank - 1] != coils:
        raise InputError(
            f"maps has shape {maps.shape}; it must be {coils} coils of a {rank}D image"
        )
    shape = maps.shape[-rank:]
    reach = np.abs(np.asarray(trajectory)) if checks.is_concrete(trajectory) else np.zeros(())
    if np.any(reach > 0.505 * np.array(shape)):
        raise InputError(
            f"trajectory reaches {reach.max():g} cycles, past half the image's {shape} pixels; "
            "give it in cycles per field of view, or use larger maps"
        )
    real = jnp.finfo(jnp.result_type(kspace, maps, jnp.float32)).dtype
    return preconditioned(jnp.asarray(trajectory, real), shape)
