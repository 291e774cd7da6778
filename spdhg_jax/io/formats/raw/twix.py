"""Siemens twix files: what their readouts mean."""

from contextlib import suppress
from functools import partial

import numpy as np

from spdhg_jax._core.scan import Scan
from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.options import Options
from spdhg_jax.io.formats.contract import Format, Source
from spdhg_jax.io.formats.raw.twix_blocks import (
    VB,
    Blocks,
    Flag,
    Measurement,
    is_twix,
    measurements,
)
from spdhg_jax.io.formats.raw.twix_protocol import Protocol
from spdhg_jax.io.scanner.assembly import assemble
from spdhg_jax.io.scanner.frames import set_siemens_times
from spdhg_jax.io.scanner.readouts import (
    FRAME_COUNTERS,
    READOUT_HEADER,
    Kind,
    Readouts,
    Remarks,
    combined,
)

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
        return assemble(readouts, protocol.encoding(), options, remarks, FORMAT.name)


def _with_adjustment_noise(
    blocks: Blocks, protocol: Protocol, earlier: list[Measurement]
) -> tuple[Blocks, Protocol]:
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
            return Blocks(heads, starts), protocol
    return blocks, protocol


def _headers(blocks: Blocks) -> np.ndarray:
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
