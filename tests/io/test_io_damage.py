"""A damaged file is read or refused in one line. It never crashes, hangs or prints."""

import h5py
import numpy as np
import pytest
import scipy.io

from spdhg_jax.errors import InputError
from spdhg_jax.io import describe, read_scan
from tests.io.signals import mrd_lines

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ["k.npy", "k.npz", "k.cfl", "k.hdr", "v6.mat", "v7.mat", "v73.mat", "fastmri.h5", "mrd.h5"]
NAMES += ["vb.dat", "vd.dat", "v4.mat", "stream.mrd"]
TRIALS = 100


@pytest.fixture(params=NAMES)
def sample(request, tmp_path, noise, mrd_header, save_cfl, save_mat73, save_mrd, save_twix):
    path, kspace = tmp_path / request.param, noise(2, 4, 8)
    match request.param:
        case "k.npy":
            np.save(path, kspace)
        case "k.npz":
            np.savez_compressed(path, k=kspace)
        case "k.cfl" | "k.hdr":
            save_cfl(path, kspace[None].transpose(0, 2, 3, 1))
        case "v6.mat" | "v7.mat":
            scipy.io.savemat(path, {"k": kspace}, do_compression=path.stem == "v7")
        case "v4.mat":
            scipy.io.savemat(path, {"k": kspace[0]}, format="4")
        case "stream.mrd":
            save = request.getfixturevalue("save_mrd_stream")
            save(mrd_header((8, 4, 1)), mrd_lines(kspace)).rename(path)
        case "v73.mat":
            save_mat73(path, k=kspace)
        case "fastmri.h5":
            with h5py.File(path, "w") as file:
                file["kspace"] = kspace[None]
                file["ismrmrd_header"] = mrd_header((4, 8, 1))
        case "mrd.h5":
            readouts = [{"data": kspace[:, n], "line": n} for n in range(4)]
            save_mrd(mrd_header((8, 4, 1), (4, 4, 1)), readouts, path.name)
        case _:
            readouts = [{"data": kspace[:, n], "Lin": n, "CenterLin": 2} for n in range(4)]
            save_twix(4, 4, readouts, vd=path.stem == "vd").rename(path)
    assert read_scan(path).coils == (1 if path.stem == "v4" else 2)
    return path


def test_truncated(sample, refused):
    content = sample.read_bytes()
    for share in np.linspace(0, 0.85, 15):
        sample.write_bytes(content[: int(share * len(content))])
        refused(None, read_scan, sample)


def test_corrupted(sample, capfd):
    content = np.fromfile(sample, np.uint8)
    near_content = np.flatnonzero(np.convolve(content != 0, np.ones(5), "same"))
    rng = np.random.default_rng(0)
    for _ in range(TRIALS):
        damaged = content.copy()
        places = rng.choice(near_content, rng.integers(1, 5))
        damaged[places] = rng.integers(0, 256, len(places))
        damaged.tofile(sample)
        try:
            scan = read_scan(sample)
        except InputError as error:
            assert str(error).isprintable()
            assert "Doe" not in str(error)
        else:
            assert np.isfinite(scan.kspace).all()
            assert "Doe" not in describe(scan)
    assert capfd.readouterr() == ("", "")


def test_damaged_record_type(save_mrd, mrd_header, noise, refused):
    path = save_mrd(mrd_header((8, 4, 1)), [{"data": noise(2, 8)}])
    before, field, after = path.read_bytes().partition(b"position")
    # With another exponent bias, h5py takes the float32 field for a wider one.
    path.write_bytes(before + field + after.replace(b"\x17\x7f", b"\x17\x20", 1))
    refused("corrupt", read_scan, path)
