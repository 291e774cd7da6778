import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from spdhg_jax.io import as_scan, describe, read_scan

MPRAGE = "mprage/MPRAGE_multi_channel.mat"
MRD = "phantom_mrd/meas_MID00349_FID09273_SNR_R3.h5"


@pytest.mark.parametrize(
    ("name", "shape", "sampling"),
    [
        ("brain_poisson/kspace.npy", (8, 230, 180), "12.4% sampled"),
        ("brain_2x2/und2x2", (8, 230, 180), "20×20"),
        ("small_fov/smallfov.hdr", (8, 320, 168), "24×25"),
        (f"{MPRAGE}:kData", (4, 256, 256), "100.0% sampled"),
        (MRD, (14, 144, 192), "49×192"),
        ("phantom_twix/gre.dat", (2, 160, 160), "100.0% sampled"),
    ],
)
def test_cartesian(scans, name, shape, sampling):
    scan = read_scan(scans / name)
    assert scan.kspace.shape == shape
    assert sampling in describe(scan)
    assert scan.warnings == ()
    energy = np.linalg.norm(scan.kspace, axis=0)
    peak = np.unravel_index(energy.argmax(), energy.shape)
    assert np.abs(peak - np.array(energy.shape) // 2).max() <= 2


def test_matlab_variables_agree_with_scipy(scans, refused):
    path = scans / MPRAGE
    refused(r"coil_sens \(256×256×4\), kData", read_scan, path)
    theirs = scipy.io.loadmat(path)
    scan = read_scan(f"{path}:kData", maps=path, mask=f"{path}:kMaskRand7")
    assert_array_equal(scan.kspace, theirs["kData"].transpose(2, 0, 1) * theirs["kMaskRand7"])
    assert_array_equal(scan.maps[0], theirs["coil_sens"].transpose(2, 0, 1))


def test_coil_images_are_recognised(scans):
    found, told = (read_scan(scans / "coil_images/phantom.mat", domain=d) for d in (None, "image"))
    np.testing.assert_array_equal(found.kspace, told.kspace)


def test_spine_coils_lie_behind_body_coils(scans, dft):
    scan = read_scan(scans / MRD)
    profiles = (abs(dft.inverse(scan.kspace)) ** 2).sum(axis=2)
    anterior = scan.geometry.affine[1, 1] * (profiles @ np.arange(144)) / profiles.sum(axis=1)
    body, spine = [0, 1, 6, 7, 12, 13], [2, 3, 4, 5, 8, 9, 10, 11]
    assert anterior[body].mean() > anterior[spine].mean() + 20


@pytest.mark.parametrize(
    ("name", "shape", "side"),
    [
        ("spiral/spiral.mat", (8, 60, 1182), 374),
        ("radial_cardiac/radial_cardiac_25_projections.mat", (12, 25, 256), 256),
    ],
)
def test_non_cartesian(scans, name, shape, side):
    scan = read_scan(scans / name, trajectory=f"{scans / name}:k")
    assert scan.kspace.shape == shape
    assert scan.image_shape == (side, side)
    assert abs(scan.trajectory).max() == pytest.approx(side / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "variable"),
    [
        ("spiral/spiral.mat", "data"),
        ("radial_cardiac/radial_cardiac_25_projections.mat", "rawdata"),
    ],
)
def test_shots_are_not_taken_for_a_grid(scans, name, variable, refused):
    shots = scipy.io.loadmat(scans / name)[variable][..., :4]
    refused("--traj", as_scan, np.tile(shots, (1, 4, 1)))


@pytest.mark.parametrize("name", ["brain_2x2/und2x2", "brain_16/raw_data.mat", f"{MPRAGE}:kData"])
def test_a_head_in_the_corners_is_noticed(scans, name):
    kspace = read_scan(scans / name).kspace
    chequered = kspace * (-1) ** np.indices(kspace.shape[1:]).sum(axis=0)
    found = as_scan(chequered).kspace
    assert abs(np.vdot(found, kspace)) == pytest.approx(np.linalg.norm(kspace) ** 2, rel=1e-3)
