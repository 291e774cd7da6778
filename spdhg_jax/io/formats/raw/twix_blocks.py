"""The binary layout of Siemens twix files, VB and VD/VE.

It is parsed here because twixtools prints, imports matplotlib, and reads on past damage.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntFlag

import numpy as np

from spdhg_jax.errors import InputError
from spdhg_jax.io.guards import COPY_AGAIN

MAX_MEASUREMENTS = 64
DIRECTORY_ENTRY = struct.Struct("<8xQQ128x")  # offset and length; the rest names the patient
BLOCK_LENGTH_MASK = 2**25 - 1


class Flag(IntFlag):
    END = 1 << 0
    FEEDBACK = 1 << 1 | 1 << 2
    SYNC_DATA = 1 << 5
    NEEDS_GAIN_CORRECTION = 1 << 10
    PHASE_STABILIZATION = 1 << 14 | 1 << 15
    PHASE_CORRECTION = 1 << 21
    CALIBRATION = 1 << 22
    CALIBRATION_AND_IMAGE = 1 << 23
    REVERSED = 1 << 24
    NOISE = 1 << 25
    DUMMY = 1 << 51 | 1 << 60


def _block_header(flags_at: int, position_at: int, size: int) -> np.dtype:
    """VB and VD share one run of fields, from the flags to the centre partition."""
    fields = {
        "length": ("<u4", 0),
        "flags": ("<u8", flags_at),
        "samples": ("<u2", flags_at + 8),
        "coils": ("<u2", flags_at + 10),
        "line": ("<u2", flags_at + 12),
        "slice": ("<u2", flags_at + 16),
        "partition": ("<u2", flags_at + 18),
        "echo": ("<u2", flags_at + 20),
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
    formats, offsets = zip(*fields.values(), strict=True)
    return np.dtype({"names": [*fields], "formats": formats, "offsets": offsets, "itemsize": size})


@dataclass(frozen=True)
class Layout:
    header: np.dtype
    before_block: int  # bytes ahead of the first coil's header
    before_coil: int  # bytes ahead of each coil's samples


VB = Layout(_block_header(20, 96, 128), before_block=0, before_coil=128)
VD = Layout(_block_header(40, 100, 192), before_block=192, before_coil=32)


@dataclass(frozen=True)
class Block:
    header: np.void
    samples: np.ndarray  # (coil, sample), a view of the file


@dataclass(frozen=True)
class Measurement:
    content: memoryview
    layout: Layout

    def protocol(self) -> str:
        """The text of the MeasYaps section of the header."""
        (sections,) = struct.unpack_from("<I", self.content, 4)
        position = 8
        for _ in range(sections):
            name = bytes(self.content[position : position + 64]).partition(b"\0")[0]
            position += len(name) + 5
            (length,) = struct.unpack_from("<I", self.content, position - 4)
            if name == b"MeasYaps":
                return bytes(self.content[position : position + length]).decode("latin-1")
            position += length
        raise InputError(f"there is no Siemens protocol in the header; {COPY_AGAIN}")

    def blocks(self) -> Iterator[Block]:
        layout = self.layout
        (position,) = struct.unpack_from("<I", self.content)
        while position + layout.header.itemsize <= len(self.content):
            header = np.frombuffer(self.content, layout.header, 1, position)[0]
            flags, coils, samples = (int(header[key]) for key in ("flags", "coils", "samples"))
            if flags & Flag.END:
                return
            stride = layout.before_coil + 8 * samples
            length = layout.before_block + coils * stride
            if flags & Flag.SYNC_DATA:
                length = int(header["length"]) & BLOCK_LENGTH_MASK
            if not 0 < length <= len(self.content) - position:
                break
            if not flags & Flag.SYNC_DATA:
                start = position + layout.before_block + layout.before_coil
                yield Block(
                    header, np.ndarray((coils, samples), "<c8", self.content, start, (stride, 8))
                )
            position += length
        raise InputError(f"the file is truncated or corrupt before the scan's end; {COPY_AGAIN}")


def measurements(content: memoryview) -> list[Measurement]:
    # VB starts with the length of its header, and VD with a short directory.
    first, count = struct.unpack_from("<II", content)
    if first >= 32 or not 0 < count <= MAX_MEASUREMENTS:
        return [Measurement(content, VB)]
    entries = DIRECTORY_ENTRY.iter_unpack(content[8 : 8 + count * DIRECTORY_ENTRY.size])
    return [Measurement(content[start:][: length or None], VD) for start, length in entries]
