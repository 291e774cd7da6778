"""The binary layout of Siemens twix files, VB and VD, which VE and XA keep.

It is parsed here because twixtools prints, imports matplotlib, and reads on past damage.
"""

import os
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntFlag
from typing import BinaryIO

import numpy as np

from spdhg_jax.errors import InputError
from spdhg_jax.io.guards import COPY_AGAIN
from spdhg_jax.io.scanner.readouts import record

MAX_MEASUREMENTS = 64
DIRECTORY_ENTRY = struct.Struct("<8xQQ128x")  # offset and length; the rest names the patient
BLOCK_LENGTH_MASK = 2**25 - 1
ALIGNMENT = 512  # a measurement is padded to a multiple of this


class Flag(IntFlag):
    END = 1 << 0
    FEEDBACK = 1 << 1 | 1 << 2
    SYNC_DATA = 1 << 5
    NEEDS_GAIN_CORRECTION = 1 << 10
    PHASE_STABILIZATION = 1 << 14 | 1 << 15
    NEGATED = 1 << 17
    PHASE_CORRECTION = 1 << 21
    CALIBRATION = 1 << 22
    CALIBRATION_AND_IMAGE = 1 << 23
    REVERSED = 1 << 24
    NOISE = 1 << 25
    MULTIBAND_REFERENCE = 1 << 38
    DUMMY = 1 << 51 | 1 << 60


def _block_header(flags_at: int, position_at: int, size: int) -> np.dtype:
    """VB and VD share one run of fields, from the flags to the centre partition."""
    fields = {
        "length": ("<u4", 0),
        "time_stamp": ("<u4", 12),
        "trigger_time_stamp": ("<u4", 16),
        "flags": ("<u8", flags_at),
        "samples": ("<u2", flags_at + 8),
        "coils": ("<u2", flags_at + 10),
        "line": ("<u2", flags_at + 12),
        "average": ("<u2", flags_at + 14),
        "slice": ("<u2", flags_at + 16),
        "partition": ("<u2", flags_at + 18),
        "contrast": ("<u2", flags_at + 20),
        "phase": ("<u2", flags_at + 22),
        "repetition": ("<u2", flags_at + 24),
        "set": ("<u2", flags_at + 26),
        "free_counters": ("5<u2", flags_at + 30),
        "discard": ("2<u2", flags_at + 40),
        "centre_sample": ("<u2", flags_at + 44),
        "centre_line": ("<u2", flags_at + 56),
        "centre_partition": ("<u2", flags_at + 58),
        "position": ("3<f4", position_at),
        "quaternion": ("4<f4", position_at + 12),
    }
    return record(size, **fields)


@dataclass(frozen=True)
class Layout:
    header: np.dtype
    before_block: int  # bytes ahead of the first coil's header
    before_coil: int  # bytes ahead of each coil's samples


VB = Layout(_block_header(20, 96, 128), before_block=0, before_coil=128)
VD = Layout(_block_header(40, 100, 192), before_block=192, before_coil=32)


@dataclass(frozen=True)
class Blocks:
    """A measurement's readouts: their headers, and where in the file each block starts."""

    heads: np.ndarray
    starts: np.ndarray

    def flagged(self, flag: Flag) -> np.ndarray:
        return self.heads["flags"] & np.uint64(flag) != 0

    def has(self, flag: Flag) -> bool:
        return bool(self.flagged(flag).any())


@dataclass(frozen=True)
class Measurement:
    file: BinaryIO
    start: int
    length: int | None  # where a directory gives it
    layout: Layout

    def sections(self) -> dict[str, str]:
        """The texts of the header, by name."""
        self.file.seek(self.start)
        length, count = struct.unpack("<II", self.file.read(8))
        if length > self._end() - self.start:
            raise EOFError
        content, position, texts = self.file.read(max(length - 8, 0)), 0, {}
        for _ in range(count):
            name = content[position : content.index(b"\0", position)]
            position += len(name) + 5
            (size,) = struct.unpack_from("<I", content, position - 4)
            texts[name.decode("latin-1")] = content[position : position + size].decode("latin-1")
            position += size
        return texts

    def blocks(self) -> Blocks:
        layout, end, heads, starts = self.layout, self._end(), bytearray(), []
        self.file.seek(self.start)
        position = self.start + struct.unpack("<I", self.file.read(4))[0]
        while True:
            self.file.seek(position)
            content = self.file.read(min(layout.header.itemsize, max(end - position, 0)))
            # A scan may lack its closing block, if the directory shows that nothing else is lost.
            is_padding = 0 <= end - position < ALIGNMENT and not any(content)
            if is_padding and end - self.start == self.length:
                break
            if len(content) < layout.header.itemsize:
                raise _cut_short()
            header = np.frombuffer(content, layout.header)[0]
            flags, coils, samples = (int(header[key]) for key in ("flags", "coils", "samples"))
            if flags & Flag.END.value:
                break
            length = layout.before_block + coils * (layout.before_coil + 8 * samples)
            if flags & Flag.SYNC_DATA.value:
                length = int(header["length"]) & BLOCK_LENGTH_MASK
            else:
                heads += content
                starts.append(position)
            if not 0 < length <= end - position:
                raise _cut_short()
            position += length
        return Blocks(np.frombuffer(heads, layout.header), np.array(starts, int))

    def samples(self, blocks: Blocks, numbers: np.ndarray) -> Iterator[np.ndarray]:
        for head, start in zip(blocks.heads[numbers], blocks.starts[numbers], strict=True):
            shape = int(head["coils"]), int(head["samples"])
            stride = self.layout.before_coil + 8 * shape[1]
            self.file.seek(start + self.layout.before_block)
            content = self.file.read(shape[0] * stride)
            yield np.ndarray(shape, "<c8", content, self.layout.before_coil, (stride, 8))

    def _end(self) -> int:
        size = os.fstat(self.file.fileno()).st_size
        return min(size, self.start + (self.length or size))


def is_twix(start: bytes) -> bool:
    """VD starts with a short directory, and VB with a header of named sections."""
    if len(start) < 8 + DIRECTORY_ENTRY.size:
        return False
    first, count = struct.unpack_from("<II", start)
    if not 0 < count <= MAX_MEASUREMENTS:
        return False
    if first < 32:
        return 8 + count * DIRECTORY_ENTRY.size <= DIRECTORY_ENTRY.unpack_from(start, 8)[0] < 2**20
    return re.match(rb"[A-Za-z]{4,}\0", start[8:]) is not None


def measurements(file: BinaryIO) -> list[Measurement]:
    first, count = struct.unpack("<II", file.read(8))
    if first >= 32:
        return [Measurement(file, 0, None, VB)]
    entries = DIRECTORY_ENTRY.iter_unpack(file.read(count * DIRECTORY_ENTRY.size))
    return [Measurement(file, start, length or None, VD) for start, length in entries]


def _cut_short() -> InputError:
    return InputError(f"the file is truncated or corrupt before the scan's end; {COPY_AGAIN}")
