"""ISMRMRD (MRD) as a stream: messages one after another, each behind a number for its type.

The deserializer of `ismrmrd` refuses the incomplete headers that converters write.
"""

import math
import os
import struct
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from spdhg_jax._core.scan import Scan
from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.options import Options
from spdhg_jax.io.formats.contract import Format, Source
from spdhg_jax.io.formats.mrd_contents import Header, scan_of
from spdhg_jax.io.guards import COPY_AGAIN
from spdhg_jax.io.scanner.readouts import Remarks, record

CONFIG_FILE, CONFIG_TEXT, HEADER, CLOSE, TEXT = range(1, 6)
ACQUISITION, IMAGE, WAVEFORM, ARRAY = 1008, 1022, 1026, 1030
CONFIG_FILE_BYTES = 1024
ITEM_BYTES = dict(enumerate((2, 2, 4, 4, 4, 8, 8, 16), start=1))  # by data type
COUNTERS = ["kspace_encode_step_1", "kspace_encode_step_2", "average", "slice", "contrast"]
COUNTERS += ["phase", "repetition", "set", "segment"]
ACQUISITION_HEADER = record(
    340,
    flags=("<u8", 2),
    acquisition_time_stamp=("<u4", 18),
    physiology_time_stamp=("3<u4", 22),
    number_of_samples=("<u2", 34),
    active_channels=("<u2", 38),
    discard_pre=("<u2", 168),
    discard_post=("<u2", 170),
    center_sample=("<u2", 172),
    encoding_space_ref=("<u2", 174),
    trajectory_dimensions=("<u2", 176),
    sample_time_us=("<f4", 178),
    position=("3<f4", 182),
    read_dir=("3<f4", 194),
    phase_dir=("3<f4", 206),
    slice_dir=("3<f4", 218),
    idx=(np.dtype([*((name, "<u2") for name in COUNTERS), ("user", "<u2", 8)]), 242),
)


def recognise(source: Source) -> bool:
    """Whether an XML header comes before any data."""
    with source.path.open("rb") as file:
        try:
            while (kind := _unpack(file, "<H")[0]) in (CONFIG_FILE, CONFIG_TEXT, TEXT):
                file.seek(_rest_of_message(file, kind), os.SEEK_CUR)
        except struct.error:
            return False
        return kind == HEADER and b"ismrmrdHeader" in file.read(1024)


def read(source: Source, options: Options) -> Scan:
    if source.name is not None:
        raise InputError(f"the stream holds one scan; leave out :{printable(source.name)}")
    remarks = Remarks()
    with source.path.open("rb") as file:
        text, heads, starts = _index(file, source.path.stat().st_size, remarks)
        lengths, coordinates = heads["number_of_samples"], heads["trajectory_dimensions"]

        def samples(numbers: np.ndarray) -> Iterator[np.ndarray]:
            for n in numbers:
                file.seek(starts[n] + 4 * int(lengths[n]) * int(coordinates[n]))
                yield _array(file, "<c8", heads["active_channels"][n], lengths[n])

        def trajectory(numbers: np.ndarray) -> Iterator[np.ndarray]:
            for n in numbers:
                file.seek(starts[n])
                yield _array(file, "<f4", lengths[n], coordinates[n]).T

        fetch = samples, trajectory
        return scan_of(Header.parse(text), heads, fetch, options, remarks, FORMAT.name)


def _index(file: BinaryIO, size: int, remarks: Remarks) -> tuple[bytes, np.ndarray, list[int]]:
    """The XML header, the acquisitions' headers, and where the arrays of each begin."""
    text, heads, starts, kind = b"", bytearray(), [], None
    while file.tell() < size:
        (kind,) = _unpack(file, "<H")
        if kind == ACQUISITION:
            heads += (head := file.read(ACQUISITION_HEADER.itemsize))
            samples, coils, coordinates = struct.unpack_from("<34xH2xH136xH", head)
            rest = samples * (4 * coordinates + 8 * coils)
            starts.append(file.tell())
        else:
            rest = _rest_of_message(file, kind)
        if (end := file.tell() + rest) > size:
            raise EOFError
        if kind == HEADER and text:
            raise InputError("the stream holds several scans; write each to a file of its own")
        if kind == HEADER:
            text = file.read(rest)
        file.seek(end)
    if kind != CLOSE:
        remarks.warnings.append(
            f"the stream has no closing message, so readouts may be missing; if so, {COPY_AGAIN}"
        )
    return text, np.frombuffer(heads, ACQUISITION_HEADER), starts


def _rest_of_message(file: BinaryIO, kind: int) -> int:
    """Reads as much of a message as tells its length, and returns how many bytes are left."""
    if kind in (CLOSE, CONFIG_FILE):
        return CONFIG_FILE_BYTES if kind == CONFIG_FILE else 0
    if kind in (CONFIG_TEXT, HEADER, TEXT):
        return _unpack(file, "<I")[0]
    if kind == WAVEFORM:
        return 4 * math.prod(_unpack(file, "<28x2H8x"))
    if kind == IMAGE:
        data_type, *sides, attributes = _unpack(file, "<2xH12x3H12xH162xQ")
        return attributes + ITEM_BYTES[data_type] * math.prod(sides)
    if kind == ARRAY:
        data_type, ndim = _unpack(file, "<H2xH")
        return ITEM_BYTES[data_type] * math.prod(_unpack(file, f"<{ndim}Q"))
    raise InputError(
        f"the stream has a message of type {kind}, which the standard does not define; "
        f"write it without that message, or {COPY_AGAIN}"
    )


def _unpack(file: BinaryIO, layout: str) -> tuple[int, ...]:
    return struct.unpack(layout, file.read(struct.calcsize(layout)))


def _array(file: BinaryIO, dtype: str, rows: int, columns: int) -> np.ndarray:
    content = file.read(np.dtype(dtype).itemsize * int(rows) * int(columns))
    return np.frombuffer(content, dtype).reshape(rows, columns)


FORMAT = Format("ISMRMRD stream", (".mrd",), recognise, read_scan=read)
