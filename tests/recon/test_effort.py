"""What saves epochs and waiting: each is chosen only where the user left it open."""

import json

import jax
import numpy as np
import pytest

import spdhg_jax as sj
from experiments.scans import radial_slice
from spdhg_jax.mri.calibration import gridding
from spdhg_jax.mri.nonuniform.transform import capped, density
from tests.support import centred_fft, distance, normal

SHAPE, KEY = (28, 24), jax.random.key(0)
MAPS, IMAGE = np.asarray(sj.mri.birdcage_maps(4, SHAPE)), np.asarray(sj.mri.brain(SHAPE))


def waves(points, size):
    pixels = np.indices((size, size)).reshape(2, -1) - size // 2
    return np.exp(-2j * np.pi * points.reshape(-1, 2) @ pixels / size) / size


def test_a_capped_problem_is_the_weighted_least_squares():
    (kspace, maps), points = radial_slice(12, 10)
    crowding = np.asarray(density(jax.numpy.asarray(points.reshape(-1, 2)), (12, 12)))
    weights = np.tile(3 / (crowding / np.median(crowding) + 2), 8)
    assert np.median(weights) == pytest.approx(1, abs=1e-3) and weights.min() < 0.7
    A = np.vstack([waves(points, 12) * coil.ravel() for coil in np.asarray(maps)])
    expected = np.linalg.solve(
        (A.conj().T * weights) @ A + 0.1 * np.eye(144), A.conj().T @ (weights * kspace.ravel())
    )
    problem = sj.mri.sense(kspace, maps, sj.SquaredNorm(0.1), trajectory=points, density_cap=2)
    assert distance(sj.solve(problem, KEY, 1e-4).x.ravel(), expected) < 1e-3


def test_a_cap_or_a_normalised_basis_is_refused_where_it_means_nothing():
    kspace = centred_fft(MAPS * IMAGE, 2)
    with pytest.raises(sj.InputError, match="trajectory"):
        sj.mri.sense(kspace, MAPS, density_cap=2)
    with pytest.raises(sj.InputError, match="trajectory"):
        sj.reconstruct(kspace, density_cap=2)
    with pytest.raises(sj.InputError, match="basis"):
        sj.reconstruct(kspace, normalise_basis=True)


def test_a_report_repeats_a_capped_run_and_the_plain_model_has_no_cap(spdhg, monkeypatch):
    (kspace, _), points = radial_slice(32, 24)
    np.savez("radial.npz", k=kspace, t=points)
    fit, fits = gridding._fit_grid, []
    monkeypatch.setattr(gridding, "_fit_grid", lambda *a: fits.append(1) or fit(*a))

    def run(name, flags):
        status, out, _ = spdhg(f"recon radial.npz:k {name}.npy --report {name}.json {flags}")
        assert status == 0
        with open(f"{name}.json") as file:
            return out, json.load(file), np.load(f"{name}.npy")

    reading = "--traj radial.npz:t --axes coil,shot,sample"
    summary, report, image = run("chosen", reading)
    assert "(--density-cap 0)" in summary and "(--tol)" in summary and len(fits) == 1
    assert report["density_cap"] == 2 and report["tol"] > 1e-3
    assert distance(run("again", " ".join(report["flags"]))[2], image) < 1e-5
    _, plain, _ = run("plain", f"{reading} --lam 0.01 --plain")
    assert plain["density_cap"] is None and plain["tol"] == 1e-3


def test_the_centre_on_a_grid_is_the_dense_fit():
    (kspace, _), points = radial_slice(12, 20)
    flat, samples = points.reshape(-1, 2), kspace.reshape(8, -1)[:1]
    fitted, crowding = gridding._fit_grid(samples, flat, np.ones(len(flat), bool), (12, 12))
    A = waves(points, 12)
    weighted, data = A.conj().T / np.asarray(crowding), samples[0] / abs(samples).max()
    image = np.linalg.solve(weighted @ A + 1e-3 * np.eye(144), weighted @ data)
    assert distance(fitted[0, 2:-2, 2:-2], centred_fft(image.reshape(12, 12), 2)[2:-2, 2:-2]) < 2e-3


@pytest.mark.parametrize("noise", [0.005, 0.05])
def test_the_earlier_stop_costs_under_two_percent_of_the_error(noise):
    kspace = sj.mri.simulate(KEY, IMAGE, MAPS, sj.mri.line_mask(SHAPE, 2, 12), noise)
    early, late = sj.reconstruct(kspace), sj.reconstruct(kspace, tol=1e-4)
    assert early.epochs < late.epochs and early.tol > 1e-3 and late.tol == 1e-4
    assert distance(abs(early.image), abs(IMAGE)) < 1.02 * distance(abs(late.image), abs(IMAGE))


def series():
    time = np.linspace(0, 1, 8)
    masks = np.random.default_rng(0).random((8, 1, 1, 24)) < 0.3
    masks[..., 8:16] = True
    clean = centred_fft(MAPS * IMAGE * (1 + time / 2)[:, None, None, None], 2)
    frames = (masks * (clean + 0.005 * normal(0, clean.shape))).astype("c8")
    return frames, np.linalg.qr(np.stack([time**0, time], 1))[0].astype("c8")


def test_the_lengths_of_a_basis_change_only_the_units_of_its_coefficients():
    frames, basis = series()
    even, uneven = (
        sj.reconstruct(sj.io.as_scan(frames, axes="frame,coil,y,x", basis=basis * lengths))
        for lengths in (1, np.float32([30, 1]))
    )
    assert uneven.converged and uneven.epochs == even.epochs
    assert distance(uneven.image * np.reshape([30, 1], (2, 1, 1)), even.image) < 1e-4


def test_the_plain_model_of_unequal_columns_converges_too():
    frames, basis = series()
    lengths = np.float32([30, 1]).reshape(2, 1, 1)

    def solved(lengths):
        g = sj.TotalVariation(0.01 * lengths, axes=(1, 2))
        return sj.solve(sj.mri.sense(frames, MAPS, g, basis=basis * lengths.ravel()), KEY, 1e-4)

    # The distance is now mostly that of the faint second coefficient, so it asks for more.
    even, uneven = solved(np.ones_like(lengths)), solved(lengths)
    assert uneven.converged and uneven.epochs < 3 * even.epochs
    assert distance(uneven.x * lengths, even.x) < 1e-3


def test_unequal_columns_converge_under_a_heavy_weight():
    frames, basis = series()
    g = sj.TotalVariation(0.1, axes=(1, 2))
    problem = sj.mri.sense(frames, MAPS, g, basis=basis * np.float32([2.4, 0.17]))
    assert sj.solve(problem, KEY).converged


def test_frames_without_data_leave_the_cap_as_it_is():
    crowding = jax.numpy.array([2.0, 4.0, 40.0])
    with_empty = capped(jax.numpy.append(crowding, np.ones(9, "f4")), 2.0)
    np.testing.assert_allclose(with_empty[:3], [2.4, 4.0, 10.0], rtol=1e-6)


def test_a_series_starts_nearer_from_its_average_and_ends_at_the_same_image():
    frames, _ = series()
    scan = sj.io.as_scan(frames, axes="frame,coil,y,x", maps=MAPS)
    model = {"reg": "time-tv+tv", "lam": (0.02, 0.005), "scale": 1, "plain": True}
    g = sj.TotalVariation(0.02, axes=0, boundary="neumann") + sj.TotalVariation(0.005, axes=(1, 2))
    problem = sj.mri.sense(frames, MAPS, g)
    expected = sj.solve(problem, KEY, 1e-4).x
    assert distance(sj.reconstruct(scan, **model).image, expected) < 3e-3
    from_zero = distance(sj.solve(problem, KEY, max_epochs=1).x, expected)
    assert distance(sj.reconstruct(scan, max_epochs=1, **model).image, expected) < from_zero


def test_a_first_run_compiles_each_program_once_and_no_single_operation(compilations):
    shape = (26, 22)  # that of no other test
    images = np.asarray(sj.mri.birdcage_maps(5, shape)) * np.asarray(sj.mri.brain(shape))
    kspace = centred_fft(images, 2) * np.asarray(sj.mri.line_mask(shape, 2, 12))
    compilations.clear()
    sj.reconstruct(kspace.astype("c8"))
    names = [event["fun_name"] for event in compilations if "lambda" not in event["fun_name"]]
    assert "jit(_advance)" in names and len(names) == len(set(names)) <= 10
