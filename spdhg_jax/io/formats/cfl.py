"""BART's pair of files: column-major complex64 in the .cfl, and its dimensions in the .hdr."""

import os
import re
from functools import partial
from pathlib import Path

import numpy as np

from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.layout import (
    BART_COEFFICIENTS,
    BART_ECHOES,
    BART_TIME,
    bart_order,
    rearrange,
    volume_order,
)
from spdhg_jax.io.arrays.variables import Variable
from spdhg_jax.io.atomic import atomic_write, write_elements
from spdhg_jax.io.formats.contract import Format, Output, Source
from spdhg_jax.io.guards import check_length
from spdhg_jax.io.paths import BART_SUFFIXES, bart_entry, bart_input, bart_pair, suffix_of
from spdhg_jax.io.spool import snapshot

DTYPE = np.dtype("<c8")


def recognise(source: Source) -> bool:
    return suffix_of(source.path) in BART_SUFFIXES


def read(path: Path) -> dict[str, Variable]:
    """The array, less any trailing dimensions of length 1 after the first two."""
    data, header = bart_input(path)
    for file in (data, header):
        if not file.is_file():
            raise InputError(
                f"{printable(file.name)} is missing; keep a BART .cfl and its .hdr side by side"
            )
    shape = _dimensions(header)
    while len(shape) > 2 and shape[-1] == 1:
        shape.pop()
    check_length(shape, DTYPE.itemsize, data.stat().st_size)
    return {"": Variable(tuple(shape), DTYPE, partial(snapshot, data, 0, tuple(shape), DTYPE, "F"))}


def write(path: Path, output: Output) -> None:
    array = _in_barts_dimensions(output)
    data, header = bart_pair(path)
    text = f"# Dimensions\n{' '.join(map(str, array.shape))}\n".encode()
    with atomic_write(header) as new_header, atomic_write(data) as new_data:
        new_header.write(text)
        write_elements(new_data, array.T, DTYPE)
        for file in (new_header, new_data):
            file.flush()
            os.fsync(file.fileno())
        # Two files cannot be replaced at once, and meanwhile no header is better than a wrong one.
        if header.exists() and header.read_bytes() != text:
            header.resolve().unlink()


def _in_barts_dimensions(output: Output) -> np.ndarray:
    """Frames are time, unless they are echoes. An image with both keeps them apart."""
    scan, space = output.scan, volume_order(output.scan)
    if output.basis is not None:
        return output.arranged(bart_order(space, BART_COEFFICIENTS))
    counters = dict(scan.frame_counters)
    was_there = scan.format == FORMAT.name and "frame" in (scan.input_axes or ())[BART_ECHOES:][:1]
    if was_there or [*counters] == ["contrast"]:
        return output.arranged(bart_order(space, BART_ECHOES))
    order = list(bart_order(space, BART_TIME))
    if "contrast" not in counters or output.name == "maps":
        return output.arranged(order)
    frames = output.array.reshape(*counters.values(), *output.array.shape[1:])
    echoes = np.moveaxis(frames, [*counters].index("contrast"), 0)
    order[BART_ECHOES] = "echo"
    apart = echoes.reshape(len(echoes), -1, *output.array.shape[1:])
    return rearrange(apart, ("echo", *output.axes), order)


def _dimensions(header: Path) -> list[int]:
    header.open("rb").close()  # to say so if it cannot be read
    sides = bart_entry(header, "Dimensions").split()
    if sides and all(re.fullmatch(r"[1-9][0-9]{0,18}", side) for side in sides):
        return [int(side) for side in sides]
    raise InputError(
        f"{printable(header.name)} is not a BART header; it needs a line '# Dimensions' and then "
        "a line of positive whole numbers, in ASCII or UTF-8"
    )


FORMAT = Format("BART", (".cfl",), recognise, read_arrays=read, write=write)
