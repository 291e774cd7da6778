"""From images and maps to files."""

from pathlib import Path

import numpy as np

from spdhg_jax._core.scan import SPACE, STACK, Scan
from spdhg_jax.io.arrays.layout import bart_axes, image_order, maps_order, rearrange, volume_order
from spdhg_jax.io.formats import cfl, mat, nifti, npy, png
from spdhg_jax.io.fourier import interpolate, resize
from spdhg_jax.io.outputs import ARRAY_SUFFIXES, IMAGE_SUFFIXES, known_suffix
from spdhg_jax.io.paths import PathLike


def arrange_image(image: np.ndarray, scan: Scan) -> np.ndarray:
    """The image on the reconstructed matrix, with the input's axes less the coil axis."""
    order = [name for name in image_order(scan) if name != "coil"]
    return rearrange(_reconstructed(image, scan), scan.stack_axes + scan.image_axes, order)


def write_image(path: PathLike, image: np.ndarray, scan: Scan) -> None:
    """Writes a `(*stack, *image_shape)` image in the format of the path's suffix."""
    path = Path(path)
    suffix = known_suffix(path, IMAGE_SUFFIXES)
    names = scan.stack_axes + scan.image_axes
    if suffix == ".npy":
        npy.write(path, arrange_image(image, scan))
    elif suffix == ".mat":
        mat.write(path, "image", arrange_image(image, scan))
    elif suffix == ".cfl":
        cfl.write(
            path, rearrange(_reconstructed(image, scan), names, bart_axes(volume_order(scan)))
        )
    elif suffix == ".png":
        png.write(path, np.abs(_reconstructed(image, scan)))
    else:
        space = [name for name in volume_order(scan) if name in SPACE]
        order = [*space, "slice", "frame"] if len(space) == 2 else [*space, *STACK]
        nifti.write(path, rearrange(np.abs(_reconstructed(image, scan)), names, order), scan, order)


def write_maps(path: PathLike, maps: np.ndarray, scan: Scan) -> None:
    """Writes `(*stack, set, coil, *image_shape)` maps so that `read_scan` takes them back."""
    path, maps = Path(path), np.asarray(maps)
    suffix = known_suffix(path, ARRAY_SUFFIXES)
    names = (*scan.stack_axes, "set", "coil", *scan.image_axes)
    has_sets = maps.shape[names.index("set")] > 1
    order = [name for name in maps_order(scan) if name != "set" or has_sets]
    if suffix == ".npy":
        npy.write(path, rearrange(maps, names, order))
    elif suffix == ".mat":
        mat.write(path, "maps", rearrange(maps, names, order))
    else:
        cfl.write(path, rearrange(maps, names, bart_axes(volume_order(scan))))


def _reconstructed(image: np.ndarray, scan: Scan) -> np.ndarray:
    image = np.asarray(image)
    if image.shape != scan.stack_shape + scan.image_shape:
        raise ValueError(f"the image is {image.shape}, not {scan.stack_shape + scan.image_shape}")
    if scan.geometry is not None:
        sides = zip(scan.geometry.interpolated, scan.geometry.matrix, strict=True)
        for axis, (interpolated, cropped) in enumerate(sides, start=len(scan.stack_axes)):
            image = resize(interpolate(image, interpolated, axis), cropped, axis)
    return image
