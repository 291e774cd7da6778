"""Bare arrays: their axes, types and domain, and the maps and masks that go with them."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spdhg_jax._core.scan import calibration_region
from spdhg_jax.io import as_scan, describe
from spdhg_jax.io.write import arrange_image


@pytest.mark.parametrize("shape", [(8, 40, 36), (32, 64, 64), (3, 7, 5), (4, 12, 16, 20)])
@pytest.mark.parametrize("coil_axis", [0, -1])
def test_coil_axis_is_inferred_and_said(coil_images, dft, shape, coil_axis):
    kspace = dft.forward(coil_images(*shape), len(shape) - 1)
    scan = as_scan(np.moveaxis(kspace, 0, coil_axis))
    assert_array_equal(scan.kspace, kspace)
    assert scan.image_shape == shape[1:]
    assert ("as coil," if coil_axis == 0 else "x,coil") in scan.notes[0]
    assert scan.warnings == ()


def test_an_implausible_coil_axis_gets_a_warning(noise):
    def doubts(shape, axes):
        return [w for w in as_scan(noise(*shape), axes=axes).warnings if "--axes" in w]

    (warning,) = doubts((8, 230, 180), "y,x,coil")
    assert "180 coils on a matrix of 8×230" in warning
    assert not doubts((8, 230, 180), "coil,y,x")
    assert not doubts((8, 230, 128), "y,x,coil")
    assert not doubts((130, 130, 130), "y,x,coil")


def test_doubtful_axes_are_asked_for(coil_images, dft, refused):
    cube = dft.forward(coil_images(16, 16, 16))
    slices = np.stack([dft.forward(coil_images(4, 24, 24))] * 6)
    single_coil_volume = dft.forward(coil_images(1, 20, 32, 32), 3)[0]
    more_coils_than_lines = dft.forward(coil_images(32, 24, 40))
    for kspace in (cube, slices, single_coil_volume, more_coils_than_lines):
        refused("--axes", as_scan, kspace)


@pytest.mark.parametrize("order", list(itertools.permutations(range(4))))
def test_named_axes_in_any_order(noise, order):
    kspace = noise(2, 3, 5, 4)
    names = [("slice", "coil", "y", "x")[axis] for axis in order]
    scan = as_scan(kspace.transpose(order), axes=names)
    assert_array_equal(scan.kspace, kspace)
    first_coil = kspace.transpose(order).take(0, names.index("coil"))
    assert_array_equal(arrange_image(kspace[:, 0], scan), first_coil)


@pytest.mark.parametrize(
    ("shape", "image_shape"),
    [((6, 5), (6, 5)), ((1, 6, 5), (6, 5)), ((6, 5, 1), (6, 5)), ((1, 6, 5, 1), (1, 6, 5))],
)
def test_single_coil(noise, shape, image_shape):
    scan = as_scan(noise(*shape))
    assert scan.kspace.shape == (1, 6, 5)
    assert arrange_image(scan.kspace[0], scan).shape == image_shape


@pytest.mark.parametrize(
    "axes", ["coil,y", "coil,y,y", "coil,y,q", "slice,coil,y,x", "coil,shot,x"]
)
def test_wrong_axes(noise, refused, axes):
    refused("--axes", as_scan, noise(2, 6, 5), axes=axes)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("stored", "read"),
    [("<c8", "c8"), (">c8", "c8"), (">c16", "c16"), ("<f4", "c8"), (">f8", "c16"), ("<i2", "c8")],
)
def test_types(noise, stored, read, order):
    kspace = (100 * noise(3, 6, 5)).round()
    array = kspace if "c" in stored else np.stack([kspace.real, kspace.imag], -1)
    scan = as_scan(array.astype(stored, order=order))
    assert scan.kspace.dtype == np.dtype(read)
    assert_array_equal(scan.kspace, kspace)


def test_unusable_values(noise, refused):
    for bad in (np.nan, np.inf):
        kspace = noise(2, 6, 5)
        kspace[1, 5, 4] = bad
        refused("NaN or infinite", as_scan, kspace)
    refused("is zero", as_scan, np.zeros((2, 6, 5), "c8"))
    refused("empty", as_scan, np.zeros((0, 6, 5), "c8"))
    refused("numbers", as_scan, np.array([["a"]]))
    refused("not a 2D or 3D grid", as_scan, noise(9))


def test_empty_slice_is_fine(noise):
    kspace = noise(3, 2, 6, 5) * np.array([1, 0, 1])[:, None, None, None]
    assert "1.00 (100.0% sampled)" in describe(as_scan(kspace, axes="slice,coil,y,x"))


@pytest.mark.parametrize("grid", [(32, 32), (31, 33), (30, 34)])
@pytest.mark.parametrize("scale", [1e-7, 1e7])
def test_other_domains_are_recognised(coil_images, dft, grid, scale):
    images = scale * coil_images(4, *grid)
    kspace = dft.forward(images)
    for domain, data in [("image", images), ("corner", np.fft.ifftshift(kspace, (1, 2)))]:
        for scan in as_scan(data), as_scan(data, domain=domain):
            assert_allclose(scan.kspace, kspace, atol=1e-5 * scale)
        assert "--domain" in as_scan(data).guesses[-1]
        assert_allclose(as_scan(data, domain="kspace").kspace, data)


@pytest.mark.parametrize("grid", [(32, 24), (31, 33), (12, 15, 18)])
@pytest.mark.parametrize("domain", ["fft", "fftshift"])
def test_a_plain_fft_gives_the_image(coil_images, dft, grid, domain):
    images, axes = coil_images(4, *grid), range(1, len(grid) + 1)
    kspace = np.fft.fftn(images, axes=axes, norm="ortho")
    kspace = np.fft.fftshift(kspace, axes) if domain == "fftshift" else kspace
    names = ["coil", *"zyx"[-len(grid) :]]
    for scan in as_scan(kspace, axes=names), as_scan(kspace, axes=names, domain=domain):
        assert_allclose(dft.inverse(scan.kspace, len(grid)), images, atol=1e-5)


def test_a_domain_that_cannot_be_told_is_refused(coil_images, dft, refused):
    images = coil_images(4, 32, 24)
    refused("--domain image or --domain kspace", as_scan, images[0])
    plain = np.fft.fft2(images)
    refused("--domain fft", as_scan, plain, mask=np.ones((32, 24)))
    refused("--domain fftshift", as_scan, np.fft.fftshift(plain, (1, 2)), maps=images)


@pytest.mark.parametrize("kept", [slice(0, 40), slice(0, 56), slice(20, 64)])
def test_partial_fourier_without_its_empty_lines_is_padded(coil_images, dft, kept):
    kspace = dft.forward(coil_images(4, 60, 64))
    expected = np.zeros_like(kspace)
    expected[..., kept] = kspace[..., kept]
    scan = as_scan(kspace[..., kept])
    if kept.stop == 56:  # its peak is only 4 samples off, as a ramp in the phase may put it
        expected = kspace[..., kept]
    assert_array_equal(scan.kspace, expected)
    assert_array_equal(as_scan(kspace[..., kept], domain="kspace").kspace, kspace[..., kept])


def test_neither_a_burst_nor_an_images_phase_ramp_is_padded(coil_images, dft):
    images = coil_images(4, 60, 64)
    kspace = dft.forward(images)
    kspace[:, 45, 20:24] = 3 * np.abs(kspace).max()
    assert as_scan(kspace).image_shape == (60, 64)
    assert as_scan(images * np.exp(2j * np.pi * 6 * np.arange(64) / 64)).image_shape == (60, 64)


@pytest.mark.parametrize("domain", ["image", "kspace"])
def test_lines_of_rounding_errors_are_not_measured(coil_images, dft, noise, domain):
    lines = (np.arange(48) % 2 == 0) | (abs(np.arange(48) - 24) < 6)
    kspace = (dft.forward(coil_images(4, 40, 48)) + 0.01 * noise(4, 40, 48)) * lines
    images = dft.inverse(kspace).astype("c8")
    scan = as_scan(images if domain == "image" else dft.forward(images), domain=domain)
    assert_array_equal(scan.kspace.any((0, 1)), lines)


def test_maps_follow_the_kspace_or_a_common_order(noise):
    kspace, maps = noise(3, 8, 8), noise(2, 3, 8, 8)
    coils_last = kspace.transpose(1, 2, 0)
    for data, given in itertools.product([kspace, coils_last], [maps, maps.transpose(2, 3, 1, 0)]):
        assert_array_equal(as_scan(data, maps=given).maps, maps)
    assert_array_equal(as_scan(coils_last, maps=maps[0].transpose(1, 2, 0)).maps, maps[:1])
    parts = np.stack([maps[0].real, maps[0].imag], -1)
    assert_array_equal(as_scan(kspace, maps=parts).maps, maps[:1])


def test_maps_of_a_stack_are_shared_or_its_own(noise):
    kspace, maps = noise(2, 2, 6, 5), noise(2, 2, 6, 5)
    assert_array_equal(as_scan(kspace, axes="slice,coil,y,x", maps=maps).maps, maps[:, None])
    assert_array_equal(as_scan(kspace, axes="slice,coil,y,x", maps=maps[0]).maps, maps[None, :1])


@pytest.mark.parametrize("shape", [(4, 6, 5), (3, 6, 6), (6, 5), (3, 3, 6, 5), (3, 1, 5)])
def test_maps_of_another_shape(noise, refused, shape):
    refused("3 coils on a matrix of 6×5", as_scan, noise(3, 6, 5), maps=noise(*shape))


@pytest.mark.parametrize("shape", [(6,), (6, 1), (1, 6), (6, 1, 1), (6, 5), (6, 5, 3)])
def test_masks_broadcast(noise, shape):
    kspace, lines = noise(6, 5, 3), np.array([1, 0, 1, 1, 0, 0])
    mask = np.broadcast_to(lines.reshape([6 if n == 6 else 1 for n in shape]), shape)
    scan = as_scan(kspace, mask=255 * mask)
    assert_array_equal(np.broadcast_to(scan.mask, (6, 5)), np.tile(lines[:, None], 5))
    assert_array_equal(scan.kspace, kspace.transpose(2, 0, 1) * lines[:, None])
    assert kspace.all()


def test_line_mask_on_a_square_grid(noise):
    kspace, lines = noise(2, 4, 4), np.array([1, 0, 1, 1])
    assert as_scan(kspace, mask=lines).mask.shape == (1, 4)
    assert as_scan(kspace, mask=lines[:, None]).mask.shape == (4, 1)


def test_mask_moves_with_a_corner_centre(noise):
    mask = np.zeros((5, 7))
    mask[0, 0] = 1
    scan = as_scan(noise(2, 5, 7), mask=mask, domain="corner")
    assert np.argwhere(scan.mask).tolist() == [[2, 3]]


def test_wrong_masks(noise, refused):
    kspace = noise(2, 6, 5)
    refused("mask is 7×5", as_scan, kspace, mask=np.ones((7, 5)))
    refused("other than 0 and 1", as_scan, kspace, mask=abs(kspace[0]))
    refused("is zero", as_scan, kspace, mask=np.zeros((6, 5)))
    refused("differs between coils", as_scan, kspace, mask=kspace.real > 0)
    kspace[:, 0] = 0
    assert "marks 5 samples" in as_scan(kspace, mask=np.ones((6, 5))).warnings[-1]


@pytest.mark.parametrize("shape", [(40, 31), (21, 24, 30)])
def test_calibration_region_in_random_sampling(shape):
    sampled = np.random.default_rng(0).random(shape) < 0.3
    box = tuple(slice(n // 2 - 5, n // 2 + 7) for n in shape)
    sampled[box] = True
    assert calibration_region(sampled) == box
    assert calibration_region(sampled, 8) == tuple(slice(n // 2 - 4, n // 2 + 4) for n in shape)


def test_calibration_region_of_lines_and_of_no_centre():
    sampled = np.zeros((32, 20), bool)
    sampled[::4] = sampled[14:19] = True
    assert calibration_region(sampled) == (slice(14, 19), slice(0, 20))
    assert "calibration region  5×20" in describe(as_scan(sampled))
    sampled[16, 10] = False
    assert sampled[calibration_region(sampled)].size == 0
    assert "calibration region  none" in describe(as_scan(sampled))
