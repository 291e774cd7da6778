"""What each example prints is the minimiser that CVXPY or scikit-learn finds."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.ndimage
from sklearn.linear_model import Lasso
from sklearn.svm import LinearSVC

import spdhg_jax as sj
from experiments.examples import constraints, ct, deblurring, denoising, lasso, pet, rules, svm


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


def matrix_of(A, size):
    basis = np.eye(size**2, dtype=np.float32).reshape(-1, size, size)
    return double(jax.vmap(A.__call__)(basis).reshape(size**2, -1).T)[0]


def slopes(x):
    return cp.norm(cp.vstack(differences(x)), axis=0)


def poisson(counts, mean, penalty):
    """Divided by the mean count, which suits the conic solver's tolerances."""
    unit = counts.mean()
    return cp.sum(cp.kl_div(counts.ravel() / unit, mean / unit)) + penalty / unit


def test_pet():
    angles, attenuation, counts = double(*pet.make_data(20, 16))
    matrix = attenuation.reshape(-1, 1) * matrix_of(sj.ParallelBeam((20, 20), angles), 20)
    x = cp.Variable((20, 20), nonneg=True)
    mean = matrix @ cp.vec(x, order="C") + pet.BACKGROUND
    reference = minimiser(x, poisson(counts, mean, pet.WEIGHT * cp.sum(slopes(x))))
    assert distance(pet.main(20, 16, 4), reference) < 3e-3


def test_ct():
    A, sinogram = ct.make_data(24, 20)
    x = cp.Variable((24, 24), nonneg=True)
    misfit = cp.sum_squares(matrix_of(A, 24) @ cp.vec(x, order="C") - sinogram.ravel())
    reference = minimiser(x, misfit + ct.WEIGHT * cp.sum(slopes(x)))
    assert distance(ct.reconstruct(sj.TotalVariation(ct.WEIGHT), 24, 20), reference) < 3e-3


def test_deblurring():
    kernel, counts = double(*deblurring.make_data(24))
    columns = [
        scipy.ndimage.convolve(e, kernel, mode="wrap") for e in np.eye(576).reshape(-1, 24, 24)
    ]
    x, width = cp.Variable((24, 24), nonneg=True), deblurring.WIDTH
    mean = np.reshape(columns, (576, -1)).T @ cp.vec(x, order="C") + deblurring.BACKGROUND
    penalty = deblurring.WEIGHT * cp.sum(cp.huber(slopes(x), width)) / (2 * width)
    assert distance(deblurring.main(24), minimiser(x, poisson(counts, mean, penalty))) < 3e-3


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
    monkeypatch.setattr(rules, "PET_SIZE", 12)
    found = rules.main()
    assert len(found["MRI"]) == 6 and len(found["PET"]) == 4
    assert capsys.readouterr().out.count("needs smooth f_i") == 2
    drawn = [curves for of in found.values() for curves in of.values() if curves.rate is not None]
    assert len(drawn) == 3 and all((c.distances[:, 5:] < c.rate[5:]).all() for c in drawn)
