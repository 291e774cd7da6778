"""Siemens twix files: their binary layout, their protocol, and their readouts."""

import os
import re
import struct
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import IntFlag
from functools import partial
from typing import BinaryIO

import numpy as np

from spdhg_jax._core.scan import Acquisition, Scan
from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.options import Options
from spdhg_jax.io.formats.contract import Format, Source
from spdhg_jax.io.guards import COPY_AGAIN
from spdhg_jax.io.scanner.assembly import assemble
from spdhg_jax.io.scanner.counters import set_siemens_times
from spdhg_jax.io.scanner.encoding import Encoding, Space
from spdhg_jax.io.scanner.readouts import (
    FRAME_COUNTERS,
    READOUT_HEADER,
    Kind,
    Readouts,
    Remarks,
    combined,
    record,
    unsupported,
)

# The binary layout of Siemens twix files, VB and VD, which VE and XA keep.
#
# It is parsed here because twixtools prints, imports matplotlib, and reads on past damage.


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
class BinaryLayout:
    header: np.dtype
    before_block: int  # bytes ahead of the first coil's header
    before_coil: int  # bytes ahead of each coil's samples


VB = BinaryLayout(_block_header(20, 96, 128), before_block=0, before_coil=128)
VD = BinaryLayout(_block_header(40, 100, 192), before_block=192, before_coil=32)


@dataclass(frozen=True)
class DataBlocks:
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
    layout: BinaryLayout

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

    def blocks(self) -> DataBlocks:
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
        return DataBlocks(np.frombuffer(heads, layout.header), np.array(starts, int))

    def samples(self, blocks: DataBlocks, numbers: np.ndarray) -> Iterator[np.ndarray]:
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


# The protocol in a Siemens twix header. Of its texts, only the protocol's name is passed on.


USUAL_OVERSAMPLING = 2
CARTESIAN, VOLUME = 1, 4  # of sKSpace.ucTrajectory and sKSpace.ucDimension
SEPARATE_CALIBRATION = {2: False, 4: True, 8: True}  # by sPat.ucRefScanMode
SETTING = re.compile(r"^[ \t]*(\S+)[ \t]*=[ \t]*(\S+)", re.M)
ANNOTATION = re.compile(r'<\w+>\s*("[^"]*"|\{[^}]*\}|[^\s{}]+)')  # such as <Precision> 6
EPI_SEQUENCE = re.compile(r"(?<![a-z])(ep[23]d|ep_seg|epi|resolve)(?![a-z])", re.I)
XA_VERSION = re.compile(r'"SoftwareVersions">\s*\{[^{}]*\bXA\d')
MOST_ECHOES = 128
# Microseconds between samples of noise, which no header states. These are siemens_to_ismrmrd's.
ADJUSTMENT_DWELL = {"AdjCoilSens": 5.0, "AdjQuietCoilSens": 4.0}
VB_NOISE_READOUT, VD_NOISE_READOUT = 1e6 / 130, 7680
XA_NOISE_DWELL = 5.0


class Protocol:
    """The user's settings, in ASCCONV lines, and what the scanner derived, in XProtocol."""

    def __init__(self, sections: Mapping[str, str]) -> None:
        self._derived = [sections.get(name, "") for name in ("Meas", "Dicom", "Config")]
        holders = (sections.get(name, "") for name in ("MeasYaps", "Phoenix", "Protocol"))
        self._text = next((text for text in holders if "sKSpace." in text), "")
        if not self._text:
            raise InputError(f"there is no Siemens protocol in the header; {COPY_AGAIN}")
        self._settings = dict(SETTING.findall(self._text))

    def setting(self, key: str) -> float:
        """The protocol leaves out those that are zero."""
        return _number(self._settings.get(key, ""))

    def name(self, key: str) -> str:
        """A text setting, without its quotes or folders."""
        return re.split(r"[\\/%]", self._string(key))[-1].strip('" \t\r')

    def _string(self, key: str) -> str:
        found = re.search(rf"^\s*{key}\s*=(.*)", self._text, re.M)
        return found[1].strip('" \t\r') if found else ""

    def noise_dwell(self, samples: np.ndarray, is_vb: bool) -> np.ndarray:
        """In microseconds, for readouts of noise with so many samples."""
        samples = np.maximum(samples, 1)
        usual = VB_NOISE_READOUT / samples if is_vb else 10 * VD_NOISE_READOUT // samples / 10
        if any(XA_VERSION.search(text) for text in self._derived):
            usual = np.full(usual.shape, XA_NOISE_DWELL)
        return np.broadcast_to(ADJUSTMENT_DWELL.get(self.name("tProtocolName"), usual), usual.shape)

    def acquisition(self) -> Acquisition:
        """The protocol's times are in microseconds."""
        echoes = range(min(max(int(self.setting("lContrasts")), 1), MOST_ECHOES))
        return Acquisition(
            description=self._string("tProtocolName"),
            repetition_time=self.setting("alTR[0]") / 1000,
            echo_times=tuple(self.setting(f"alTE[{echo}]") / 1000 for echo in echoes),
        )

    def derived(self, name: str) -> float:
        """It is zero if it is absent or empty."""
        pattern = rf'<Param(?:Double|Long)\."{name}">\s*\{{((?:[^{{}}]|\{{[^{{}}]*\}})*)\}}'
        bodies = (body for text in self._derived for body in re.findall(pattern, text))
        return next(filter(None, (_number(ANNOTATION.sub("", body)) for body in bodies)), 0)

    @property
    def separate_calibration(self) -> bool | None:
        return SEPARATE_CALIBRATION.get(int(self.setting("sPat.ucRefScanMode")))

    @property
    def table_position(self) -> list[float]:
        """The readouts' positions leave it out."""
        return [self.derived(f"lGlobalTablePos{axis}") for axis in ("Sag", "Cor", "Tra")]

    def refuse_unsupported(self, has_reversed: bool, has_multiband_reference: bool) -> None:
        # Other sequences can carry an EPI factor that they do not use.
        has_factor = self.setting("sFastImaging.lEPIFactor") > 1
        if EPI_SEQUENCE.search(self.name("tSequenceFileName")) or (has_factor and has_reversed):
            raise unsupported("an echo-planar (EPI)")
        if self.setting("sSliceAcceleration.lMultiBandFactor") > 1 or has_multiband_reference:
            raise unsupported("a simultaneous multi-slice (multiband)")
        if self.setting("sSpecPara.lVectorSize") > 1:
            raise unsupported("a spectroscopy")

    def encoding(self) -> Encoding:
        def count(key: str) -> int:
            return int(self.setting(f"sKSpace.{key}"))

        thickness, height, width = view = tuple(
            self.setting(f"sSliceArray.asSlice[0].{key}")
            for key in ("dThickness", "dPhaseFOV", "dReadoutFOV")
        )
        is_volume = count("ucDimension") == VOLUME
        # The scanner rounds the dialog's phase oversampling to whole lines.
        asked = self.setting("sKSpace.dPhaseOversamplingForDialog")
        oversampling = (
            1 + is_volume * self.setting("sKSpace.dSliceOversamplingForDialog"),
            1 + (self.derived("phaseOversampling") or asked),
            self.derived("flReadoutOSFactor") or USUAL_OVERSAMPLING,
        )
        columns, lines = count("lBaseResolution"), count("lPhaseEncodingLines")
        partitions = max(count("lPartitions"), 1) if is_volume else 1
        encoded = Space(
            (partitions, lines, round(oversampling[2] * columns)),
            tuple(np.multiply(view, oversampling).tolist()),
        )
        rows = round(columns * height / width) if height and width else lines
        slabs = (count("lImagesPerSlab") or partitions) if partitions > 1 else 1
        reconstructed = Space((slabs, rows, columns), (thickness, height, width))
        return Encoding(encoded, reconstructed, cartesian=count("ucTrajectory") <= CARTESIAN)


def _number(text: str) -> float:
    with suppress(ValueError):
        value = int(text, 16) if "0x" in text.lower() else float(text)
        return value if np.isfinite(float(value)) else 0
    return 0


# Siemens twix files: what their readouts mean.


# The first kind that applies wins.
KIND_FLAGS = {
    Kind.NOISE: Flag.NOISE,
    Kind.PHASE_CORRECTION: Flag.PHASE_CORRECTION,
    Kind.OTHER: Flag.FEEDBACK | Flag.PHASE_STABILIZATION | Flag.DUMMY,
    Kind.IMAGE_AND_CALIBRATION: Flag.CALIBRATION_AND_IMAGE,
    Kind.CALIBRATION: Flag.CALIBRATION,
}


def read(source: Source, options: Options) -> Scan:
    """The last measurement, or the one that the source's name numbers from 1."""
    with source.path.open("rb") as file:
        everything, remarks = measurements(file), Remarks()
        numbers = [str(number + 1) for number in range(len(everything))]
        if source.name not in (None, *numbers):
            raise InputError(
                f"there is no measurement {printable(source.name)}; "
                f"choose from {', '.join(numbers)}"
            )
        *earlier, chosen = everything[: int(source.name or len(everything))]
        if len(everything) > 1:
            remarks.notes.append(f"measurement {len(earlier) + 1} of {numbers[-1]} (FILE:NUMBER)")
        protocol, blocks = Protocol(chosen.sections()), chosen.blocks()
        protocol.refuse_unsupported(blocks.has(Flag.REVERSED), blocks.has(Flag.MULTIBAND_REFERENCE))
        if blocks.has(Flag.NEEDS_GAIN_CORRECTION):
            remarks.lacks_gain_correction()
        of_noise = protocol
        if len(blocks.heads) and not blocks.has(Flag.NOISE):
            blocks, of_noise = _with_adjustment_noise(blocks, protocol, earlier)
        headers = _headers(blocks)
        is_noise = headers["kind"] == Kind.NOISE
        headers["dwell"] = np.where(
            is_noise,
            of_noise.noise_dwell(headers["samples"], chosen.layout is VB),
            protocol.setting("sRXSPEC.alDwellTime[0]") / 1000,
        )
        headers["position"] += protocol.table_position
        samples = partial(chosen.samples, blocks)
        readouts = Readouts(headers, samples, None, protocol.separate_calibration)
        scan = assemble(readouts, protocol.encoding(), options, remarks, FORMAT.name)
        return replace(scan, acquisition=protocol.acquisition())


def _with_adjustment_noise(
    blocks: DataBlocks, protocol: Protocol, earlier: list[Measurement]
) -> tuple[DataBlocks, Protocol]:
    """VD and later keep the noise scan in an adjustment measurement ahead of the scan."""
    coils = np.bincount(blocks.heads["coils"]).argmax()
    for measurement in reversed(earlier):
        other = measurement.blocks()
        noise = other.flagged(Flag.NOISE) & (other.heads["coils"] == coils)
        if noise.any():
            heads = np.concatenate([blocks.heads, other.heads[noise]])
            starts = np.concatenate([blocks.starts, other.starts[noise]])
            with suppress(InputError):  # its protocol gives only the noise's dwell time
                protocol = Protocol(measurement.sections())
            return DataBlocks(heads, starts), protocol
    return blocks, protocol


def _headers(blocks: DataBlocks) -> np.ndarray:
    heads, headers = blocks.heads, np.zeros(len(blocks.heads), READOUT_HEADER)
    headers["number"] = np.arange(len(heads))
    headers["kind"] = np.select(list(map(blocks.flagged, KIND_FLAGS.values())), list(KIND_FLAGS))
    for key in ("coils", "samples", "discard", "centre_sample", "slice", "average", "position"):
        headers[key] = heads[key]
    headers["reversed"] = blocks.flagged(Flag.REVERSED)
    headers["negated"] = blocks.flagged(Flag.NEGATED)
    headers["line"] = np.column_stack([heads["partition"], heads["line"]])
    headers["centre_line"] = np.column_stack([heads["centre_partition"], heads["centre_line"]])
    headers["counters"] = np.column_stack([heads[key] for key in FRAME_COUNTERS])
    headers["frame"] = combined(headers["counters"], heads["free_counters"])
    set_siemens_times(headers, heads["time_stamp"], heads["trigger_time_stamp"])
    headers["directions"] = _directions(heads["quaternion"])
    return headers


def _directions(quaternions: np.ndarray) -> np.ndarray:
    """Each quaternion turns (phase, read, slice) into the patient's axes."""
    scalar, vector = quaternions[:, None, :1], quaternions[:, None, 1:]
    read_phase_slice = np.eye(3)[[1, 0, 2]]
    twist = np.cross(vector, read_phase_slice)
    turned = read_phase_slice + 2 * (scalar * twist + np.cross(vector, twist))
    is_set = np.any(quaternions, axis=1)[:, None, None]
    return -turned * is_set  # Siemens' k-space has the opposite sign to the inverse DFT's


FORMAT = Format("Siemens twix", (".dat",), lambda source: is_twix(source.start), read_scan=read)
