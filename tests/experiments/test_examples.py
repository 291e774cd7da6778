"""What each example prints is the minimiser that CVXPY or scikit-learn finds."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn.linear_model import Lasso
from sklearn.svm import LinearSVC

from experiments.examples import constraints, denoising, lasso, pet, rules, svm


def double(*arrays):
    return [np.asarray(array, np.float64) for array in arrays]


def distance(x, reference):
    return np.linalg.norm(np.asarray(x) - reference) / np.linalg.norm(reference)


def minimiser(x, objective, subject_to=()):
    problem = cp.Problem(cp.Minimize(objective), list(subject_to))
    problem.solve(cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    return x.value


def differences(x):
    rows, columns = (np.arange(n) - 1 for n in x.shape)
    return [cp.vec(x - x[rows, :], order="C"), cp.vec(x - x[:, columns], order="C")]


def test_lasso():
    matrix, responses = double(*lasso.make_data())
    # scikit-learn divides the squared error by twice the number of samples.
    model = Lasso(lasso.WEIGHT / (2 * len(matrix)), fit_intercept=False, tol=1e-12)
    reference = model.fit(matrix, responses).coef_
    x = lasso.main()
    assert distance(x, reference) < 1e-5
    np.testing.assert_array_equal(x != 0, reference != 0)


def test_svm():
    options = {"loss": "hinge", "fit_intercept": False, "tol": 1e-9, "max_iter": 10**6}
    model = LinearSVC(C=1 / (2 * svm.WEIGHT), random_state=0, **options)
    assert distance(svm.main(), model.fit(*double(*svm.make_data())).coef_[0]) < 1e-4


def test_denoising():
    [noisy] = double(denoising.make_data())
    x = cp.Variable(noisy.shape)
    variation = cp.norm1(cp.hstack(differences(x)))
    reference = minimiser(x, cp.sum_squares(x - noisy) + denoising.WEIGHT * variation)
    assert distance(denoising.main(), reference) < 1e-4


@pytest.mark.slow
def test_pet():
    projector, counts = double(*pet.make_data())
    x = cp.Variable(pet.SHAPE, nonneg=True)
    mean = projector.reshape(counts.size, -1) @ cp.vec(x, order="C") + pet.BACKGROUND
    variation = cp.sum(cp.norm(cp.vstack(differences(x)), axis=0))
    # The whole objective is divided by the mean count, which suits the conic solver's tolerances.
    unit = counts.mean()
    misfit = cp.sum(cp.kl_div(counts.ravel() / unit, mean / unit))
    reference = minimiser(x, misfit + pet.WEIGHT / unit * variation)
    assert np.mean(reference < 1e-4) > 0.05, "the bound x ≥ 0 should matter"
    assert distance(pet.main(), reference) < 2e-3


def test_the_pet_projector_gives_the_chords_of_a_disc():
    rows, columns = np.indices(pet.SHAPE) - 15.5
    disc = np.hypot(rows, columns - 3) < 10
    angles = np.arange(pet.ANGLES)[:, None] * np.pi / pet.ANGLES
    offsets = np.arange(pet.BINS) - (pet.BINS - 1) / 2 - 3 * np.cos(angles)
    chords = 2 * np.sqrt(np.maximum(0, 10**2 - offsets**2))
    sinogram = pet.project(disc.astype(np.float32), pet.make_projector())
    assert distance(sinogram, pet.COUNTS_PER_PIXEL * chords) < 0.06


def test_constraints():
    normals, bounds, point = double(*constraints.make_data())
    x = cp.Variable(len(point))
    reference = minimiser(x, cp.sum_squares(x - point), [normals @ x <= bounds])
    assert np.sum(normals @ reference > bounds - 1e-6) > 10, "many constraints should be active"
    assert distance(constraints.main(), reference) < 1e-4


@pytest.mark.slow
def test_the_rules_keep_to_the_rates_that_are_drawn(monkeypatch, capsys):
    monkeypatch.setattr(rules, "SHAPE", (24, 20))
    monkeypatch.setattr(rules, "EPOCHS", 49)
    monkeypatch.setattr(rules, "SEEDS", 2)
    monkeypatch.setattr(pet, "SHAPE", (12, 12))
    found = rules.main()
    assert len(found["MRI"]) == 6 and len(found["PET"]) == 4
    assert capsys.readouterr().out.count("needs smooth f_i") == 2
    drawn = [curves for of in found.values() for curves in of.values() if curves.rate is not None]
    assert len(drawn) == 3 and all((c.distances[:, 5:] < c.rate[5:]).all() for c in drawn)
