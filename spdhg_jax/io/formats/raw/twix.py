"""Siemens twix files. Only numbers and the sequence's name are taken from the protocol."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from spdhg_jax._core.scan import Scan
from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.options import Options
from spdhg_jax.io.formats.contract import Format, Source
from spdhg_jax.io.formats.raw.twix_blocks import Block, Flag, Measurement, measurements
from spdhg_jax.io.paths import suffix_of
from spdhg_jax.io.scanner.assembly import assemble
from spdhg_jax.io.scanner.encoding import Encoding, Space
from spdhg_jax.io.scanner.readouts import READOUT_HEADER, Kind, Readouts, frame_numbers, unsupported

READOUT_OVERSAMPLING = 2
CARTESIAN, VOLUME = 1, 4  # of sKSpace.ucTrajectory and sKSpace.ucDimension
SEPARATE_CALIBRATION = {2: False, 4: True, 8: True}  # by sPat.ucRefScanMode
# The first kind that applies wins.
KIND_FLAGS = {
    Kind.NOISE: Flag.NOISE,
    Kind.PHASE_CORRECTION: Flag.PHASE_CORRECTION,
    Kind.OTHER: Flag.FEEDBACK | Flag.PHASE_STABILIZATION | Flag.DUMMY,
    Kind.IMAGE_AND_CALIBRATION: Flag.CALIBRATION_AND_IMAGE,
    Kind.CALIBRATION: Flag.CALIBRATION,
}
FRAME_COUNTERS = ("repetition", "echo", "phase", "set", "free_counters")
NUMBER = re.compile(r"^\s*(\S+)\s*=\s*(0x[0-9a-fA-F]+|-?[0-9.]+(?:e[-+]?[0-9]+)?)(?!\S)", re.M)
EPI_SEQUENCE = re.compile(r"^\s*tSequenceFileName\s*=.*[\\%_](ep[23]d|ep_seg|epi\b|resolve)", re.M)


def recognise(source: Source) -> bool:
    return suffix_of(source.path) == ".dat"


def read(source: Source, options: Options) -> Scan:
    """The last measurement, or the one that `name` numbers from 1."""
    name, has_trajectory = source.name, options.trajectory is not None
    everything = measurements(np.memmap(source.path, np.uint8, "r").data)
    numbers = [str(number + 1) for number in range(len(everything))]
    if name not in (None, *numbers):
        raise InputError(
            f"there is no measurement {printable(name)}; choose from {', '.join(numbers)}"
        )
    *earlier, chosen = everything[: int(name or len(everything))]
    protocol = chosen.protocol()
    settings = _settings(protocol)
    blocks = list(chosen.blocks())
    _refuse_unsupported(protocol, settings, blocks)
    encoding = _encoding(settings)
    if has_trajectory:
        encoding = replace(encoding, cartesian=False)  # custom sequences leave the header as it is
    elif not encoding.cartesian:
        raise InputError("the scan is radial, spiral or BLADE; pass its trajectory (--traj)")

    if blocks and not any(_has(block, Flag.NOISE) for block in blocks):
        blocks += _adjustment_noise(earlier, coils=len(blocks[-1].samples))
    separate = SEPARATE_CALIBRATION.get(int(settings["sPat.ucRefScanMode"]))
    readouts = Readouts(_headers(blocks), lambda n: blocks[n].samples, None, separate)
    scan = assemble(readouts, encoding, FORMAT.name)
    if len(everything) > 1:
        note = f"measurement {len(earlier) + 1} of {len(everything)} (FILE:NUMBER)"
        scan = replace(scan, notes=(note, *scan.notes))
    if any(_has(block, Flag.NEEDS_GAIN_CORRECTION) for block in blocks):
        warning = (
            "some readouts ask for Siemens' raw data correction, which is not applied; "
            "if the image rings, export corrected k-space"
        )
        scan = replace(scan, warnings=(warning,))
    return scan


def _has(block: Block, flag: Flag) -> bool:
    return bool(int(block.header["flags"]) & flag)


def _settings(protocol: str) -> dict[str, float]:
    """The protocol's numbers. It leaves out those that are zero."""
    found = {k: int(v, 16) if "x" in v else float(v) for k, v in NUMBER.findall(protocol)}
    return defaultdict(float, found)


def _refuse_unsupported(protocol: str, settings: dict[str, float], blocks: list[Block]) -> None:
    # Other sequences can carry an EPI factor that they do not use.
    has_reversed = any(_has(block, Flag.REVERSED) for block in blocks)
    if EPI_SEQUENCE.search(protocol) or (settings["sFastImaging.lEPIFactor"] > 1 and has_reversed):
        raise unsupported("an echo-planar (EPI)")
    if settings["sSliceAcceleration.lMultiBandFactor"] > 1:
        raise unsupported("a simultaneous multi-slice (multiband)")
    if settings["sSpecPara.lVectorSize"] > 1:
        raise unsupported("a spectroscopy")


def _encoding(settings: dict[str, float]) -> Encoding:
    def count(key: str) -> int:
        return int(settings[f"sKSpace.{key}"])

    thickness, height, width = (
        settings[f"sSliceArray.asSlice[0].{key}"]
        for key in ("dThickness", "dPhaseFOV", "dReadoutFOV")
    )
    is_volume = count("ucDimension") == VOLUME
    columns, lines = count("lBaseResolution"), count("lPhaseEncodingLines")
    encoded = Space(
        (count("lPartitions") if is_volume else 1, lines, READOUT_OVERSAMPLING * columns),
        (
            thickness * (1 + settings["sKSpace.dSliceOversamplingForDialog"]),
            height * (1 + settings["sKSpace.dPhaseOversamplingForDialog"]),
            width * READOUT_OVERSAMPLING,
        ),
    )
    rows = round(columns * height / width) if height and width else lines
    slabs = (count("lImagesPerSlab") or count("lPartitions")) if is_volume else 1
    reconstructed = Space((slabs, rows, columns), (thickness, height, width))
    return Encoding(encoded, reconstructed, cartesian=count("ucTrajectory") <= CARTESIAN)


def _adjustment_noise(earlier: list[Measurement], coils: int) -> list[Block]:
    """VD and later keep the noise scan in an adjustment measurement ahead of the scan."""
    for measurement in reversed(earlier):
        noise = [b for b in measurement.blocks() if _has(b, Flag.NOISE) and len(b.samples) == coils]
        if noise:
            return noise
    return []


def _headers(blocks: list[Block]) -> np.ndarray:
    headers = np.zeros(len(blocks), READOUT_HEADER)
    if not blocks:
        return headers
    heads = np.frombuffer(b"".join(b.header.tobytes() for b in blocks), blocks[0].header.dtype)

    def flagged(flag: Flag) -> np.ndarray:
        return heads["flags"] & np.uint64(flag) != 0

    headers["number"] = np.arange(len(heads))
    headers["kind"] = np.select(list(map(flagged, KIND_FLAGS.values())), list(KIND_FLAGS))
    for key in ("coils", "samples", "discard", "centre_sample", "slice", "position"):
        headers[key] = heads[key]
    headers["reversed"] = flagged(Flag.REVERSED)
    for column, key in enumerate(("partition", "line")):
        headers["line"][:, column] = heads[key].astype(int) - heads[f"centre_{key}"]
    headers["frame"] = frame_numbers(*(heads[key] for key in FRAME_COUNTERS))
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


FORMAT = Format("Siemens twix", (".dat",), recognise, read_scan=read)
