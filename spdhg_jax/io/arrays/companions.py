"""Matches coil maps and masks to the k-space that they go with."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from spdhg_jax._core.calibration_region import sampled_anywhere
from spdhg_jax._core.scan import Scan, is_mapped, kspace_of
from spdhg_jax._core.text import axis_list, dimensions
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.layout import (
    Stored,
    bart_axes,
    first_fit,
    image_order,
    maps_order,
    namings,
    rearrange,
    volume_order,
)
from spdhg_jax.io.arrays.values import as_complex, check_values, has_parts_axis, is_mask, join_parts
from spdhg_jax.io.spool import stacked


def with_maps(scan: Scan, stored: Stored) -> Scan:
    """Adds coil maps. They set any side of `scan.image_shape` that is still `ANY_LENGTH`."""
    wanted = (*scan.stack_axes, "set", "coil", *scan.image_axes)
    sizes = dict(zip(wanted, (*scan.stack_shape, 2, scan.coils, *scan.image_shape), strict=True))
    coils_last = (*scan.image_axes, "coil", "set", *scan.stack_axes[::-1])
    orders = [maps_order(scan), wanted, coils_last, ("set", *image_order(scan)), wanted[::-1]]
    required = ("coil", *scan.image_axes)

    has_parts = has_parts_axis(stored.array.shape, stored.array.dtype)
    arrays = [join_parts(stored.array)] if has_parts else []
    for array in (*arrays, stored.array):
        readings = _readings(replace(stored, array=array), scan, orders)
        if (names := first_fit(array.shape, readings, sizes, required)) is not None:
            break
    else:
        grid = dimensions(scan.image_shape) if all(scan.image_shape) else "any"
        raise InputError(
            f"the maps are {dimensions(stored.array.shape)}, but this scan needs one or two sets "
            f"for {scan.coils} coils on a matrix of {grid}; pass this scan's own maps, or leave "
            "out maps (--maps) to have them estimated"
        )
    check_values(array, "maps")
    maps = rearrange(as_complex(array), names, wanted)
    return replace(
        scan,
        maps=maps,
        image_shape=maps.shape[-len(scan.image_shape) :],
        notes=(*scan.notes, f"maps of {dimensions(array.shape)} read as {axis_list(names)}"),
    )


def with_mask(scan: Scan, stored: Stored, centre_in_corner: bool) -> Scan:
    """Keeps only the samples that a mask marks."""
    if "sample" in scan.axes:
        raise InputError(
            "mask (--mask) is for Cartesian data; drop the samples from the scan instead"
        )
    check_values(stored.array, "mask")
    if not is_mask(stored.array):
        raise InputError("the mask has values other than 0 and 1; pass a binary sampling mask")
    sizes = dict(zip(scan.axes, scan.kspace.shape, strict=True))
    readings = list(_readings(stored, scan, [image_order(scan), scan.axes, scan.axes[::-1]]))
    if scan.volume_axes and scan.geometry and stored.array.ndim == 1:
        readings.insert(0, ("y",))  # a scanner skips phase-encoding lines, not readout samples
    names = first_fit(stored.array.shape, readings, sizes, ())
    if names is None:
        raise InputError(
            f"the mask is {dimensions(stored.array.shape)}, but the k-space grid is "
            f"{dimensions(scan.image_shape)}; pass a mask of that shape, or one value for each line"
        )

    coil_axis = len(scan.stack_axes)
    per_coil = rearrange(stored.array != 0, names, scan.axes)
    mask = np.asarray(per_coil.any(coil_axis))
    if (mask != per_coil.all(coil_axis)).any():
        raise InputError("the mask differs between coils; pass one mask for all of them")
    if centre_in_corner:
        mask = np.fft.fftshift(mask, tuple(range(coil_axis, mask.ndim)))
    if scan.mask is not None:
        mask = mask & scan.mask
    note = f"mask of {dimensions(stored.array.shape)} read as {axis_list(names)}"
    return _masked(replace(scan, notes=(*scan.notes, note)), mask)


def _readings(
    stored: Stored, scan: Scan, orders: Sequence[Sequence[str]]
) -> Iterator[tuple[str, ...]]:
    shape = stored.array.shape
    if not stored.is_bart:
        return namings(shape, orders)
    volume = volume_order(scan)
    return (bart_axes(first, shape) for first in namings(shape[:3], [volume, volume[::-1]]))


def _masked(scan: Scan, mask: np.ndarray) -> Scan:
    """Zeroes what the mask leaves out, copying the k-space only if that changes it."""
    marked = np.broadcast_to(mask, scan.stack_shape + scan.image_shape)
    kept = dropped = empty = 0
    for index in np.ndindex(scan.stack_shape):
        present = sampled_anywhere(kspace_of(scan, index))
        if present.any():
            kept += int(np.count_nonzero(present & marked[index]))
            dropped += int(np.count_nonzero(present & ~marked[index]))
            empty += int(np.count_nonzero(~present & marked[index]))
    if not kept:
        raise InputError("the mask leaves out every measured sample; pass this scan's own mask")
    if empty > kept / 20:
        warning = (
            f"the mask marks {empty} samples that are zero in every coil, and they count as "
            "measured; leave out mask (--mask) if they were not"
        )
        scan = replace(scan, warnings=(*scan.warnings, warning))
    kspace = scan.kspace
    if dropped and is_mapped(kspace):
        kspace = stacked(scan.stack_shape, lambda index: kspace_of(scan, index) * marked[index])
    elif dropped:
        kspace = kspace * np.expand_dims(mask, len(scan.stack_axes))
    return replace(scan, kspace=kspace, mask=mask)
