"""BART's pair of files: column-major complex64 in the .cfl, and its dimensions in the .hdr."""

import codecs
import os
import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.layout import (
    BART_COEFFICIENTS,
    BART_ECHOES,
    BART_TIME,
    bart_order,
    volume_order,
)
from spdhg_jax.io.arrays.variables import Variable
from spdhg_jax.io.atomic import atomic_write, write_elements
from spdhg_jax.io.formats.contract import Format, Output, Source
from spdhg_jax.io.guards import check_length
from spdhg_jax.io.paths import BART_SUFFIXES, bart_pair, suffix_of

DTYPE = np.dtype("<c8")
MAX_HEADER_BYTES = 2**20


def recognise(source: Source) -> bool:
    return suffix_of(source.path) in BART_SUFFIXES


def read(path: Path) -> dict[str, Variable]:
    """The array, less any trailing dimensions of length 1 after the first two."""
    data, header = bart_pair(path)
    for file in (data, header):
        if not file.is_file():
            raise InputError(
                f"{printable(file.name)} is missing; keep a BART .cfl and its .hdr side by side"
            )
    shape = _dimensions(header)
    while len(shape) > 2 and shape[-1] == 1:
        shape.pop()
    check_length(shape, DTYPE.itemsize, data.stat().st_size)
    return {"": Variable.of(np.memmap(data, DTYPE, "r", shape=tuple(shape), order="F"))}


def write(path: Path, output: Output) -> None:
    array = output.arranged(bart_order(volume_order(output.scan), _frame_dimension(output)))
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


def _frame_dimension(output: Output) -> int:
    """Frames are time, unless they came from BART's dimension of echoes."""
    if output.basis is not None:
        return BART_COEFFICIENTS
    were_echoes = output.scan.format == FORMAT.name and "contrast" in dict(
        output.scan.frame_counters
    )
    return BART_ECHOES if were_echoes else BART_TIME


def _dimensions(header: Path) -> list[int]:
    with header.open("rb") as file:
        raw = file.read(MAX_HEADER_BYTES)
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    lines = [line for line in map(str.strip, text.splitlines()) if line]
    for title, content in pairwise(lines):
        if re.fullmatch(r"#\s*dimensions", title, re.IGNORECASE):
            sides = content.split()
            if all(re.fullmatch(r"[1-9][0-9]{0,18}", side) for side in sides):
                return [int(side) for side in sides]
    raise InputError(
        f"{printable(header.name)} is not a BART header; it needs a line '# Dimensions' and then "
        "a line of positive whole numbers"
    )


FORMAT = Format("BART", (".cfl",), recognise, read_arrays=read, write=write)
