"""ISMRMRD (MRD) files: an XML header and a table of acquisitions in an HDF5 group.

Only the encoding and the vendor are taken from the header, which also names the patient.
"""

from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from spdhg_jax._core.scan import Scan
from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.options import Options
from spdhg_jax.io.formats.arrays import hdf5
from spdhg_jax.io.formats.contract import Format, Source
from spdhg_jax.io.scanner.assembly import assemble
from spdhg_jax.io.scanner.encoding import Encoding, Space
from spdhg_jax.io.scanner.readouts import READOUT_HEADER, Kind, Readouts, frame_numbers, unsupported

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

    import h5py

BLOCK = 256  # acquisitions that are read at once
# The standard numbers its flags from 1. The first kind that applies wins.
KIND_FLAGS = {
    Kind.NOISE: [19],
    Kind.PHASE_CORRECTION: [24],
    Kind.OTHER: [23, 26, 27, 28, 29, 30, 31],
    Kind.IMAGE_AND_CALIBRATION: [21],
    Kind.CALIBRATION: [20],
}
REVERSED_FLAG = 22
COMPRESSION_FLAGS = range(53, 57)
FRAME_COUNTERS = ("repetition", "contrast", "phase", "set")
SEPARATE_CALIBRATION = {"separate": True, "external": True, "embedded": False, "interleaved": False}


def recognise(source: Source) -> bool:
    return hdf5.recognise(source) and find_group(source.path, source.name) is not None


def find_group(path: Path, name: str | None) -> str | None:
    """The group that holds the scan, or None if the file, or what `name` picks, is not MRD."""
    with hdf5.open_file(path) as file:
        groups = [
            table.removesuffix("/data")
            for table, dataset in hdf5.datasets(file).items()
            if table.endswith("/data") and "head" in (dataset.dtype.names or ())
        ]
    groups = [group for group in groups if name in (None, group, f"/{group}")]
    if len(groups) > 1:
        raise InputError(
            f"there are several scans: {printable(', '.join(groups))}; choose one with FILE:NAME"
        )
    return groups[0] if groups else None


def read(source: Source, options: Options) -> Scan:
    group, has_trajectory = find_group(source.path, source.name), options.trajectory is not None
    with hdf5.open_file(source.path) as file:
        if "xml" not in file[group]:
            raise InputError("the ISMRMRD header is missing; export the scan again with its header")
        root = parse_header(file[group]["xml"])
        encoding = read_encoding(root)
        if has_trajectory and encoding.cartesian:
            raise InputError(
                "the header says that the scan is Cartesian; leave out the trajectory (--traj)"
            )
        _refuse_unsupported(root)
        table = file[group]["data"]
        hdf5.check_dataset(table)
        readouts = _readouts(table, root, has_trajectory)
        return assemble(readouts, encoding, FORMAT.name, options.trajectory_units)


def parse_header(dataset: "h5py.Dataset") -> "Element":
    from xml.etree import ElementTree

    text = hdf5.load(dataset).item()
    root = ElementTree.fromstring(
        text.decode(errors="replace") if isinstance(text, bytes) else text
    )
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]  # not every writer gives the namespace
    return root


def read_encoding(root: "Element") -> Encoding:
    first = root.findall("encoding")[0]
    cartesian = _text(first, "trajectory") in ("cartesian", "")
    return Encoding(_space(first, "encodedSpace"), _space(first, "reconSpace"), cartesian)


def _text(element: "Element", path: str) -> str:
    return element.findtext(path, "").strip().lower()


def _space(encoding: "Element", name: str) -> Space:
    return Space(
        tuple(int(_text(encoding, f"{name}/matrixSize/{axis}") or 0) or 1 for axis in "zyx"),
        tuple(float(_text(encoding, f"{name}/fieldOfView_mm/{axis}") or 0) for axis in "zyx"),
    )


def _refuse_unsupported(root: "Element") -> None:
    description = _text(root, "encoding/trajectoryDescription/identifier")
    if _text(root, "encoding/trajectory") == "epi" or description.endswith("epi"):
        raise unsupported("an echo-planar (EPI)")
    if int(_text(root, "encoding/parallelImaging/multiband/multiband_factor") or 1) > 1:
        raise unsupported("a simultaneous multi-slice (multiband)")


def _readouts(table: "h5py.Dataset", root: "Element", has_trajectory: bool) -> Readouts:
    @lru_cache(maxsize=1)
    def block(number: int) -> np.ndarray:
        return table[number * BLOCK : (number + 1) * BLOCK]

    def samples(number: int) -> np.ndarray:
        row = block(number // BLOCK)[number % BLOCK]
        shape = row["head"]["active_channels"], row["head"]["number_of_samples"]
        return np.asarray(row["data"], np.float32).view(np.complex64).reshape(shape)

    def trajectory(number: int) -> np.ndarray:
        row = block(number // BLOCK)[number % BLOCK]
        shape = row["head"]["number_of_samples"], row["head"]["trajectory_dimensions"]
        return row["traj"].reshape(shape).T

    # The copy lets go of each block's samples.
    heads = np.concatenate([block(n)["head"].copy() for n in range(len(table) // BLOCK + 1)])
    stores_trajectory = heads["trajectory_dimensions"].any() and not has_trajectory
    mode = _text(root, "encoding/parallelImaging/calibrationMode")
    return Readouts(
        _headers(heads, root),
        samples,
        trajectory if stores_trajectory else None,
        SEPARATE_CALIBRATION.get(mode),
    )


def _headers(heads: np.ndarray, root: "Element") -> np.ndarray:
    def flagged(flags: Iterable[int]) -> np.ndarray:
        return heads["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags)) != 0

    if flagged(COMPRESSION_FLAGS).any():
        raise InputError("the readouts are compressed; export the scan without compression")
    counters = heads["idx"]
    headers = np.zeros(len(heads), READOUT_HEADER)
    headers["number"] = np.arange(len(heads))
    headers["kind"] = np.select(list(map(flagged, KIND_FLAGS.values())), list(KIND_FLAGS))
    headers["coils"] = heads["active_channels"]
    headers["samples"] = heads["number_of_samples"]
    headers["discard"] = np.column_stack([heads["discard_pre"], heads["discard_post"]])
    headers["reversed"] = flagged([REVERSED_FLAG])
    headers["centre_sample"] = heads["center_sample"]
    headers["line"] = np.column_stack([counters[f"kspace_encode_step_{n}"] for n in (2, 1)])
    headers["slice"] = counters["slice"]
    headers["frame"] = frame_numbers(*(counters[name] for name in FRAME_COUNTERS))
    headers["dwell"] = heads["sample_time_us"]
    headers["position"] = heads["position"]
    headers["directions"] = np.stack([heads[f"{n}_dir"] for n in ("read", "phase", "slice")], 1)
    if "siemens" in _text(root, "acquisitionSystemInformation/systemVendor"):
        headers["directions"] *= -1  # Siemens' k-space has the opposite sign to the inverse DFT's

    encodings = root.findall("encoding")
    fields_of_view = [_space(encoding, "encodedSpace").field_of_view for encoding in encodings]
    for number in np.unique(heads["encoding_space_ref"][headers["kind"] < Kind.NOISE]):
        own = heads["encoding_space_ref"] == number
        headers["line"][own] -= _centre(encodings[number])
        if number > 0:
            # Of another encoding, only a calibration scan of the same anatomy is of use.
            same_view = np.allclose(fields_of_view[number], fields_of_view[0], rtol=0.01)
            useful = (headers["kind"] == Kind.CALIBRATION) & same_view
            headers["kind"][own & ~useful & (headers["kind"] != Kind.NOISE)] = Kind.OTHER
    return headers


def _centre(encoding: "Element") -> list[int]:
    """The partition and the line through the centre of k-space. Some writers leave them at 0."""
    matrix = _space(encoding, "encodedSpace").matrix
    return [
        int(_text(encoding, f"encodingLimits/kspace_encoding_step_{step}/center") or 0) or side // 2
        for step, side in zip((2, 1), matrix[:2], strict=True)
    ]


FORMAT = Format("ISMRMRD", (".h5",), recognise, read_scan=read)
