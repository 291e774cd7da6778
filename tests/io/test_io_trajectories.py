import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spdhg_jax.io import as_scan, read_scan
from spdhg_jax.io.write import arrange_image, write_image


def spokes(shots=7, samples=16):
    """Complex (shot, sample), within ±0.5."""
    angles = np.pi * np.arange(shots)[:, None] / shots
    return np.exp(1j * angles) * (np.arange(samples) / samples - 0.5)


def coordinates(points):
    return np.stack([points.real, points.imag], -1)


@pytest.mark.parametrize("shots", [7, 16])
@pytest.mark.parametrize("edge", [0.5, np.pi, 8])
@pytest.mark.parametrize("layout", ["complex", "first", "last", "flat third"])
@pytest.mark.parametrize("transposed", [False, True])
def test_units_and_layouts(noise, shots, edge, layout, transposed):
    kspace, points = noise(4, shots, 16), spokes(shots) * 2 * edge * (1 + 1e-6)
    points = points.T if transposed else points
    trajectory = {
        "complex": points,
        "first": np.stack([points.real, points.imag]),
        "last": coordinates(points),
        "flat third": np.stack([points.real, points.imag, 0 * points.real]),
    }[layout]
    scan = as_scan(kspace.T if transposed else kspace, trajectory=trajectory)
    assert scan.axes == ("coil", "shot", "sample")
    assert scan.image_shape == (16, 16)
    assert_array_equal(scan.kspace, kspace)
    assert_allclose(scan.trajectory, 16 * coordinates(spokes(shots)), atol=1e-4)
    assert abs(scan.trajectory).max() <= 8


def test_matrix_from_the_flag_the_maps_or_spiral_turns(noise):
    kspace = noise(3, 7, 16)
    scan = as_scan(kspace, trajectory=spokes(), shape=(20, 12))
    assert_allclose(scan.trajectory, coordinates(spokes()) * (20, 12))
    assert as_scan(kspace, trajectory=spokes(), maps=noise(3, 20, 12)).image_shape == (20, 12)
    time = np.linspace(0, 1, 60)
    arms = 0.5 * time * np.exp(2j * np.pi * (3 * time + np.arange(8)[:, None] / 8))
    assert as_scan(noise(3, 8, 60), trajectory=arms).image_shape == (48, 48)


def test_doubtful_units(noise, refused):
    kspace = noise(3, 7, 16)
    refused("--traj-units", as_scan, kspace, trajectory=2 * spokes())
    refused("--traj-units", as_scan, kspace, trajectory=spokes() / 10)
    refused("past the edge", as_scan, kspace, trajectory=20 * spokes(), shape=(16, 16))
    refused(
        "beyond the limit",
        as_scan,
        noise(20, 16),
        trajectory=noise(20, 16, 3).real,
        shape=(800,) * 3,
        trajectory_units="cycles",
    )
    refused("limit of 8192", as_scan, kspace, trajectory=1e9 * spokes(), trajectory_units="cycles")
    scan = as_scan(kspace, trajectory=2 * spokes(), shape=(16, 16), trajectory_units="cycles")
    assert_allclose(scan.trajectory, 2 * coordinates(spokes()))


def test_mismatches(noise, refused):
    kspace = noise(3, 7, 16)
    refused("cannot match", as_scan, kspace, trajectory=spokes(8))
    refused("7 shots of 16", as_scan, kspace, trajectory=spokes(8), axes="coil,shot,sample")
    refused("--axes", as_scan, noise(7, 7, 16), trajectory=spokes())
    refused("2D trajectory", as_scan, kspace, trajectory=spokes(), shape=(8, 8, 8))
    refused("no axis of coordinates", as_scan, kspace, trajectory=abs(spokes()))
    refused("Cartesian", as_scan, kspace, trajectory=spokes(), mask=np.ones((7, 16)))
    refused("--traj", as_scan, kspace, shape=(16, 16))


@pytest.mark.parametrize(
    ("name", "value", "flag"),
    [
        ("axes", "coil,y,x", "--axes"),
        ("shape", (8, 8, 8), "--shape"),
        ("domain", "image", "--domain"),
        ("mask", np.ones((7, 16)), "--mask"),
        ("trajectory_units", "metres", "--traj-units"),
    ],
)
def test_errors_name_the_argument_and_its_flag(noise, refused, name, value, flag):
    refused(rf"{name} \({flag}\)", as_scan, noise(3, 7, 16), trajectory=spokes(), **{name: value})


def test_frames_share_a_trajectory_or_have_their_own(noise):
    kspace, axes = noise(16, 7, 3, 2), "sample,shot,coil,frame"
    assert as_scan(kspace, trajectory=spokes().T, axes=axes).trajectory.shape == (1, 7, 16, 2)
    turning = np.stack([spokes(), 1j * spokes()])
    scan = as_scan(kspace, trajectory=turning.T, axes=axes, shape=(16, 12))
    assert_allclose(scan.trajectory, coordinates(turning) * (16, 12))
    assert arrange_image(noise(2, 16, 12), scan).shape == (16, 12, 2)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 2, 1, 0), (1, 0, 2, 3), (2, 0, 3, 1)])
def test_frames_that_match_in_one_way_need_no_axes(noise, order):
    kspace, turning = noise(5, 3, 7, 16), np.stack([1j**n * spokes() for n in range(5)])
    scan = as_scan(kspace.transpose(order), trajectory=turning)
    assert scan.axes == ("frame", "coil", "shot", "sample")
    assert_array_equal(scan.kspace, kspace)
    assert_allclose(scan.trajectory, 16 * coordinates(turning))


def test_partitions_and_spokes_are_all_shots(noise):
    kspace, points = noise(5, 3, 7, 16), np.zeros((5, 7, 16, 3))
    points[..., :2], points[..., 2] = 16 * coordinates(spokes()), np.arange(-2, 3)[:, None, None]
    scan = as_scan(kspace, trajectory=points)
    assert_array_equal(scan.kspace, kspace.swapaxes(0, 1).reshape(3, 35, 16))
    assert_allclose(scan.trajectory, points.reshape(35, 16, 3))


def test_a_trajectory_per_metre_needs_its_field_of_view(noise, refused):
    kspace, per_metre = noise(3, 7, 16), 16 * spokes() / 0.2
    refused("1/m.*--fov", as_scan, kspace, trajectory=per_metre)
    refused("--fov", as_scan, kspace, trajectory=per_metre, trajectory_units="1/m")
    refused("millimetres", as_scan, kspace, trajectory=per_metre, field_of_view=0.2)
    for view, shape in (200, (16, 16)), ((200, 100), (16, 8)):
        scan = as_scan(kspace, trajectory=per_metre, field_of_view=view)
        assert scan.image_shape == shape
        assert_allclose(scan.trajectory, coordinates(spokes()) * shape, atol=1e-9)


def test_a_spiral_of_variable_density_gets_a_matrix_that_it_can_fill(noise):
    time = np.linspace(0, 1, 100)
    arms = 0.5 * time**3 * np.exp(2j * np.pi * (6 * time + np.arange(16)[:, None] / 16))
    assert as_scan(noise(3, 16, 100), trajectory=arms).image_shape == (90, 90)


def test_a_matrix_beyond_what_the_samples_can_fill_is_refused(noise, refused):
    refused("limit of 1000", as_scan, noise(3, 7, 16), trajectory=spokes(), shape=(400, 400))
    directions = noise(20, 1, 3).real
    points = directions / abs(directions).max() * np.linspace(-492, 492, 16)[:, None]
    refused(
        "--traj-units.*--shape",
        as_scan,
        noise(20, 16),
        trajectory=points,
        trajectory_units="cycles",
    )


def test_a_list_of_3d_points(noise):
    points = np.random.default_rng(0).uniform(-4, 4, (50, 3))
    scan = as_scan(noise(2, 50), trajectory=points)
    assert scan.image_shape == (8, 8, 8)
    assert_array_equal(scan.trajectory, points[None])


@pytest.mark.parametrize(("options", "sides"), [("-r", "16:16:1"), ("-r -3", "16:16:16")])
def test_adjoint_dft_is_in_barts_orientation(tmp_path, bart, options, sides):
    bart(f"traj -x 16 -y 13 {options} t")
    bart(f"phantom -k -s 2 {'-3' * ('-3' in options)} -t t k")
    bart(f"nufft -a -d {sides} t k coils")
    bart("slice 3 0 coils expected")
    scan = read_scan(tmp_path / "k", trajectory=tmp_path / "t")
    pixels = np.moveaxis(np.indices(scan.image_shape), 0, -1) / 16 - 0.5
    waves = np.exp(2j * np.pi * np.inner(pixels, scan.trajectory))
    write_image(tmp_path / "image.cfl", np.tensordot(waves, scan.kspace[0], 2), scan)
    assert float(bart("nrmse -s expected image").split()[-1]) < 1e-2
