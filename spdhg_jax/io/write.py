"""From images and maps to files."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from spdhg_jax._scan import SPACE, STACK, Scan
from spdhg_jax.errors import InputError
from spdhg_jax.io.formats import cfl, mat, nifti, npy, png
from spdhg_jax.io.fourier import interpolate, resize
from spdhg_jax.io.layout import bart_axes, image_order, maps_order, rearrange, volume_order
from spdhg_jax.io.paths import PathLike, bart_pair, source_files, suffix_of
from spdhg_jax.io.text import printable

ARRAY_SUFFIXES = (".npy", ".cfl", ".mat")
IMAGE_SUFFIXES = (*ARRAY_SUFFIXES, ".nii", ".nii.gz", ".png")


def check_output(
    path: PathLike, *, inputs: Sequence[PathLike], suffixes: Collection[str] | None = IMAGE_SUFFIXES
) -> list[Path]:
    """Refuses an output that cannot be written, or that would replace one of the `inputs`.

    `suffixes` are the allowed ones, in lower case; None allows any. Returns the files to be made.
    """
    path = Path(path)
    suffix = None if suffixes is None else _known_suffix(path, suffixes)
    sources = [file for spec in inputs for file in source_files(spec)]
    targets = bart_pair(path) if suffix == ".cfl" else [path]
    for target in targets:
        if os.path.exists(target) and any(map(target.samefile, sources)):
            raise InputError(f"{printable(target)} is also an input; choose another output")
        if obstacle := _obstacle(Path(os.path.realpath(target))):
            raise InputError(f"cannot write {printable(target)}: {obstacle}; choose another output")
    return targets


def check_outputs(inputs: Sequence[PathLike], **outputs: PathLike | None) -> None:
    """`check_output` for the image, maps, report and checkpoint, which must also all differ."""
    suffixes = {"image": IMAGE_SUFFIXES, "maps": ARRAY_SUFFIXES, "report": (".json",)}
    roles: dict[str, str] = {}
    for role, path in outputs.items():
        targets = (
            [] if path is None else check_output(path, inputs=inputs, suffixes=suffixes.get(role))
        )
        for target in targets:
            if (other := roles.setdefault(os.path.realpath(target), role)) != role:
                raise InputError(
                    f"{printable(target)} is both the {other} and the {role}; name two files"
                )


def arrange_image(image: np.ndarray, scan: Scan) -> np.ndarray:
    """The image on the reconstructed matrix, with the input's axes less the coil axis."""
    order = [name for name in image_order(scan) if name != "coil"]
    return rearrange(_reconstructed(image, scan), scan.stack_axes + scan.image_axes, order)


def write_image(path: PathLike, image: np.ndarray, scan: Scan) -> None:
    """Writes a `(*stack, *image_shape)` image in the format of the path's suffix."""
    path = Path(path)
    suffix = _known_suffix(path, IMAGE_SUFFIXES)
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
    suffix = _known_suffix(path, ARRAY_SUFFIXES)
    names = (*scan.stack_axes, "set", "coil", *scan.image_axes)
    has_sets = maps.shape[names.index("set")] > 1
    order = [name for name in maps_order(scan) if name != "set" or has_sets]
    if suffix == ".npy":
        npy.write(path, rearrange(maps, names, order))
    elif suffix == ".mat":
        mat.write(path, "maps", rearrange(maps, names, order))
    else:
        cfl.write(path, rearrange(maps, names, bart_axes(volume_order(scan))))


def _known_suffix(path: Path, suffixes: Collection[str]) -> str:
    if suffix_of(path) not in suffixes:
        raise InputError(
            f"{printable(path)} has an unknown suffix for this output; use {', '.join(suffixes)}"
        )
    return suffix_of(path)


def _obstacle(target: Path) -> str | None:
    if not os.path.isdir(target.parent):
        return "its folder does not exist"
    if os.path.isdir(target):
        return "it is a directory"
    if os.path.exists(target) and not (os.path.isfile(target) and os.access(target, os.W_OK)):
        return "it is not a writable file"
    if not os.access(target.parent, os.W_OK | os.X_OK):
        return "its folder is not writable"
    if len(os.fsencode(target.name)) > 255:
        return "its name is too long"
    return None


def _reconstructed(image: np.ndarray, scan: Scan) -> np.ndarray:
    image = np.asarray(image)
    if image.shape != scan.stack_shape + scan.image_shape:
        raise ValueError(f"the image is {image.shape}, not {scan.stack_shape + scan.image_shape}")
    if scan.geometry is not None:
        sides = zip(scan.geometry.interpolated, scan.geometry.matrix, strict=True)
        for axis, (interpolated, cropped) in enumerate(sides, start=len(scan.stack_axes)):
            image = resize(interpolate(image, interpolated, axis), cropped, axis)
    return image
