"""The parallel MRI problem Σ ‖S F C_i x − b_i‖² + g(x), with one block a coil."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.devices import reduced
from spdhg_jax._core.kernels import map_over
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.programs import program
from spdhg_jax._core.scan import furthest_reach, sampled_anywhere
from spdhg_jax._core.vectors import AnyArray
from spdhg_jax.errors import InputError
from spdhg_jax.functionals import Functional, SquaredError
from spdhg_jax.mri.encoding import off_grid, on_grid
from spdhg_jax.mri.fourier import CentredFourier, Fourier, Layout, choose_layout
from spdhg_jax.mri.frames import with_leading_axis
from spdhg_jax.mri.nonuniform.transform import capped
from spdhg_jax.operators import Operator
from spdhg_jax.operators.windowed import Windowed
from spdhg_jax.problem.blocks import Blocks
from spdhg_jax.problem.problem import Problem


@standard_numerics
def coil_operator(coil_map: AnyArray, mask: AnyArray) -> Operator:
    """S F C for one coil: an image to its centred k-space, zero where `mask` is.

    Args:
        coil_map: The coil's sensitivity, shaped like the image.
        mask: Where k-space was sampled, of the same shape.

    Examples:
        >>> A = sj.mri.coil_operator(jnp.ones((2, 2)), jnp.ones((2, 2)))
        >>> abs(A(jnp.ones((2, 2)))).tolist()
        [[0.0, 0.0], [0.0, 2.0]]
    """
    coil_map = checks.finite("coil_map", coil_map)
    if jnp.shape(mask) != coil_map.shape:
        raise InputError(
            f"mask has shape {jnp.shape(mask)} and coil_map {coil_map.shape}; they must agree"
        )
    return Windowed(coil_map, CentredFourier(jnp.not_equal(mask, 0), coil_map.shape))


_MOST_COILS = 128  # more than any scanner has


@standard_numerics
def sense(
    kspace: AnyArray,
    maps: AnyArray,
    g: Functional | None = None,
    mask: AnyArray | None = None,
    *,
    trajectory: AnyArray | None = None,
    frames: bool | None = None,
    basis: AnyArray | None = None,
    accuracy: float = 1e-4,
    density_cap: float | None = None,
) -> Problem:
    """The problem Σ ‖S F C_i x − b_i‖² + g(x). The data are not rescaled.

    The pixels at which every map is 0 are background, and do not count in `solve`'s distance.

    Args:
        kspace: `(coil, *image_shape)`, centred, and zero where it was not sampled.
        maps: `(coil, *image_shape)`; or `(set, coil, *image_shape)`, and x then has one image a
            set.
        g: The regulariser.
        mask: Where k-space was sampled; by default, where any coil is not zero. Whole readouts
            are fastest along the first axis of the image.
        trajectory: For a non-Cartesian scan, `(*samples, 2 or 3)` in cycles per field of view,
            in the order of the image's axes. `kspace` is then `(coil, *samples)`.
        frames: Whether `kspace` has frames on one more, first, axis; by default, as the shapes
            say. The frames share the maps. The mask or the trajectory may have that axis too, and
            x has it: `(frame, *image_shape)`, after the sets if there are two.
        basis: `(frame, coefficient)`. x then has the coefficients in place of the frames, and
            frame t is Σ_k basis[t, k] x_k.
        accuracy: The relative error that the transform may have off the grid, from 3e-3 to
            1e-5. Half of the solver's `tol` is enough.
        density_cap: Off the grid, samples that crowd together then count as at most about so many
            times the median position in k-space. 2 saves most of a spiral's epochs. By default all
            samples count alike.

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
        trajectory = checks.finite("trajectory", trajectory)
    if frames is None:
        frames = basis is not None or _has_frames(kspace.shape, maps.shape, trajectory)
    if basis is not None:
        basis = _checked_basis(basis, len(kspace) if frames else 1)
    if density_cap is not None:
        if trajectory is None:
            raise InputError("density_cap is for scans with a trajectory; leave it out")
        density_cap = checks.positive("density_cap", density_cap)
    by_coil = kspace.swapaxes(0, 1) if frames else kspace
    if trajectory is not None:
        fourier = _off_grid(by_coil, maps, trajectory, frames, basis, accuracy)
    else:
        fourier = _on_grid(by_coil, maps, mask, frames, basis)
    return coil_problem(pack(fourier, by_coil), maps, g, fourier, frames, density_cap)


def coil_problem(
    data: AnyArray,
    maps: AnyArray,
    g: Functional | None,
    fourier: Fourier,
    frames: bool = False,
    density_cap: ArrayLike | None = None,
) -> Problem:
    """One block a coil, all of which share `fourier`. `data` is packed already."""
    rank = len(fourier.shape) - frames
    if has_sets := maps.ndim > 1 + rank:
        maps = maps.swapaxes(0, 1)
    if frames:
        maps = maps.reshape(*maps.shape[:-rank], 1, *maps.shape[-rank:])
    shared, weight = _shared(fourier, density_cap)
    # Past the constructor, which would check the data a second time.
    f = SquaredError(np.zeros(())).replace(data=data, weight=weight)
    A = Windowed(jax.device_put(maps), shared, has_sets, fourier.shape[0] if frames else None)
    return Problem(Blocks(A, f), g).replace(has_background=True)


@program
def pack(fourier: Fourier, kspace: AnyArray) -> Array:
    dtype = jnp.result_type(kspace, jnp.complex64)
    return map_over(lambda coil: fourier.pack(coil.astype(dtype)), kspace, kspace[0].size)


@program
def _shared(fourier: Fourier, density_cap: ArrayLike | None) -> tuple[Fourier, ArrayLike]:
    """The operator with a leading axis of 1, and the weight of the error."""
    weight = fourier.error_weight()
    weight = weight if density_cap is None else capped(jnp.asarray(weight), density_cap)
    return with_leading_axis((fourier, weight))


def _has_frames(kspace: tuple[int, ...], maps: tuple[int, ...], trajectory: Array | None) -> bool:
    if trajectory is None:
        one_set = [maps, maps[1:]] if maps[0] == 2 else [maps]
        return len(kspace) > 3 and kspace not in (maps, maps[1:]) and kspace[1:] in one_set
    samples, rank = jnp.shape(trajectory)[:-1], sum(jnp.shape(trajectory)[-1:])
    coils = maps[-rank - 1 : -rank]
    as_frames = kspace[1:2] == coils and samples in (kspace[2:], kspace[:1] + kspace[2:])
    as_one = kspace == coils + samples
    if as_one and as_frames and len(kspace) > 3:
        warnings.warn(
            f"kspace has shape {kspace}, and is read with its coils first; if that axis holds "
            "frames, pass frames=True, and otherwise frames=False",
            stacklevel=3,
        )
    return as_frames and not as_one


def _checked_basis(basis: AnyArray, frames: int) -> Array:
    basis = checks.finite("basis", basis)
    if jnp.ndim(basis) != 2 or len(basis) != frames or frames == 1:
        raise InputError(
            f"basis has shape {jnp.shape(basis)}; it must be (frame, coefficient), for the "
            f"{frames} frames on the first axis of kspace"
        )
    return basis


def _on_grid(
    kspace: AnyArray, maps: AnyArray, mask: AnyArray | None, frames: bool, basis: AnyArray | None
) -> Fourier:
    one_frame = kspace[:, 0] if frames else kspace
    if one_frame.shape not in (maps.shape, maps.shape[1:]):
        raise InputError(
            f"maps has shape {maps.shape} and kspace {one_frame.shape}; "
            "both must be (coil, *image_shape)"
        )
    _notice_coils_last(one_frame)
    mask, layout = _sampled(kspace, mask), Layout()
    if checks.is_concrete(mask):
        layout = choose_layout(np.asarray(mask) if frames else [np.asarray(mask)])
    return on_grid(mask, layout, frames, basis)


def _checked(name: str, array: AnyArray) -> Array:
    array = checks.finite(name, array)
    if jnp.ndim(array) < 2:
        raise InputError(f"{name} has shape {jnp.shape(array)}; for one coil, pass {name}[None]")
    if checks.is_concrete(array) and not _holds_signal(array):
        raise InputError(f"{name} is zero everywhere; check that it is the right array")
    return array


def _holds_signal(coils: AnyArray) -> bool:
    """The first coil nearly always settles it, which saves a pass over a volume."""
    return bool(reduced(_any_in_first, coils) or reduced(_any, coils))


def _any(coils: AnyArray) -> ArrayLike:
    return coils.any()


def _any_in_first(coils: AnyArray) -> AnyArray:
    return coils[0].any()


def _peaks(rows: AnyArray) -> list:
    return [abs(row).max() for row in rows]


def _notice_coils_last(kspace: AnyArray) -> None:
    """Along an axis of k-space the energy peaks in the middle, and over coils it does not."""
    if kspace.ndim < 3 or kspace.shape[-1] >= min(kspace.shape[:-1]):
        return
    if checks.is_concrete(kspace):
        peaks = reduced(_peaks, kspace)
        is_central = abs(peaks.argmax() - len(peaks) // 2) <= len(peaks) // 8
        is_grid = is_central and peaks.max() > 4 * np.median(peaks)
    else:
        is_grid = len(kspace) > _MOST_COILS
    if is_grid:
        warnings.warn(
            f"kspace has shape {kspace.shape}, and its coils seem to be on the last axis; sense "
            "takes them on the first, so pass np.moveaxis(kspace, -1, 0), and the maps likewise",
            stacklevel=4,
        )


def _sampled(kspace: AnyArray, mask: AnyArray | None) -> AnyArray:
    """The mask on the whole grid, in NumPy when it is known."""
    if mask is None:
        is_known = checks.is_concrete(kspace)
        return reduced(sampled_anywhere, kspace) if is_known else jnp.any(kspace != 0, axis=0)
    xp = np if checks.is_concrete(mask) else jnp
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


def _off_grid(
    kspace: AnyArray,
    maps: AnyArray,
    trajectory: AnyArray,
    frames: bool,
    basis: AnyArray | None,
    accuracy: float,
) -> Fourier:
    coils, *samples = kspace.shape
    fitting = [(*samples[first:], rank) for first in {0, int(frames)} for rank in (2, 3)]
    if jnp.iscomplexobj(trajectory) or jnp.shape(trajectory) not in fitting:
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
    if np.any(reach > furthest_reach(shape)):
        raise InputError(
            f"trajectory reaches {reach.max():g} cycles, past half the image's {shape} pixels; "
            "give it in cycles per field of view, or use larger maps"
        )
    real = jnp.finfo(jnp.result_type(kspace, maps, jnp.float32)).dtype
    rows = (-1, math.prod(samples[1:]), rank) if frames else (-1, rank)
    seen = None
    if checks.is_concrete(maps):
        seen = reduced(sampled_anywhere, maps.reshape(-1, *shape))
    return off_grid(
        trajectory.astype(real).reshape(rows),
        shape,
        float(checks.positive("accuracy", accuracy)),
        frames=samples[0] if frames else 0,
        basis=basis,
        seen=seen,
    )
