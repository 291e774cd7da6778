"""Neither a long stack nor a lying header takes much memory."""

import struct
import tempfile
import tracemalloc
import zlib

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from spdhg_jax.errors import InputError
from spdhg_jax.io import describe, read_scan, spool
from tests.io.signals import mrd_lines, twix_lines


def allocated(function, *args, **kwargs):
    tracemalloc.start()
    try:
        return function(*args, **kwargs), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture(params=["mrd", "stream", "twix", "fastmri"])
def stack(request, tmp_path, noise, mrd_header, save_mrd, save_mrd_stream, save_twix):
    kspace, header = noise(24, 16, 8, 256), mrd_header((256, 8, 1))
    if request.param == "fastmri":
        with h5py.File(tmp_path / "scan.h5", "w") as file:
            file["kspace"], file.attrs["acquisition"] = kspace, "AXT2"
        return tmp_path / "scan.h5", kspace
    if request.param == "twix":
        rows = [r for y in range(8) for s in range(24) for r in twix_lines(kspace[s], [y], Sli=s)]
        return save_twix(256, 8, rows, derived={"flReadoutOSFactor": 1}), kspace
    rows = [r for y in range(8) for s in range(24) for r in mrd_lines(kspace[s], [y], slice=s)]
    return (save_mrd if request.param == "mrd" else save_mrd_stream)(header, rows), kspace


def test_a_long_stack_is_an_array_that_is_not_in_memory(stack, monkeypatch, tmp_path):
    path, kspace = stack
    monkeypatch.setattr(spool, "LARGEST_IN_MEMORY", 2**20)
    monkeypatch.setattr("spdhg_jax.io.formats.mrd.BLOCK", 8)
    np.save(tmp_path / "mask.npy", mask := np.arange(8)[:, None] % 2 * np.ones(256))
    read_scan(path)  # so that the imports are not counted
    scan, peak = allocated(read_scan, path, mask=tmp_path / "mask.npy")
    assert peak < kspace.nbytes / 2
    path.unlink()
    assert isinstance(scan.kspace, np.ndarray)
    assert_array_equal(scan.kspace, kspace * mask)
    assert "50.0% sampled" in describe(scan)


def test_without_room_on_the_disk_it_stays_in_memory(monkeypatch, noise):
    monkeypatch.setattr(spool, "LARGEST_IN_MEMORY", 0)
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda dir: open("/dev/full", "wb"))  # noqa: SIM115
    whole = noise(3, 2, 64, 64)
    assert_array_equal(spool.stacked((3, 2), whole.__getitem__), whole)


def test_a_matlab_variable_is_checked_before_it_is_inflated(tmp_path, refused):
    size = 2**26
    head = struct.pack("<8I", 6, 8, 7, 0, 5, 8, 8, 8)  # single precision, 8×8
    head += struct.pack("<HH4sII", 1, 1, b"k", 7, size)
    body = zlib.compress(struct.pack("<II", 14, len(head) + size) + head + bytes(size), 1)
    text = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"
    (tmp_path / "k.mat").write_bytes(text + struct.pack("<II", 15, len(body)) + body)
    assert allocated(refused, "claims 8×8", read_scan, tmp_path / "k.mat")[1] < size / 10


@pytest.mark.parametrize(("count", "words"), [(10, "several arrays"), (1, "far more than")])
def test_unwritten_datasets_are_not_loaded(tmp_path, refused, count, words):
    with h5py.File(tmp_path / "k.h5", "w") as file:
        file["notes"] = np.void(bytes(50_000))
        for number in range(count):
            file.create_dataset(f"echo{number}", (8, 1024, 1024), "c8", fillvalue=np.complex64(1))
    assert allocated(refused, words, read_scan, tmp_path / "k.h5")[1] < 2**23


def test_a_row_that_claims_gigabytes_is_refused_unread(save_mrd, mrd_header, noise):
    path = save_mrd(mrd_header((37, 4, 1)), mrd_lines(noise(3, 4, 37)))
    with h5py.File(path) as file:
        table = file["dataset/data"]
        place = table.id.get_chunk_info(0).byte_offset + table.dtype.fields["data"][1]
    content = bytearray(path.read_bytes())
    assert struct.unpack_from("<I", content, place) == (2 * 3 * 37,)
    struct.pack_into("<I", content, place, 2**28)
    path.write_bytes(content)
    with pytest.raises(InputError, match="corrupt") as refusal:
        read_scan(path)
    assert "longer than the file" in str(refusal.value.__cause__)


@pytest.mark.parametrize("largest", [0, 2**24])
@pytest.mark.parametrize("suffix", [".npy", ".cfl"])
def test_a_scan_outlives_its_file(tmp_path, save_cfl, noise, monkeypatch, suffix, largest):
    """`cp` empties a file before it fills it, and a mapping of it then kills the process."""
    monkeypatch.setattr(spool, "LARGEST_IN_MEMORY", largest)
    kspace, path = noise(64, 48), tmp_path / f"k{suffix}"
    (np.save if suffix == ".npy" else save_cfl)(path, kspace)
    scan = read_scan(path)
    path.write_bytes(bytes(path.stat().st_size))
    assert np.array_equal(scan.kspace[0], kspace)


def test_a_file_that_changes_while_it_is_read_is_refused(tmp_path, noise, monkeypatch, refused):
    path = tmp_path / "k.npy"
    np.save(path, noise(8, 6))

    def interrupted(*arguments):
        array = spool.snapshot(*arguments)
        np.save(path, noise(8, 8))
        return array

    monkeypatch.setattr("spdhg_jax.io.formats.npy.snapshot", interrupted)
    refused("changed while it was read", read_scan, path)
