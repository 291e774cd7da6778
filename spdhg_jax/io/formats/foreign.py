"""Formats that are known but not read. Each says how to make of it one that is."""

import re
from collections.abc import Callable

from spdhg_jax.io.formats import hdf5
from spdhg_jax.io.formats.contract import Format, Source
from spdhg_jax.io.paths import suffix_of

BRUKER_DATA = re.compile(r"fid|ser|rawdata\.job\d+")
PHILIPS_SUFFIXES = {".raw", ".lab", ".sin", ".list", ".data", ".cpx"}
NOT_RAW = "it holds images without their coils' signals, so export the scan's raw data"


def _starts(*signatures: bytes, at: int = 0) -> Callable[[Source], bool]:
    return lambda source: source.start.startswith(signatures, at)


def _is_mrd_2(source: Source) -> bool:
    if re.match(rb'yardl|\{\s*"yardl"', source.start):
        return True
    return any(name.endswith("/$yardl_schema") for name in hdf5.contents(source))


def _is_scan_archive(source: Source) -> bool:
    return "ArchiveMetaData" in hdf5.contents(source)


def _is_p_file(source: Source) -> bool:
    # The logo's place varies with the header's revision.
    return re.search(rb"GE_MED_NMR|INVALIDNMR", source.start) is not None


def _is_philips(source: Source) -> bool:
    return suffix_of(source.path) in PHILIPS_SUFFIXES


def _is_bruker(source: Source) -> bool:
    return bool(BRUKER_DATA.fullmatch(source.path.name)) or source.start.startswith(b"##TITLE=")


def _is_dicom(source: Source) -> bool:
    return source.start.startswith(b"DICM", 128) or suffix_of(source.path) in (".dcm", ".ima")


def _is_picture(source: Source) -> bool:
    is_nifti = suffix_of(source.path) in (".nii", ".nii.gz")
    return is_nifti or source.start.startswith((b"\x89PNG", b"\xff\xd8\xff"))


def _known(name: str, recognise: Callable[[Source], bool], conversion: str) -> Format:
    return Format(name, recognise=recognise, conversion=conversion)


# These would pass for a format that is read, by their suffix or as plain HDF5.
LOOKALIKES = (
    _known(
        "a Git LFS pointer",
        _starts(b"version https://git-lfs."),
        "fetch the file that it stands for with `git lfs pull`",
    ),
    _known(
        "a web page",
        lambda source: re.match(rb"(?i)\s*<(!doctype )?html", source.start) is not None,
        "download the file itself, not the page that links to it",
    ),
    _known("MRD version 2", _is_mrd_2, "convert it to an ISMRMRD stream with mrd_to_ismrmrd"),
    _known("a GE ScanArchive", _is_scan_archive, "convert it to ISMRMRD with ge_to_ismrmrd"),
)
OTHERS = (
    _known("a GE P-file", _is_p_file, "convert it to ISMRMRD with ge_to_ismrmrd"),
    _known("a DICOM file", _is_dicom, NOT_RAW),
    _known("a NIfTI image or a picture", _is_picture, "pass k-space, or save the array as .npy"),
    _known("a gzip file", _starts(b"\x1f\x8b"), "decompress it with gunzip"),
    _known("a tar archive", _starts(b"ustar", at=257), "unpack it"),
    _known(
        "a compressed archive",
        _starts(b"PK\x03\x04", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"),
        "unpack it",
    ),
    _known("Octave's text format", _starts(b"# Created by Octave"), "save it again with -v7"),
    _known("Philips raw data", _is_philips, "convert it to ISMRMRD with philips_to_ismrmrd"),
    _known("Bruker raw data", _is_bruker, "convert it to ISMRMRD with bruker_to_ismrmrd"),
)
