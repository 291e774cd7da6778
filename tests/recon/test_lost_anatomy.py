"""The default image keeps all that the data show, and what is not alike is not combined."""

import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax.mri.inspection.spikes import find_spikes
from spdhg_jax.mri.inspection.spokes import delayed, estimate_spiral_delays
from spdhg_jax.recon import remedies, stack
from tests.support import centred_fft, direct_dft, distance, normal

SIDE = 48
Y, X = np.ix_(*[np.arange(SIDE) - SIDE // 2] * 2)
HEAD, MAPS = np.abs(sj.mri.brain((SIDE, SIDE))), np.asarray(sj.mri.birdcage_maps(8, (SIDE, SIDE)))
SMALL_HEAD = np.pad(np.abs(sj.mri.brain((26, 26))), [(1, 21), (11, 11)])
LINES = (X % 2 == 0) | (np.abs(X + 0.5) < 12)
TWO_SETS = remedies.Remedy({"map_sets": 2}, "two sets", 1.0)


def measured(images, noise=0.001):
    return (centred_fft(images, 2) + noise * normal(0, images.shape)).astype("c8")


def error(image, truth):
    inside = truth > 0.1 * truth.max()
    return distance(np.abs(image)[inside], truth[inside])


@pytest.mark.parametrize("level", [0.02, 0.05])
@pytest.mark.parametrize("row", [8, 14])
def test_a_dim_vial_is_kept_wherever_it_lies(level, row):
    vial = np.hypot(Y - row, X + 15) < 3
    image = sj.reconstruct(measured(MAPS * (SMALL_HEAD + level * vial), 2e-4) * LINES).image
    assert np.abs(image[vial]).mean() == pytest.approx(level, rel=0.25)


def test_the_background_is_cropped_unless_that_is_turned_off():
    kspace = measured(MAPS * SMALL_HEAD) * LINES
    assert np.mean(sj.reconstruct(kspace).image == 0) > 0.1
    assert sj.reconstruct(kspace, crop_maps=False).image.all()
    assert np.linalg.norm(sj.mri.espirit(kspace, crop=False), axis=0).min() > 0.99


def test_maps_are_calibrated_around_the_peak_of_kspace():
    maps = np.asarray(sj.mri.birdcage_maps(8, (96, 96)))
    head = np.abs(sj.mri.brain((96, 96)))
    kspace = measured(maps * head * np.exp(2j * np.pi * 22 * np.arange(96)[:, None] / 96), 0.01)
    agreement = np.abs(np.sum(np.conj(sj.mri.espirit(kspace)) * maps, 0))
    assert agreement[head > 0.1].min() > 0.99
    assert error(sj.reconstruct(kspace).image, head) < 0.03


@pytest.mark.parametrize("offset", [(0, 1), (2, 2), (-3, 0)])
def test_a_spike_beside_the_centre_is_found(offset):
    kspace, place = measured(MAPS * HEAD, 0.005) * LINES, tuple(SIDE // 2 + n for n in offset)
    assert not find_spikes(kspace).any()
    kspace[:, *place] += 0.5 * np.abs(kspace).max() * np.exp(2j * normal(1, (8,)).real)
    assert np.argwhere(find_spikes(kspace)).tolist() == [list(place)]


def test_a_peak_far_off_the_centre_is_no_spike():
    ramp = np.exp(2j * np.pi * 17 * (Y - X) / SIDE)
    assert not find_spikes(measured(MAPS * HEAD * ramp, 0.003) * LINES).any()


@pytest.mark.parametrize(
    "anatomy",
    [(Y > 14) | (np.hypot(Y - 9, np.abs(X) - 12) < 10), np.hypot(abs(Y) - 17, abs(X) - 17) < 6],
    ids=["breasts", "vials"],
)
def test_anatomy_around_an_empty_middle_is_not_moved(anatomy):
    kspace = measured(MAPS * anatomy)
    np.testing.assert_array_equal(sj.io.as_scan(kspace).kspace, kspace)


def test_a_fold_that_only_the_misfit_shows_gets_two_sets(monkeypatch):
    monkeypatch.setattr("spdhg_jax.recon.choices.is_folded", lambda *_: False)
    wide = np.pad(sj.mri.brain((SIDE, 80)), [(0, 0), (8, 8)])
    kspace = measured(wide * np.asarray(sj.mri.birdcage_maps(8, wide.shape)))[..., ::2]
    result = sj.reconstruct(kspace * LINES)
    assert "two sets" in str(result.choices)
    assert error(result.image, np.linalg.norm(centred_fft(kspace.conj(), 2), axis=0)) < 0.05


def test_a_second_try_that_fails_is_no_interruption(monkeypatch, tmp_path):
    start = stack._start

    def with_memory_for_one_set(plan, *arguments, **options):
        if plan.maps.sets > 1:
            raise MemoryError
        return start(plan, *arguments, **options)

    monkeypatch.setattr(stack, "_start", with_memory_for_one_set)
    monkeypatch.setattr(remedies, "_REMEDIES", {"two sets": lambda *_: TWO_SETS})
    (path := tmp_path / "image.png").write_bytes(b"an earlier image")
    assert sj.reconstruct(measured(MAPS * HEAD) * LINES, path).reason == "converged"
    assert path.read_bytes().startswith(b"\x89PNG")


def interleaved(frames):
    lines = (X - np.arange(len(frames))[:, None, None, None]) % 3 == 0
    return sj.io.as_scan(measured(frames[:, None] * MAPS) * lines, axes="frame,coil,y,x")


def test_interleaved_frames_are_calibrated_where_their_contrast_is_steady():
    times = 0.05 + 0.2 * np.arange(12)[:, None, None]
    frames = HEAD * (1 - 2 * np.exp(-times / (1 - 0.6 * HEAD / HEAD.max())))
    assert error(sj.reconstruct(interleaved(frames)).image, np.abs(frames)) < 0.1


def test_interleaved_frames_that_are_never_alike_are_refused():
    with pytest.raises(sj.InputError, match=r"changes too much.*--maps"):
        sj.reconstruct(interleaved(HEAD * np.exp(0.7j * np.arange(9))[:, None, None]))


def spiral(delays):
    """Ramped up from rest, with each coordinate so many samples ahead."""
    time = np.maximum(np.arange(400) + np.reshape(delays, (2, 1, 1)), 0)
    radius = (time / 400) ** 0.6 * np.tanh((time / 15) ** 1.4)
    arms = 23 * radius * np.exp(2j * np.pi * (2 * radius + np.arange(12)[:, None] / 12))
    return np.stack([arms[0].real, arms[1].imag], -1)


@pytest.mark.parametrize("delays", [(0, 0), (0.5, 0.5), (-1, -0.7), (2, 1.6)])
def test_the_delays_of_a_spiral_are_estimated(delays):
    told, true = spiral((0, 0)), spiral(delays)
    np.testing.assert_allclose(delayed(told, np.diag(delays))[:, :-3], true[:, :-3], atol=0.02)
    kspace = direct_dft(MAPS * HEAD, true, SIDE).reshape(8, *true.shape[:2])
    found = estimate_spiral_delays(kspace + 0.003 * normal(0, kspace.shape), told)
    if any(delays):
        np.testing.assert_allclose(found, np.diag(delays), atol=0.05)
    else:
        assert found is None
