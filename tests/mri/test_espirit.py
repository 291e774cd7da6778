import jax
import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax.mri.calibration.espirit import resample, without_holes
from tests.support import centred_fft


def agreement(maps, others):
    """1 where two sets of unit maps differ only by a phase."""
    return np.abs(np.sum(np.conj(maps) * others, axis=0))


@pytest.mark.parametrize(
    ("shape", "centre"), [((105, 98), 24), ((105, 98), 10), ((20, 25, 22), 16)]
)
def test_the_true_maps_are_found(shape, centre):
    image = np.broadcast_to(sj.mri.brain(shape[-2:]), shape).copy()
    if len(shape) == 3:
        image[:4] = image[-4:] = 0
    maps = sj.mri.birdcage_maps(6, shape)
    mask = sj.mri.random_mask(jax.random.key(0), shape, 0.2, centre)
    found = np.asarray(sj.mri.espirit(sj.mri.simulate(jax.random.key(1), image, maps, mask, 1e-3)))
    inside = image > 0.2
    assert agreement(found, maps)[inside].min() > 0.98
    np.testing.assert_allclose(np.linalg.norm(found, axis=0)[inside], 1, atol=1e-5)


def test_dark_tissue_inside_the_object_keeps_its_maps():
    radius = np.hypot(*np.mgrid[-1:1:105j, -1:1:98j])
    ring = (abs(radius - 0.65) < 0.08).astype("f4")
    maps = np.asarray(sj.mri.espirit(centred_fft(sj.mri.birdcage_maps(6, ring.shape) * ring, 2)))
    assert np.all(np.any(maps != 0, axis=0)[radius < 0.7])
    assert not maps[:, 0, 0].any()


def test_only_enclosed_pixels_are_filled():
    cup = np.zeros((9, 9), bool)
    cup[1:8, 1:8], cup[2:7, 2:7] = True, False
    assert without_holes(cup)[2:7, 2:7].all()
    cup[1, 2] = False
    np.testing.assert_array_equal(without_holes(cup), cup)


def test_resampling_keeps_the_centre():
    def wave(n):
        return np.exp(2j * np.pi * (np.arange(n) - n // 2) / n).astype("c8")

    np.testing.assert_allclose(resample(wave(48), (101,)), wave(101), atol=1e-4)


@pytest.mark.parametrize(("centre", "words"), [(0, "no calibration region"), (3, "32×3|24×3")])
def test_a_missing_or_small_region_is_named(centre, words):
    mask = sj.mri.line_mask((32, 32), every=4, centre=centre)
    with pytest.raises(sj.InputError, match=words):
        sj.mri.espirit(np.ones((4, 32, 32), "c8") * mask)


@pytest.mark.parametrize(("name", "sets"), [("brain_2x2/und2x2", 1), ("small_fov/smallfov", 2)])
def test_maps_agree_with_bart(scans, bart, tmp_path, name, sets):
    bart(f"ecalib -m{sets} {scans / name} maps")
    scan = sj.io.read_scan(scans / name, maps=tmp_path / "maps")
    ours = np.reshape(sj.mri.espirit(scan.kspace, sets=sets), scan.maps.shape)
    image = np.linalg.norm(centred_fft(scan.kspace.conj(), 2), axis=0)
    # Two sets are a basis of a plane, so compare the planes: the sum is their shared dimension.
    shared = sum(agreement(a, b) ** 2 for a in ours for b in scan.maps)
    expected = np.sum(np.any(scan.maps != 0, axis=1), axis=0)
    inside = (image > 0.15 * image.max()) & (expected > 0)
    assert np.quantile(shared[inside] / expected[inside], 0.01) > 0.99


@pytest.mark.parametrize("lines", [0, 2, 3, 5, 7, 9])
def test_a_near_half_echo_is_no_worse_than_zero_filling(scans, lines):
    def error(image):
        image, truth = (
            np.abs(image).ravel(),
            np.linalg.norm(centred_fft(full.conj(), 2), axis=0).ravel(),
        )
        return np.linalg.norm(image * (image @ truth) / (image @ image) - truth)

    full = sj.io.read_scan(scans / "brain_16/raw_data.mat").kspace
    kspace = full * (np.arange(96) >= 48 - lines)[:, None]
    result = sj.reconstruct(kspace)
    assert error(result.image) < error(np.linalg.norm(centred_fft(kspace.conj(), 2), axis=0))
    assert ("calibration region ends" in "".join(result.warnings)) == (lines < 4)
