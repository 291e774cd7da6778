"""A file of a kind that is not read is called by its name, with what to do about it."""

import gzip
import io
import struct
import tarfile
import zipfile

import h5py
import numpy as np
import pytest

from spdhg_jax.io import read_scan

POINTER = f"version https://git-lfs.github.com/spec/v1\noid sha256:{'0' * 64}\nsize 9\n".encode()


def zipped():
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("meas.dat", bytes(100))
    return content.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("scan.h5", POINTER, "LFS.*git lfs pull"),
        ("scan.cfl", POINTER, "LFS"),
        ("scan.dat", POINTER, "LFS"),
        ("scan.mat", b"\n<!DOCTYPE html><html>", "web page"),
        ("scan.npy.gz", gzip.compress(bytes(100)), "gzip.*decompress"),
        ("scan.zip", zipped(), "archive.*unpack"),
        ("scan.tar", tarfile.TarInfo("scan.h5").tobuf(), "tar archive"),
        ("scan.mrd", b"yardl\1\0\0\0", "MRD version 2.*mrd_to_ismrmrd"),
        ("P12800.7", struct.pack("<f30x", 14.3) + b"GE_MED_NMR", "GE P-file.*ge_to_ismrmrd"),
        ("IM0001", bytes(128) + b"DICM", "DICOM.*raw data"),
        ("scan.list", b"# === GENERAL INFORMATION", "Philips"),
        ("scan.raw", bytes(600), "Philips"),
        ("rawdata.job0", bytes(600), "Bruker"),
        ("image.nii.gz", gzip.compress(bytes(100)), "NIfTI"),
        ("scan.mat", b"# Created by Octave 8", "Octave.*-v7"),
        ("numbers.dat", b"1 2 3\n" * 100, "unknown format"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_by_signature_or_name(tmp_path, refused, name, content, words):
    (tmp_path / name).write_bytes(content)
    assert "corrupt" not in refused(words, read_scan, tmp_path / name)


@pytest.mark.parametrize(
    ("marker", "words"),
    [("ArchiveMetaData/size", "GE ScanArchive.*ge_to_ismrmrd"), ("Mrd/$yardl_schema", "version 2")],
)
def test_inside_hdf5(tmp_path, refused, marker, words):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file[marker], file["Data/Block0"] = 1, np.ones((64, 64), "i2")
    refused(words, read_scan, tmp_path / "scan.h5")


def test_a_bruker_folder(tmp_path, refused):
    (tmp_path / "acqp").write_text("##TITLE=Parameter List\n")
    refused("Bruker.*bruker_to_ismrmrd", read_scan, tmp_path)


def test_contents_outrank_a_foreign_name(tmp_path, noise):
    with (tmp_path / "scan.raw").open("wb") as file:
        np.save(file, noise(2, 6, 5))
    assert read_scan(tmp_path / "scan.raw").coils == 2
