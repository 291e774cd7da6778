"""What ISMRMRD (MRD) holds, in an HDF5 file or a stream: a header, and acquisitions."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from spdhg_jax._core.scan import Acquisition, Scan
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.options import Options
from spdhg_jax.io.scanner.assembly import assemble
from spdhg_jax.io.scanner.counters import FEWEST_LINES, set_siemens_times
from spdhg_jax.io.scanner.encoding import Encoding, Space
from spdhg_jax.io.scanner.readouts import (
    FRAME_COUNTERS,
    IMAGING,
    READOUT_HEADER,
    UNSET,
    Fetch,
    Kind,
    Readouts,
    Remarks,
    combined,
    unsupported,
)

# The XML header of ISMRMRD (MRD). Nothing is taken from it that names the patient.


if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

ENDS_IN_EPI = re.compile(r"(EPI|Epi|(?<![A-Za-z])epi)$")  # as a word, or as in ConventionalEPI
EXPORT_AGAIN = "correct the header, or export the scan again"


@dataclass(frozen=True)
class Header:
    root: "Element"

    @classmethod
    def parse(cls, stored: bytes | np.ndarray) -> "Header":
        from xml.etree import ElementTree

        if isinstance(stored, np.ndarray):
            stored = stored.tobytes() if stored.dtype.kind in "iu" else stored.item()
        text = stored.decode(errors="replace") if isinstance(stored, bytes) else str(stored)
        try:
            # The format's own parser passes over whatever surrounds the elements.
            root = ElementTree.fromstring(text[text.find("<") : text.rfind(">") + 1])
        except ElementTree.ParseError as error:
            line = error.position[0]
            raise InputError(
                f"the XML header is malformed at line {line}; {EXPORT_AGAIN}"
            ) from None
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]  # not every writer gives the namespace
        return cls(root)

    def text(self, path: str) -> str:
        return self.root.findtext(path, "").strip().lower()

    def number(self, path: str) -> float:
        """It is 0 if it is absent."""
        try:
            value = float(self.text(path) or 0)
        except ValueError:
            name = path.rpartition("]/")[2]
            raise InputError(f"the XML header's {name} is not a number; {EXPORT_AGAIN}") from None
        return value if math.isfinite(value) else 0

    def parameter(self, name: str) -> str:
        """The value of a user parameter."""
        for element in self.root.findall("userParameters/*"):
            if element.findtext("name", "").strip().lower() == name.lower():
                return element.findtext("value", "").strip().lower()
        return ""

    def is_from(self, *vendors: str) -> bool:
        return self.text("acquisitionSystemInformation/systemVendor").startswith(vendors)

    def encoding(self, number: int = 0) -> Encoding:
        at = _encoding_path(number)
        if self.root.find(f"{at}/encodedSpace") is None:
            raise InputError(f"the XML header does not describe encoding {number}; {EXPORT_AGAIN}")
        encoded = reconstructed = self._space(f"{at}/encodedSpace")
        if self.root.find(f"{at}/reconSpace") is not None:
            reconstructed = self._space(f"{at}/reconSpace")
        if self.is_from("ge"):  # its converter puts the gap between slices here
            sides = encoded.field_of_view[0], *reconstructed.field_of_view[1:]
            reconstructed = replace(reconstructed, field_of_view=sides)
        return Encoding(encoded, reconstructed, self.text(f"{at}/trajectory") in ("cartesian", ""))

    def centre(self, number: int) -> list[int]:
        """The partition and the line through the centre of k-space."""
        limits = f"{_encoding_path(number)}/encodingLimits/kspace_encoding_step_"
        return [int(self.number(f"{limits}{step}/center")) for step in (2, 1)]

    def acquisition(self) -> Acquisition:
        echoes = range(1, len(self.root.findall("sequenceParameters/TE")) + 1)
        names = (f"measurementInformation/{name}" for name in ("seriesDescription", "protocolName"))
        return Acquisition(
            description=next(filter(None, map(self.root.findtext, names)), "").strip(),
            repetition_time=self.number("sequenceParameters/TR"),
            echo_times=tuple(self.number(f"sequenceParameters/TE[{echo}]") for echo in echoes),
        )

    def slices(self, number: int) -> int:
        return int(self.number(f"{_encoding_path(number)}/encodingLimits/slice/maximum")) + 1

    def calibration_mode(self, number: int) -> str:
        return self.text(f"{_encoding_path(number)}/parallelImaging/calibrationMode")

    def refuse_unsupported(self, number: int) -> None:
        at = _encoding_path(number)
        description = self.root.findtext(f"{at}/trajectoryDescription/identifier", "").strip()
        if self.text(f"{at}/trajectory") == "epi" or ENDS_IN_EPI.search(description):
            raise unsupported("an echo-planar (EPI)")
        has_factor = self.parameter("MultiBandFactor") not in ("", "0", "1")
        if has_factor or self.number(f"{at}/parallelImaging/multiband/multiband_factor") > 1:
            raise unsupported("a simultaneous multi-slice (multiband)")

    def _space(self, at: str) -> Space:
        return Space(
            tuple(int(self.number(f"{at}/matrixSize/{axis}")) or 1 for axis in "zyx"),
            tuple(self.number(f"{at}/fieldOfView_mm/{axis}") for axis in "zyx"),
        )


def _encoding_path(number: int) -> str:
    return f"encoding[{number + 1}]"


# What the acquisitions of ISMRMRD (MRD) mean, whether an HDF5 file or a stream holds them.


# The standard numbers its flags from 1. The first kind that applies wins.
KIND_FLAGS = {
    Kind.NOISE: [19],
    Kind.PHASE_CORRECTION: [24],
    Kind.OTHER: [23, 26, 27, 28, 30, 31],
    Kind.IMAGE_AND_CALIBRATION: [21],
    Kind.CALIBRATION: [20],
}
REVERSED_FLAG, COIL_CORRECTION_FLAG = 22, 29
COMPRESSION_FLAGS = range(53, 57)
SEPARATE_CALIBRATION = {"separate": True, "external": True, "embedded": False, "interleaved": False}
# Siemens' converter fills the user counters with Ida to Ide, the centre line and the partition.
IMAGE_COUNTERS, SIEMENS_CENTRE = 5, [6, 5]


def scan_of(
    header: Header,
    heads: np.ndarray,
    fetch: tuple[Fetch, Fetch],
    options: Options,
    remarks: Remarks,
    format: str,
) -> Scan:
    """`heads` are the AcquisitionHeaders, and `fetch` reads their samples and their trajectory."""
    if _flagged(heads, COMPRESSION_FLAGS).any():
        raise InputError("the readouts are compressed; export the scan without compression")
    headers = _headers(heads, header.is_from("siemens"))
    spaces = heads["encoding_space_ref"][np.isin(headers["kind"], IMAGING)]
    space = int(spaces.min()) if len(spaces) else 0
    header.refuse_unsupported(space)
    _apply_encodings(headers, heads, header, space)
    headers["frame"] = _frames(headers, heads["idx"], header.is_from("siemens"))
    _sort_out_coil_correction(headers, _flagged(heads, [COIL_CORRECTION_FLAG]), header, remarks)
    _doubt_slices(headers[np.isin(headers["kind"], IMAGING)], header, space, remarks)

    has_trajectory = heads["trajectory_dimensions"][headers["kind"] < Kind.NOISE].any()
    separate = SEPARATE_CALIBRATION.get(header.calibration_mode(space))
    readouts = Readouts(headers, fetch[0], fetch[1] if has_trajectory else None, separate)
    scan = assemble(readouts, header.encoding(space), options, remarks, format)
    return replace(scan, acquisition=header.acquisition())


def _flagged(heads: np.ndarray, flags: Iterable[int]) -> np.ndarray:
    return heads["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags)) != 0


def _headers(heads: np.ndarray, is_siemens: bool) -> np.ndarray:
    counters, headers = heads["idx"], np.zeros(len(heads), READOUT_HEADER)
    headers["number"] = np.arange(len(heads))
    headers["kind"] = np.select([_flagged(heads, f) for f in KIND_FLAGS.values()], list(KIND_FLAGS))
    headers["coils"] = heads["active_channels"]
    headers["samples"] = heads["number_of_samples"]
    headers["discard"] = np.column_stack([heads["discard_pre"], heads["discard_post"]])
    headers["reversed"] = _flagged(heads, [REVERSED_FLAG])
    headers["centre_sample"] = heads["center_sample"]
    headers["line"] = np.column_stack([counters[f"kspace_encode_step_{n}"] for n in (2, 1)])
    headers["slice"], headers["average"] = counters["slice"], counters["average"]
    headers["counters"] = np.column_stack([counters[name] for name in FRAME_COUNTERS])
    headers["dwell"] = heads["sample_time_us"]
    headers["position"] = heads["position"]
    headers["directions"] = np.stack([heads[f"{n}_dir"] for n in ("read", "phase", "slice")], 1)
    if is_siemens:
        headers["directions"] *= -1  # Siemens' k-space has the opposite sign to the inverse DFT's
        headers["centre_line"] = counters["user"][:, SIEMENS_CENTRE]
        stamps = heads["acquisition_time_stamp"], heads["physiology_time_stamp"][:, 0]
        set_siemens_times(headers, *stamps)
    else:
        # The standard counts the centre in the readout as it is stored. Siemens turns it first.
        turned = headers["reversed"] & (headers["centre_sample"] != UNSET)
        headers["centre_sample"][turned] = (headers["samples"] - 1 - heads["center_sample"])[turned]
    return headers


def _apply_encodings(headers: np.ndarray, heads: np.ndarray, header: Header, space: int) -> None:
    """Of another encoding than the image's, only a calibration scan of the same view is of use."""
    view = header.encoding(space).encoded.field_of_view
    is_line = headers["kind"] < Kind.NOISE
    for number in np.unique(heads["encoding_space_ref"][is_line]).tolist():
        own = is_line & (heads["encoding_space_ref"] == number)
        # The readouts' own centre comes first: the header's is wrong for some partial Fourier.
        centres = headers["centre_line"][own]
        headers["centre_line"][own] = np.where(centres == UNSET, header.centre(number), centres)
        if number != space:
            same_view = np.allclose(header.encoding(number).encoded.field_of_view, view, rtol=0.01)
            is_useful = (headers["kind"] == Kind.CALIBRATION) & same_view
            headers["kind"][own & ~is_useful] = Kind.OTHER


def _frames(headers: np.ndarray, counters: np.ndarray, is_siemens: bool) -> np.ndarray:
    """Other writers' user counters count images only where lines would otherwise collide."""
    if is_siemens:
        return combined(headers["counters"], counters["user"][:, :IMAGE_COUNTERS])
    frames, imaging = combined(headers["counters"]), np.isin(headers["kind"], IMAGING)
    place = combined(headers["slice"], headers["average"], headers["line"])

    def distinct(*columns: np.ndarray) -> int:
        return len(np.unique(combined(*columns)[imaging]))

    for counter in counters["user"].T[counters["user"][imaging].any(axis=0)]:
        separates = distinct(frames, place, counter) > distinct(frames, place)
        if (
            separates
            and FEWEST_LINES * distinct(frames, headers["slice"], counter) <= imaging.sum()
        ):
            frames = combined(frames, counter)
    return frames


def _sort_out_coil_correction(
    headers: np.ndarray, flagged: np.ndarray, header: Header, remarks: Remarks
) -> None:
    """The flag marks a scan apart, which corrects the coils' shading.

    But Siemens' converter sets it on the image's own lines, if they ask for a correction of gain.
    """
    is_line = headers["kind"] < Kind.NOISE
    marked, plain = is_line & flagged, is_line & ~flagged
    if not marked.any():
        return
    shape = combined(headers["coils"], headers["samples"])
    place = combined(*(headers[key] for key in ("kind", "frame", "slice", "average", "line")))
    is_alike = marked & (np.isin(shape, shape[plain]) if plain.any() else True)
    if not header.is_from("siemens") and np.isin(place[is_alike], place[plain]).any():
        is_alike[:] = False
    headers["kind"][marked & ~is_alike] = Kind.OTHER
    if is_alike.any():
        remarks.lacks_gain_correction()


def _doubt_slices(imaging: np.ndarray, header: Header, space: int, remarks: Remarks) -> None:
    slices, stated = len(np.unique(imaging["slice"])), header.slices(space)
    if header.is_from("siemens") and 0 < slices < stated and stated % slices == 0:
        remarks.warnings.append(
            f"the header counts {stated} slices and the readouts {slices}, as in a simultaneous "
            "multi-slice (multiband) scan; if it is one, each image is several slices on top of "
            "each other, so use the scanner's reconstruction"
        )
    is_flat = not imaging["line"][:, 0].any()
    if header.parameter("mrAcquisitionType") == "3d" and is_flat and slices > 1:
        remarks.warnings.append(
            "the header says 3D, but the partitions are numbered as slices and are read as such; "
            "if they are still k-space, save the array and pass it with axes (--axes)"
        )
