"""MATLAB v5: tagged elements, of which each variable may be compressed as a whole."""

import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from spdhg_jax.io.arrays.variables import Variable
from spdhg_jax.io.guards import check_length, check_size

HEADER_BYTES, TAG_BYTES = 128, 8
PIECE_BYTES = 2**20  # also the most that a name, a shape or a list of fields may take
STORAGE_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
STORAGE_TYPES |= {12: "i8", 13: "u8"}
MATRIX, COMPRESSED = 14, 15
STRUCT_CLASS, DOUBLE_CLASS, NUMERIC_CLASSES = 2, 6, range(6, 16)
COMPLEX_FLAG = 0x800


class _Stream:
    """The bytes of the variable at `start`, inflated no further than they are read."""

    def __init__(self, file: BinaryIO, start: int, order: str) -> None:
        file.seek(start)
        kind, self.stored = struct.unpack(f"{order}II", file.read(TAG_BYTES))
        self.start, self.order, self.position = start, order, 0
        self.end = file.tell() + self.stored + (0 if kind == COMPRESSED else -self.stored % 8)
        self._file, self._left = file, self.stored
        self._inflater = zlib.decompressobj() if kind == COMPRESSED else None
        if self._inflater:
            kind, _ = self.tag()
        if kind != MATRIX:
            raise ValueError("not a variable")

    def read(self, count: int) -> bytearray:
        content = bytearray()
        while len(content) < count:
            if not (piece := self._piece(min(count - len(content), PIECE_BYTES))):
                raise EOFError
            content += piece
        self.position += count
        return content

    def skip_to(self, position: int) -> None:
        while self.position < position:
            self.read(min(position - self.position, PIECE_BYTES))

    def tag(self) -> tuple[int, int]:
        """The next element's type and length."""
        self.skip_to(self.position + -self.position % TAG_BYTES)
        (kind,) = struct.unpack(f"{self.order}I", self.read(4))
        if kind >> 16:  # a small element shares eight bytes with its tag
            return kind & 0xFFFF, kind >> 16
        return kind, struct.unpack(f"{self.order}I", self.read(4))[0]

    def short_element(self) -> bytearray:
        _, size = self.tag()
        if size > PIECE_BYTES:
            raise ValueError("not a header")
        return self.read(size)

    def verify(self) -> None:
        """Compressed data end with a checksum."""
        while self._inflater and not self._inflater.eof:
            if not self._piece(PIECE_BYTES) and not self._inflater.eof:
                raise EOFError

    def _piece(self, limit: int) -> bytes:
        if self._inflater is None:
            return self._stored(limit)
        while True:
            packed = self._inflater.unconsumed_tail or self._stored(2**16)
            if (piece := self._inflater.decompress(packed, limit)) or not packed:
                return piece

    def _stored(self, limit: int) -> bytes:
        piece = self._file.read(min(limit, self._left))
        self._left -= len(piece)
        return piece


def read(path: Path, order: str) -> dict[str, Variable]:
    variables: dict[str, Variable] = {}
    start, size = HEADER_BYTES, path.stat().st_size
    with path.open("rb") as file:
        while start < size:
            stream = _Stream(file, start, order)
            if start + TAG_BYTES + stream.stored > size:
                raise EOFError
            if stream.stored:
                variables.update(_variables(path, stream))
            start = stream.end
    return variables


def _variables(path: Path, stream: _Stream, field: str = "") -> Iterator[tuple[str, Variable]]:
    order = stream.order
    (flags,) = struct.unpack_from(f"{order}I", stream.short_element())
    matlab_class = flags & 0xFF
    if matlab_class != STRUCT_CLASS and matlab_class not in NUMERIC_CLASSES:
        return
    shape = tuple(np.frombuffer(stream.short_element(), f"{order}i4").tolist())
    name = field + stream.short_element().decode("latin-1")

    if matlab_class == STRUCT_CLASS and shape == (1, 1):
        (width,) = struct.unpack(f"{order}i", stream.short_element())
        for label in np.frombuffer(stream.short_element(), f"S{width or 1}"):
            _, size = stream.tag()
            end = stream.position + size
            if size:
                yield from _variables(path, stream, f"{name}.{label.decode('latin-1')}")
            stream.skip_to(end)
    elif matlab_class in NUMERIC_CLASSES and name:
        precision = np.float64 if matlab_class == DOUBLE_CLASS else np.float32
        dtype = np.result_type(precision, 1j if flags & COMPLEX_FLAG else 1)
        load = partial(_load, path, stream.start, order, stream.position, shape, dtype)
        yield name, Variable(shape, dtype, load)


def _load(
    path: Path, start: int, order: str, position: int, shape: tuple[int, ...], dtype: np.dtype
) -> np.ndarray:
    with path.open("rb") as file:
        stream = _Stream(file, start, order)
        stream.skip_to(position)
        array = _numbers(stream, shape)
        if dtype.kind == "c":
            array = array.astype(dtype)
            array.imag = _numbers(stream, shape)
        stream.verify()
    return array


def _numbers(stream: _Stream, shape: tuple[int, ...]) -> np.ndarray:
    kind, size = stream.tag()
    dtype = np.dtype(stream.order + STORAGE_TYPES[kind])
    check_length(shape, dtype.itemsize, size)
    check_size(shape, dtype.itemsize, stream.stored)
    return np.frombuffer(stream.read(size), dtype).reshape(shape, order="F")
