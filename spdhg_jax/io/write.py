"""From images and maps to files."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from spdhg_jax._core.centred import interpolate
from spdhg_jax._core.scan import Scan
from spdhg_jax.io.arrays.layout import image_order, maps_order
from spdhg_jax.io.formats.contract import Output
from spdhg_jax.io.formats.table import WRITERS
from spdhg_jax.io.marks import mark_as_output
from spdhg_jax.io.outputs import ARRAY_SUFFIXES, IMAGE_SUFFIXES, known_suffix
from spdhg_jax.io.paths import PathLike


def arrange_image(image: np.ndarray, scan: Scan) -> np.ndarray:
    """The image on the reconstructed matrix, with the input's axes less the coil axis."""
    return _image_output(image, scan).arranged()


def write_image(path: PathLike, image: np.ndarray, scan: Scan) -> None:
    """Writes a `(*stack, *image_shape)` image in the format of the path's suffix.

    If the scan has a basis, the image has its coefficients in the place of the frames.
    """
    _write(Path(path), _image_output(image, scan), IMAGE_SUFFIXES)


def write_phase(path: PathLike, image: np.ndarray, scan: Scan) -> None:
    """Writes the image's phase in radians, as NIfTI."""
    _write(Path(path), replace(_image_output(image, scan), name="phase"), IMAGE_SUFFIXES)


def write_maps(path: PathLike, maps: np.ndarray, scan: Scan) -> None:
    """Writes `(*stack, set, coil, *image_shape)` maps so that `read_scan` takes them back."""
    axes = (*scan.stack_axes, "set", "coil", *scan.image_axes)
    has_sets = maps.shape[axes.index("set")] > 1
    order = tuple(name for name in maps_order(scan) if name != "set" or has_sets)
    _write(Path(path), Output("maps", np.asarray(maps), axes, order, scan), ARRAY_SUFFIXES)


def _write(path: Path, output: Output, suffixes: Collection[str]) -> None:
    write = WRITERS[known_suffix(path, suffixes)].write
    assert write is not None
    write(path, output)
    mark_as_output(path, next(iter(output.scan.sources), None))


def _image_output(image: np.ndarray, scan: Scan) -> Output:
    axes = scan.stack_axes + scan.image_axes
    order = tuple(name for name in image_order(scan) if name != "coil")
    return Output("image", _reconstructed(image, scan), axes, order, scan, scan.basis)


def _reconstructed(image: np.ndarray, scan: Scan) -> np.ndarray:
    image = np.asarray(image)
    stack = scan.stack_shape if scan.basis is None else scan.basis.shape[1:] + scan.stack_shape[1:]
    if image.shape != stack + scan.image_shape:
        raise ValueError(f"the image is {image.shape}, not {stack + scan.image_shape}")
    geometry = scan.geometry
    if geometry is None or geometry.interpolated == geometry.matrix == scan.image_shape:
        return image
    result = np.empty(stack + geometry.matrix, image.dtype)
    for index in np.ndindex(stack):
        one = image[index]
        for axis, (side, kept) in enumerate(
            zip(geometry.interpolated, geometry.matrix, strict=True)
        ):
            first = geometry.corner[axis] if geometry.corner else side // 2 - kept // 2
            one = interpolate(one, side, axis).take(range(first, first + kept), axis)
        result[index] = one
    return result
