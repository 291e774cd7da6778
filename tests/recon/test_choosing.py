"""What is read from a scan when the user leaves it open."""

import numpy as np
import pytest

import spdhg_jax as sj
from tests.support import centred_fft, distance, normal

SHAPE = (64, 56)
TRUTH, MAPS = sj.mri.brain(SHAPE), sj.mri.birdcage_maps(8, SHAPE)
LINES = sj.mri.line_mask(SHAPE, 2, 20)
PARTIAL = np.broadcast_to(np.arange(SHAPE[1]) >= 3 * SHAPE[1] // 8, SHAPE)
Y, X = np.ix_(*(np.linspace(-1, 1, n) for n in SHAPE))


def kspace_of(noise, mask=LINES, phase=0.0):
    full = centred_fft(MAPS * TRUTH * np.exp(1j * phase), 2)
    return ((full + noise * normal(0, full.shape) / 2**0.5) * mask).astype("c8")


def error(image):
    return distance(np.abs(image)[TRUTH > 0.1], TRUTH[TRUTH > 0.1])


def error_of(kspace, **options):
    return error(sj.reconstruct(kspace, **options).image)


@pytest.mark.parametrize("noise", [0.003, 0.03, 0.2])
def test_the_noise_is_found_and_the_weight_is_near_the_best(noise):
    kspace = kspace_of(noise)
    assert sj.mri.estimate_noise(kspace) == pytest.approx(noise, rel=0.15)
    default = sj.reconstruct(kspace)
    assert len(default.choices) == 2 and not default.warnings
    others = [error_of(kspace, strength=strength) for strength in (0.25, 0.5, 2, 4)]
    assert error(default.image) < 1.2 * min(others)


def test_strength_scales_the_weight_and_lam_replaces_it():
    plain, strong = (sj.reconstruct(kspace_of(0.03), strength=s).lam[0] for s in (None, 3))
    assert strong == pytest.approx(3 * plain)
    assert sj.reconstruct(kspace_of(0.03), lam=0.02).lam == (0.02,)
    with pytest.raises(sj.InputError, match="only one"):
        sj.reconstruct(kspace_of(0.03), lam=0.02, strength=2)


@pytest.mark.parametrize("noise", [0.001, 0.03])  # with the least weight, and above it
def test_the_automatic_image_does_not_depend_on_the_scale(noise):
    plain, scaled = (sj.reconstruct(kspace_of(noise), scale=s).image for s in ("auto", 50.0))
    assert distance(scaled, plain) < 5e-3


def with_a_spike():
    kspace = kspace_of(0.01)
    kspace[:, *np.argwhere(LINES)[200]] += np.abs(kspace).max()
    return kspace


def with_a_noisy_coil():
    return kspace_of(np.where(np.arange(8) == 2, 1.0, 0.01)[:, None, None])


@pytest.mark.parametrize(
    ("make", "flag", "words"),
    [(with_a_spike, "despike", "spikes in 1 sample"), (with_a_noisy_coil, "whiten", "coil 2")],
)
def test_a_fault_is_mended_or_in_the_plain_model_named(make, flag, words):
    kspace, before = make(), make()
    mended, plain = sj.reconstruct(kspace), sj.reconstruct(kspace, lam=0.01, plain=True)
    np.testing.assert_array_equal(sj.reconstruct(kspace, lam=mended.lam).image, mended.image)
    assert error(mended.image) < 0.05 and words in str(mended.choices)
    # Given maps spare the image the shading that a lost coil leaves.
    assert error_of(sj.io.as_scan(kspace, maps=MAPS)) < 1.2 * error_of(kspace_of(0.01))
    assert error(plain.image) > 0.1 and words in str(plain.warnings)
    assert words not in str(sj.reconstruct(kspace, lam=0.01, plain=True, **{flag: False}).warnings)
    np.testing.assert_array_equal(kspace, before)


def test_a_folded_object_gets_two_sets_and_a_plain_one_does_not(scans):
    def is_folded(name):
        return "two sets" in str(sj.reconstruct(scans / name, max_epochs=1).choices)

    assert is_folded("small_fov/smallfov.cfl") and not is_folded("brain_2x2/und2x2.cfl")


def test_a_smooth_phase_fills_in_partial_fourier():
    kspace = kspace_of(0.002, PARTIAL, 1.5 * X + Y**2)
    zero_filled = np.linalg.norm(centred_fft(kspace.conj(), 2), axis=0)
    assert error_of(kspace) < error(zero_filled) / 3
    assert "--phase-weight" in str(sj.reconstruct(kspace, plain=True).warnings)


def test_the_penalty_gives_way_to_a_quick_phase():
    kspace = kspace_of(0.002, PARTIAL, 1.5 * np.sin(9 * X) * np.cos(11 * Y))
    assert error_of(kspace) < 1.01 * error_of(kspace, phase_weight=0)
