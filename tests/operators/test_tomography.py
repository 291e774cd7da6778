"""`ParallelBeam` against line integrals in closed form and scikit-image, and its subsets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skimage.transform

import spdhg_jax as sj
from experiments.phantoms import discs, joseph_matrix, view_angles
from tests.support import distance, normal

ANGLES = np.float32([0, 0.4, np.pi / 4, 1.2, np.pi / 2, 2.5, np.pi, -2.0, 7.0])


@pytest.mark.parametrize(("shape", "bins"), [((48, 48), None), ((41, 64), 50), ((64, 40), 91)])
def test_the_line_integrals_of_a_gaussian_off_the_centre(shape, bins):
    rows, columns = np.indices(shape) - (np.reshape(shape, (2, 1, 1)) - 1) / 2
    blob = np.exp(-((rows + 3) ** 2 + (columns - 5) ** 2) / (2 * 4.0**2))
    A = sj.ParallelBeam(shape, ANGLES, bins=bins)
    centres = 5 * np.cos(ANGLES) - 3 * np.sin(ANGLES)
    offsets = np.arange(A.bins) - (A.bins - 1) / 2 - centres[:, None]
    exact = np.sqrt(2 * np.pi) * 4.0 * np.exp(-(offsets**2) / (2 * 4.0**2))
    assert distance(A(blob), exact) < 6e-3


def test_it_agrees_with_scikit_image_and_with_its_matrix():
    image, angles = discs(65, np.random.default_rng(0)), view_angles(7)
    theirs = skimage.transform.radon(image, -np.degrees(angles)).T
    assert distance(sj.ParallelBeam(image.shape, angles, bins=65)(image), theirs) < 1e-2
    ours = sj.ParallelBeam(image.shape, angles)(image).ravel()
    assert distance(ours, joseph_matrix(65, 7) @ image.ravel()) < 1e-5


def test_slices_vmap_and_grad():
    stack, A = normal(0, (3, 9, 7), "f4"), sj.ParallelBeam((9, 7), ANGLES)
    sinograms = sj.ParallelBeam(stack.shape, ANGLES)(stack)
    assert distance(sinograms, jax.vmap(A.__call__)(stack)) < 1e-6
    gradient = jax.grad(lambda x: jnp.vdot(A(x), sinograms[0]))(stack[0])
    assert distance(gradient, A.adjoint(sinograms[0])) < 1e-5


def test_neither_direction_scatters():
    A = sj.ParallelBeam((9, 7), ANGLES)
    program = jax.jit(lambda A, x: A.adjoint(A(x))).lower(A, np.ones((9, 7), "f4")).as_text()
    assert "gather" in program and "scatter" not in program


@pytest.mark.parametrize("shape", [(9, 7), (2, 9, 7)])
def test_subsets_are_interleaved_and_keep_the_objective(shape):
    beam, x = sj.ParallelBeam(shape, ANGLES, bins=11), abs(normal(0, shape, "f4"))
    factors, counts = (abs(normal(k, (*shape[:-2], 9, 11), "f4")) for k in (1, 2))
    f = sj.KullbackLeibler(counts, abs(normal(3, (9, 1), "f4")), background=np.arange(1.0, 12))
    A = 2.0 * (sj.Diagonal(factors) @ beam @ sj.Diagonal(x))
    problem = sj.Problem(sj.split_rows(A, f, 4))
    assert sj.objective(problem, x) == pytest.approx(float(f(A(x))), rel=1e-5)
    for k, (own, _) in enumerate(pair for stack in problem.blocks for pair in stack):
        assert distance(own(x), A(x)[..., k::4, :]) < 1e-6


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda A: sj.ParallelBeam((9,), ANGLES), "rows and columns"),
        (lambda A: sj.ParallelBeam((9, 7), 30), "one for each view"),
        (lambda A: sj.ParallelBeam((9, 7), ANGLES, bins=0), "bins"),
        (lambda A: A(np.ones((7, 9))), "takes shape"),
        (lambda A: sj.split_rows(A, sj.SquaredError(np.ones((A.bins, 9))), 3), "sinogram"),
        (lambda A: sj.split_rows(A, sj.L1(), 10), "9 views"),
        (lambda A: sj.split_rows(sj.Identity(4), sj.L1(), 2), "no views"),
        (
            lambda A: sj.split_rows(sj.Convolution(np.ones((3, 3)), (9, 14)) @ A, sj.L1(), 2),
            "no views",
        ),
    ],
)
def test_refusals(make, words):
    with pytest.raises(sj.InputError, match=words):
        make(sj.ParallelBeam((9, 7), ANGLES))
