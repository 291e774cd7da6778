"""A scanner's header is held against its data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spdhg_jax.io import describe, read_scan
from spdhg_jax.io.write import arrange_image
from tests.io.signals import mrd_lines, spokes, spot, twix_lines


@pytest.fixture
def kspace_of(coil_images, dft):
    return lambda *grid: dft.forward(coil_images(2, *grid), len(grid)).astype("c8")


@pytest.fixture(params=["twix", "mrd"])
def save_pulseq(request, save_twix, save_mrd_stream, mrd_header):
    """As Pulseq leaves a file: a square placeholder matrix, no oversampling and no centre line."""

    def save(side, kspace):
        if request.param == "mrd":
            return save_mrd_stream(mrd_header((side, side, 1), centre=0), mrd_lines(kspace))
        readouts = twix_lines(kspace, CenterLin=0)
        return save_twix(side, side, readouts, derived={"flReadoutOSFactor": 1})

    return save


@pytest.mark.parametrize("side", [16, 32, 64])
def test_a_placeholder_matrix_gives_way_to_the_readouts(save_pulseq, kspace_of, side):
    kspace = kspace_of(32, 32)
    scan = read_scan(save_pulseq(side, kspace))
    assert_array_equal(scan.kspace, kspace)
    assert_allclose(scan.geometry.voxel_size[1:], 2 * side / 32)
    assert scan.warnings == ()
    assert ("taken from the readouts" in " ".join(scan.guesses)) == (side != 32)


def test_oversampling_that_only_the_pixels_suggest_is_questioned(save_pulseq, kspace_of):
    kspace = kspace_of(32, 64)
    path = save_pulseq(16, kspace)
    scan = read_scan(path)
    assert scan.image_shape == (32, 32) and "--shape" in scan.warnings[0]
    assert_array_equal(read_scan(path, shape=(32, 64)).kspace, kspace)


@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize(("side", "count"), [(32, 2), (32, 4), (16, 3), (64, 2)])
def test_unlabelled_echoes_become_frames(save_pulseq, kspace_of, side, count, interleaved):
    echoes = (kspace_of(32, 32) * (0.8j ** np.arange(count))[:, None, None, None]).astype("c8")
    lines = np.moveaxis(echoes, 0, 2 if interleaved else 1).reshape(2, -1, 32)
    scan = read_scan(save_pulseq(side, lines))
    assert_array_equal(scan.kspace, echoes)
    assert f"read as {count} frames" in describe(scan)


@pytest.mark.parametrize("interleaved", [False, True])
def test_unlike_images_need_their_shape(save_pulseq, kspace_of, noise, refused, interleaved):
    images = np.stack([kspace_of(16, 16) * noise(2, 1, 16) for _ in range(3)])
    path = save_pulseq(16, np.moveaxis(images, 0, 2 if interleaved else 1).reshape(2, -1, 16))
    refused("--shape", read_scan, path)
    assert_array_equal(read_scan(path, shape=(16, 16)).kspace, images)


def test_shape_makes_a_volume_of_unlabelled_partitions(save_pulseq, kspace_of, refused):
    volume = kspace_of(12, 16, 16)
    path = save_pulseq(16, volume.reshape(2, -1, 16))
    assert_array_equal(read_scan(path, shape=(12, 16, 16)).kspace, volume)
    refused("needs 160 lines", read_scan, path, shape=(10, 16, 16))


@pytest.mark.parametrize("kept", [slice(8, 32), slice(0, 24), slice(16, 32)])
def test_an_unset_centre_is_found_in_partial_fourier(save_pulseq, kspace_of, kept):
    kspace = kspace_of(32, 32)
    scan = read_scan(save_pulseq(32, kspace[:, kept]))
    assert_array_equal(scan.kspace[:, kept], kspace[:, kept])
    assert scan.mask.sum() == kspace[0, kept].size


@pytest.mark.parametrize("first", [0, 8, 16])
def test_an_unset_centre_sample_is_found(save_mrd_stream, mrd_header, kspace_of, first):
    kspace = kspace_of(16, 32)
    readouts = mrd_lines(kspace[..., first:], center_sample=0)
    scan = read_scan(save_mrd_stream(mrd_header((32, 16, 1)), readouts))
    assert_array_equal(scan.kspace, kspace * (np.arange(32) >= first))


def test_a_wrong_centre_gives_way_to_a_clear_peak(save_mrd_stream, mrd_header, kspace_of):
    kspace = kspace_of(48, 16)
    scan = read_scan(save_mrd_stream(mrd_header((16, 48, 1)), mrd_lines(kspace[:, 12:])))
    assert_array_equal(scan.kspace, kspace * (np.arange(48) >= 12)[:, None])
    assert "is 24 in the header, but k-space peaks at 12" in scan.guesses[0]


def test_shape_settles_a_centre_that_nothing_confirms(save_mrd_stream, mrd_header, noise, refused):
    kspace = noise(2, 6, 8)
    path = save_mrd_stream(mrd_header((8, 6, 1), centre=40), mrd_lines(kspace, center_sample=99))
    refused("stated centre.*--shape", read_scan, path)
    assert_array_equal(read_scan(path, shape=(6, 8)).kspace, kspace)


def test_a_scan_cut_short_is_not_multiband(save_mrd_stream, mrd_header, noise):
    readouts = mrd_lines(noise(2, 12, 8)) + mrd_lines(noise(2, 4, 8), slice=1)
    assert read_scan(save_mrd_stream(mrd_header((8, 12, 1)), readouts)).stack_shape == (2,)


def test_oversampling_that_the_readouts_lack(save_mrd_stream, save_twix, mrd_header, kspace_of):
    kspace = kspace_of(12, 16)
    mrd = save_mrd_stream(mrd_header((32, 12, 1), (16, 12, 1)), mrd_lines(kspace))
    for scan in map(read_scan, (mrd, save_twix(16, 12, twix_lines(kspace)))):
        assert_array_equal(scan.kspace, kspace)
        assert scan.geometry.voxel_size[1:] == (2, 2)
        assert "lack the oversampling" in scan.guesses[0]


def test_a_sound_header_stands(save_mrd_stream, mrd_header, kspace_of):
    late_echo = np.roll(kspace_of(32, 32), (3, -3), (1, 2))
    path = save_mrd_stream(mrd_header((32, 32, 1)), mrd_lines(late_echo))
    for scan in (read_scan(path), read_scan(path, shape=(32, 32))):
        assert_array_equal(scan.kspace, late_echo)
        assert scan.notes == scan.warnings == ()


def test_spokes_in_a_cartesian_header(save_pulseq, tmp_path):
    points = spokes(32, 32)
    kspace = spot((points.real, points.imag), (3, -2), width=2)
    path = save_pulseq(32, kspace)
    assert "--traj" in read_scan(path).warnings[0]
    np.save(tmp_path / "points.npy", points)
    scan = read_scan(path, trajectory=tmp_path / "points.npy")
    assert_allclose(scan.trajectory @ (1j, 1), 32 * points)
    assert scan.warnings == ()


@pytest.mark.parametrize("is_radial", [False, True])
def test_a_stored_trajectory_shows_whether_it_is_cartesian(
    save_mrd_stream, mrd_header, noise, is_radial
):
    points = spokes(16, 16) if is_radial else spokes(1, 16) + 1j * spokes(1, 16).T
    stored = np.stack([points.real, points.imag], -1).astype("f4")
    readouts = [r | {"traj": stored[r["line"]]} for r in mrd_lines(noise(2, 16, 16))]
    scan = read_scan(save_mrd_stream(mrd_header((16, 16, 1)), readouts))
    assert (scan.trajectory is not None) == is_radial


def test_lines_without_numbers(save_mrd_stream, mrd_header, kspace_of):
    kspace = kspace_of(12, 16)
    scan = read_scan(save_mrd_stream(mrd_header((16, 12, 1)), mrd_lines(kspace, line=0)))
    assert_array_equal(scan.kspace, kspace)
    assert "order of acquisition" in scan.warnings[0]


def test_repeats_are_averaged_only_if_they_agree(save_mrd_stream, mrd_header, kspace_of, noise):
    def read(second, **fields):
        readouts = mrd_lines(kspace) + mrd_lines(second, **fields)
        return read_scan(save_mrd_stream(mrd_header((16, 24, 1)), readouts))

    kspace = kspace_of(24, 16)
    again = kspace + 0.02 * noise(*kspace.shape)
    assert_allclose(read(again).kspace, (kspace + again) / 2, atol=1e-6)
    assert_allclose(read(0.9 * kspace, average=1).kspace, 0.95 * kspace, atol=1e-6)
    for fields, axis in [({}, "frame"), ({"position": (0, 0, 5)}, "slice")]:
        scan = read(0.9 * kspace, **fields)
        assert scan.axes[0] == axis
        assert_array_equal(scan.kspace, [kspace, 0.9 * kspace])


@pytest.mark.parametrize(
    ("depth", "counters"),
    [(3, ["slice"]), (3, ["slice", "kspace_encode_step_2"]), (1, ["kspace_encode_step_2"])],
)
def test_slices_counted_as_partitions(save_mrd_stream, mrd_header, noise, depth, counters):
    kspace = noise(3, 2, 6, 8)
    readouts = [
        readout
        for n in range(3)
        for readout in mrd_lines(kspace[n], position=(0, 0, 5 * n), **dict.fromkeys(counters, n))
    ]
    views = {"encoded_fov": (16, 12, 4), "recon_fov": (16, 12, 1)}
    header = mrd_header((8, 6, depth), vendor="GE MEDICAL SYSTEMS", **views)
    scan = read_scan(save_mrd_stream(header, readouts))
    assert scan.axes == ("slice", "coil", "y", "x")
    assert_array_equal(scan.kspace, kspace)
    assert scan.geometry.voxel_size == (4, 2, 2)


def test_partitions_in_a_2d_header(save_mrd_stream, mrd_header, kspace_of, noise):
    def save(volume):
        readouts = [r for z in range(12) for r in mrd_lines(volume[:, z], kspace_encode_step_2=z)]
        return save_mrd_stream(mrd_header((8, 8, 1)), readouts)

    volume, unclear = kspace_of(12, 8, 8), noise(2, 12, 8, 8)
    assert_array_equal(read_scan(save(volume)).kspace, volume)
    assert "--shape" in read_scan(save(unclear)).warnings[0]
    assert read_scan(save(volume), shape=(8, 8)).axes[0] == "slice"
    assert_array_equal(read_scan(save(unclear), shape=(12, 8, 8)).kspace, unclear)


def test_shape_crops_oversampling_that_the_header_omits(save_mrd_stream, mrd_header, noise, dft):
    images = noise(1, 8, 16)
    path = save_mrd_stream(mrd_header((16, 8, 1)), mrd_lines(dft.forward(images)))
    scan = read_scan(path, shape=(8, 8))
    assert_allclose(arrange_image(dft.inverse(scan.kspace[0]), scan), images[0, :, 4:12], atol=1e-5)


def test_frames_in_other_planes_get_no_orientation(save_mrd_stream, mrd_header, noise):
    axial = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
    for height, has_affine in [(1, True), (30, False)]:
        readouts = mrd_lines(noise(1, 6, 8), **axial)
        readouts += mrd_lines(noise(1, 6, 8), repetition=1, position=(0, 0, height), **axial)
        scan = read_scan(save_mrd_stream(mrd_header((8, 6, 1)), readouts))
        assert (scan.geometry.affine is not None) == has_affine
