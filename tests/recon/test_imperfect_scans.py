"""Few calibration lines, wrong trajectories and padding: the right image, or a warning."""

import json
from pathlib import Path

import numpy as np
import pytest

import spdhg_jax as sj
from experiments.defaults import calibration
from experiments.scans import coil_images
from spdhg_jax.mri.calibration import refining
from spdhg_jax.recon import run
from spdhg_jax.recon.monitor import Monitor
from spdhg_jax.recon.settings import ReconSettings
from tests.support import centred_fft, direct_dft, distance, golden_spokes, normal, with_arms

SIDE, SMALL = 48, 32
OFFSETS = np.arange(SIDE) - SIDE // 2
TRUTH, MAPS = np.abs(sj.mri.brain((SIDE, SIDE))), np.asarray(sj.mri.birdcage_maps(8, (SIDE, SIDE)))
FULL = (centred_fft(MAPS * TRUTH, 2) + 0.001 * normal(0, MAPS.shape)).astype("c8")
HEAD, POINTS = np.abs(sj.mri.brain((SMALL, SMALL))), golden_spokes(55, SMALL)
IMAGES = np.asarray(sj.mri.birdcage_maps(4, HEAD.shape)) * HEAD


def lines(central):
    return FULL * ((OFFSETS % 3 == 1) | (abs(OFFSETS + 0.5) < central / 2))


def along(images, points):
    kspace = direct_dft(images, points, SMALL)
    return (kspace + 0.003 * normal(0, kspace.shape)).astype("c8")


def radial(kspace, points=POINTS, axes="coil,shot,sample"):
    return sj.io.as_scan(kspace, trajectory=points, shape=HEAD.shape, axes=axes)


def error(image, truth=TRUTH):
    return distance(np.abs(image)[truth > 0.1], truth[truth > 0.1])


def said(result):
    return " ".join(result.choices + result.warnings)


def test_few_calibration_lines_are_made_up_for(folder):
    best = error(sj.reconstruct(sj.io.as_scan(lines(8), maps=sj.mri.espirit(FULL))).image)
    result = sj.reconstruct(lines(8), save_maps="refined.npy")
    assert "--no-refine-maps" in said(result) and not result.warnings
    assert error(result.image) < min(
        1.5 * best, error(sj.reconstruct(lines(8), refine_maps=False).image)
    )
    again = sj.reconstruct(sj.io.as_scan(lines(8), maps=np.load("refined.npy")), lam=result.lam)
    assert error(again.image, np.abs(result.image)) < 3e-3

    zero_filled = np.linalg.norm(centred_fft(lines(4).conj(), 2), axis=0)
    assert error(sj.reconstruct(lines(4)).image) < error(zero_filled) / 3


@pytest.mark.parametrize(("first", "last"), [(-3, 1), (-1, 2), (-1, 3)])
def test_the_few_lines_need_not_be_centred(first, last):
    is_central, is_beside = (first <= OFFSETS) & (last >= OFFSETS), [first - 1, last + 1]
    kspace = FULL * (is_central | (OFFSETS % 3 == 1) & ~np.isin(OFFSETS, is_beside))
    zero_filled = np.linalg.norm(coil_images(kspace), axis=0)
    assert error(sj.reconstruct(kspace).image) < error(zero_filled) / 2


@pytest.mark.slow
def test_an_overlap_that_few_lines_hide_gets_two_sets_or_a_warning(scans, spdhg):
    images = coil_images(real_scan(scans / calibration.SCANS["brain_16"])[0])
    folded = np.pad(images, [(0, 0), (0, 0), (45, 45)]).reshape(16, 96, 3, 62).sum(2)
    full = centred_fft(folded, 2).astype("c8")
    result = sj.reconstruct(full * calibration.lines(62, 8, "every third"))
    assert "two sets" in said(result) and not result.warnings
    assert error(result.image, np.linalg.norm(folded, axis=0)) < 0.05

    np.save("k.npy", full * calibration.lines(62, 6, "every third"))
    _, out, err = spdhg("recon k.npy out.npy --axes coil,y,x")
    assert "doubtful" in out and "overlaps itself" in err


def real_scan(path):
    full = np.array(sj.io.read_scan(path).kspace, "c8")
    truth = np.linalg.norm(coil_images(full), axis=0)
    return full / truth.max(), truth / truth.max()


def test_refined_maps_hold_the_object_and_little_else(scans):
    """With four coils, a wider empty margin cost more than the better maps gained."""
    full, truth = real_scan(scans / calibration.SCANS["mprage"])
    kspace = full * calibration.lines(256, 12, "random fourfold")
    refined, plain = sj.reconstruct(kspace).image, sj.reconstruct(kspace, refine_maps=False).image
    assert refined[truth > 0.1].all() and np.count_nonzero(refined) < np.count_nonzero(plain)
    assert error(refined, truth) < 1.01 * error(plain, truth)


@pytest.mark.slow
def test_few_lines_of_a_partial_echo(scans):
    """ESPIRiT's first maps are so poor here that its rounds alone leave an error of 0.6."""
    full, truth = real_scan(scans / calibration.SCANS["brain_16"])
    kspace = full * calibration.lines(96, 8, "every third") * (np.arange(96) >= 43)[:, None]
    result = sj.reconstruct(kspace)
    best = sj.reconstruct(sj.io.as_scan(kspace, maps=sj.mri.espirit(full)), lam=result.lam)
    assert error(result.image, truth) < 1.5 * error(best.image, truth)


def test_in_the_plain_model_the_maps_are_refined_only_on_request():
    assert "pass --refine-maps" in sj.reconstruct(lines(8), plain=True).warnings[0]
    with pytest.raises(sj.InputError, match=r"only 4 samples wide.*--refine-maps"):
        sj.reconstruct(lines(4), plain=True)
    with pytest.raises(sj.InputError, match="no calibration region"):
        sj.reconstruct(lines(0), refine_maps=True)
    with pytest.raises(sj.InputError, match="are given"):
        sj.reconstruct(sj.io.as_scan(lines(8), maps=MAPS), refine_maps=True)


def test_a_refinement_that_predicts_worse_is_not_kept():
    """The middle of k-space is spoilt, but for the samples that may be held out."""
    spoilt, inner = FULL.copy(), slice(12, 36)
    spoilt[:, inner, inner] = 0.1 * FULL[::-1, inner, inner]
    first = refining.Calibration(FULL[None, :, inner, inner], np.ones((24, 24), bool))
    middle = refining.Middle(spoilt, np.ones(TRUTH.shape, bool), TRUTH.shape)
    assert refining.refined(middle, first, 1, 0.0) is first


def test_a_high_misfit_has_the_maps_refined(tmp_path, monkeypatch):
    """The calibration scan was made before the coils moved."""
    moved = centred_fft(np.roll(MAPS, 6, 2) * TRUTH, 2) * (abs(OFFSETS) < 12)
    scan = sj.io.as_scan(lines(16))
    scan = type(scan)(**vars(scan) | {"calibration": moved.astype("c8")})
    plain, result = sj.reconstruct(scan, refine_maps=False), sj.reconstruct(scan)
    assert plain.misfit > 2 and "unexplained" in plain.warnings[0]
    assert "the misfit was" in said(result) and not result.warnings
    assert error(result.image) < error(plain.image) / 2

    # A checkpoint keeps the remedy, so the same run again tries nothing.
    def with_a_checkpoint():
        return run.run(scan, ReconSettings(), Monitor(), checkpoint=tmp_path / "state")

    with_a_checkpoint()
    monkeypatch.setattr("spdhg_jax.recon.remedies.make_plan", None)
    again = with_a_checkpoint()
    assert "the misfit was" in said(again) and np.array_equal(again.image, result.image)


def test_wrong_maps_are_not_shown_as_a_success(spdhg):
    np.save("k.npy", lines(16))
    for maps, is_sound in (MAPS, True), (MAPS[:, ::-1], False):
        np.save("maps.npy", maps)
        for report in "run.json", "run.html":
            _, out, err = spdhg(f"recon k.npy out.npy --maps maps.npy --report {report}")
        misfit = json.loads(Path("run.json").read_text())["misfit"]
        assert (
            f"misfit {misfit:.1f}" in out and f"misfit {misfit:.1f}" in Path("run.html").read_text()
        )
        assert misfit < 1.2 if is_sound else misfit > 5
        assert ('class="bad"' in Path("run.html").read_text()) != is_sound
        assert ("wrong maps" not in err) == ("doubtful" not in out) == is_sound


@pytest.mark.slow
def test_the_misfit_allows_for_the_weight_and_a_zero_image_is_named():
    scan = sj.io.as_scan(lines(16), maps=MAPS)
    assert all(sj.reconstruct(scan, lam=lam).misfit < 1.3 for lam in (1e-3, 0.1, 1))
    assert "zero throughout" in sj.reconstruct(scan, reg="wavelet", lam=1e4).warnings[0]


def test_delays_are_undone_and_the_report_repeats_the_run(spdhg):
    true = sj.reconstruct(radial(along(IMAGES, POINTS)))
    assert "delays" not in said(true) and "--fov-factor" not in said(true)
    actual = POINTS + (POINTS[:, 1:2] - POINTS[:, :1]) @ [[1.5, 0.3], [0.3, -0.8]]
    np.save("k.npy", kspace := along(IMAGES, actual))
    np.save("points.npy", POINTS)
    line = "recon k.npy out.npy --traj points.npy --shape 32,32 --axes coil,shot,sample"
    assert "gradient delays of 1.5,-0.8,0.3 samples" in spdhg(f"{line} --report run.json")[1]
    assert error(np.load("out.npy"), HEAD) < 1.3 * error(true.image, HEAD)
    spdhg(["recon", "k.npy", "again.npy", *json.loads(Path("run.json").read_text())["flags"]])
    assert distance(np.load("again.npy"), np.load("out.npy")) < 1e-4

    plain = sj.reconstruct(radial(kspace), lam=true.lam, density_cap=2, tol=0.01, plain=True)
    assert "pass --delays auto" in plain.warnings[0] and plain.misfit > 2
    corrected = sj.reconstruct(radial(kspace, actual))  # which reaches past the matrix
    assert "delays" not in said(corrected) and error(corrected.image, HEAD) < 1.3 * error(
        true.image, HEAD
    )


@pytest.mark.slow
def test_anatomy_outside_the_field_of_view_is_cropped_away():
    result = sj.reconstruct(radial(along(with_arms(SMALL), POINTS)))
    assert "--fov-factor 1" in said(result) and not result.warnings
    assert error(result.image, HEAD) < 0.06


@pytest.mark.slow
def test_a_hole_at_the_centre_is_named():
    rays = np.concatenate([POINTS[:, SMALL + 4 :], -POINTS[:, SMALL + 4 :]])
    with pytest.raises(sj.InputError, match="centre of k-space"):
        sj.reconstruct(radial(along(IMAGES, rays[:, 4:]), rays[:, 4:]))
    scan = sj.io.as_scan(
        along(IMAGES, rays), trajectory=rays, maps=sj.mri.birdcage_maps(4, HEAD.shape)
    )
    assert "cycles of the centre" in sj.reconstruct(scan, max_epochs=2).warnings[0]


@pytest.mark.slow
def test_spokes_of_zeros_are_padding():
    kspace, points = along(IMAGES, POINTS), POINTS.copy()
    kspace[:, 40:], points[40:] = 0, 0
    assert error(sj.reconstruct(radial(kspace, points)).image, HEAD) < 0.06


@pytest.mark.parametrize("option", [{"delays": (1, 2)}, {"delays": (1, 1, 0)}, {"fov_factor": 2}])
def test_options_that_do_not_fit_are_refused(option):
    with pytest.raises(sj.InputError, match=next(iter(option))):
        sj.reconstruct(FULL, **option)


@pytest.mark.slow
def test_a_thin_slab_has_the_weight_of_a_whole_calibration_region():
    slab = np.zeros((8, 4, SIDE, SIDE), "c8")
    slab[:, 2] = 2 * lines(24)
    slab += 0.001 * normal(1, slab.shape) * (lines(24) != 0)[:, None]
    thin = sj.reconstruct(sj.io.as_scan(slab, axes="coil,z,y,x"), max_epochs=1)
    assert thin.lam[0] < 3 * sj.reconstruct(lines(24), max_epochs=1).lam[0] and not thin.warnings


def test_one_spike_draws_no_advice_about_the_domain():
    kspace = FULL.copy()
    kspace[:, 2, 1] += 3 * abs(FULL).max()
    assert not sj.io.as_scan(kspace).warnings
