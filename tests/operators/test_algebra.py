"""Composed and sparse operators against dense algebra, and the mistakes that they invite."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import spdhg_jax as sj
from tests.support import difference_matrices, distance, flat, normal

KEY = jax.random.key(0)
M, N, d = normal(0, (9, 6), "c8"), normal(1, (6, 6), "c8"), normal(2, (6,), "c8")
A, B, D, G = sj.Matrix(M), sj.Matrix(N), sj.Diagonal(d), sj.Gradient(6)
(DIFFERENCE,) = difference_matrices((6,))
FORMS = {
    "A @ B": (A @ B, M @ N),
    "A + A @ B": (A + A @ B, M + M @ N),
    "B - D": (B - D, N - np.diag(d)),
    "c * A": (np.float32(2) * A * 1j, 2j * M),
    "A.H": (A.H, M.conj().T),
    "A.H.H": (A.H.H, M),
    "A @ (2 * (B @ D)) @ D.H": (A @ (2 * (B @ D)) @ D.H, 2 * M @ N * abs(d) ** 2),
    "G.H @ G + D @ D": (G.H @ G + D @ D, DIFFERENCE.T @ DIFFERENCE + np.diag(d**2)),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_is_its_matrix(name):
    operator, matrix = FORMS[name]
    x, y = normal(3, matrix.shape[1:], "c8"), normal(4, matrix.shape[:1], "c8")
    assert distance(operator @ x, matrix @ x) < 1e-5
    assert distance(operator.H @ y, matrix.conj().T @ y) < 1e-5
    assert 1 <= operator.norm(x.dtype) / np.linalg.norm(matrix, 2) < 2


def test_forms_are_solved_together():
    matrices = np.vstack([matrix for _, matrix in FORMS.values() if matrix.shape[1] == 6][:3])
    b = normal(5, (24,), "c8")
    pairs = zip(list(FORMS.values())[:3], np.split(b, [9, 18]), strict=True)
    problem = sj.Problem([(operator, sj.SquaredError(part)) for (operator, _), part in pairs])
    assert distance(sj.solve(problem, KEY, 1e-4).x, np.linalg.lstsq(matrices, b)[0]) < 1e-3


@pytest.mark.parametrize("stacked", [False, True])
def test_composed_coils_take_the_epochs_of_built_in_ones(stacked):
    shape = (15, 12)
    maps, mask = sj.mri.birdcage_maps(6, shape), sj.mri.line_mask(shape, 2, 4)
    kspace = np.asarray(sj.mri.simulate(KEY, sj.mri.brain(shape), maps, mask))
    ones = np.ones(shape, "f4")
    fourier = sj.mri.coil_operator(ones, ones).transform
    if stacked:
        shared = jax.tree.map(lambda leaf: leaf[None], fourier)
        blocks = sj.Blocks(
            sj.Diagonal(mask[None]) @ shared @ sj.Diagonal(maps), sj.SquaredError(kspace)
        )
    else:
        coils = (sj.Diagonal(mask) @ fourier @ sj.Diagonal(coil) for coil in maps)
        blocks = list(zip(coils, map(sj.SquaredError, kspace), strict=True))
    g = sj.TotalVariation(0.01)
    ours, theirs = (
        sj.solve(sj.Problem(blocks, g), KEY),
        sj.solve(sj.mri.sense(kspace, maps, g), KEY),
    )
    assert ours.epochs == theirs.epochs and distance(ours.x, theirs.x) < 1e-5


SPARSE = (normal(0, (41, 12), "f4") * (normal(1, (41, 12), "f4") > 0.5)) * (np.arange(41) > 9)[
    :, None
].astype("f4")
KINDS = {
    "csr": scipy.sparse.csr_array,
    "csc matrix": scipy.sparse.csc_matrix,
    "bcoo, padded": lambda dense: BCOO.fromdense(dense, nse=300),
    "bcsr": BCSR.fromdense,
}


@pytest.mark.parametrize("kind", KINDS)
def test_sparse_rows_are_solved_as_dense_ones_are(kind):
    b = normal(2, (41,), "f4")
    blocks = sj.split_rows(KINDS[kind](SPARSE), sj.SquaredError(b), 4, shape=(3, 4))
    assert len(blocks) == 2
    x = sj.solve(sj.Problem(blocks), KEY, 1e-4).x
    assert distance(x, np.linalg.lstsq(SPARSE, b)[0].reshape(3, 4)) < 3e-4


def test_a_huge_sparse_matrix_is_never_made_dense_and_a_full_row_pads_no_other_block():
    size = 200_000
    matrix = scipy.sparse.vstack(
        [np.ones((1, size), "f4"), scipy.sparse.eye_array(size - 1, size, dtype="f4")]
    )
    tracemalloc.start()
    problem = sj.Problem(sj.split_rows(matrix, sj.SquaredError(np.zeros(size, "f4")), 100))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * matrix.nnz
    assert sum(leaf.size for leaf in jax.tree.leaves(problem) if jnp.ndim(leaf)) < 6 * matrix.nnz
    assert sj.objective(problem, np.ones(size, "f4")) == pytest.approx(size**2 + size - 1)


def test_the_entries_of_a_bcoo_have_a_gradient():
    sparse, x = BCOO.fromdense(SPARSE), normal(3, (12,), "f4")

    def total(values):
        matrix = BCOO((values, sparse.indices), shape=sparse.shape)
        return flat([A(x) for stack in sj.split_rows(matrix, sj.L1(), 2) for A, _ in stack]).sum()

    np.testing.assert_allclose(jax.jit(jax.grad(total))(sparse.data), x[sparse.indices[:, 1]])


def problem_of(function):
    return sj.Problem([(sj.LinearFunction(function, 6), sj.L1())])


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: problem_of(np.fft.fft), "fft uses NumPy"),
        (lambda: problem_of(lambda x: scipy.sparse.eye_array(6) @ x), "NumPy, SciPy"),
        (lambda: sj.LinearFunction(np.flipud, 6).H @ sj.LinearFunction(np.fft.fft, 6), "NumPy"),
        (lambda: problem_of(lambda x: jnp.ones((2, 5)) @ x), r"fails on x of shape \(6,\)"),
        (lambda: B @ A, r"B gives shape \(9,\), but A takes \(6,\)"),
        (lambda: A @ G, "B gives shape"),
        (lambda: A @ sj.Diagonal(np.ones(5)), "B gives shape"),
        (lambda: sj.Problem([(A @ sj.Diagonal(np.ones((2, 6))), sj.L1())]), "B gives shape"),
        (lambda: A + B, "A gives shape"),
        (lambda: A + A.H, "A takes x of shape"),
        (lambda: A + 1, "two operators"),
        (lambda: A @ np.ones(5), "x has"),
        (lambda: A @ np.fft.fft, "LinearFunction"),
        (lambda: N @ B, "Matrix"),
        (lambda: d * B, "Diagonal"),
        (lambda: A * B, "compose with @"),
        (lambda: -1 * sj.L1(), "0 or more"),
        (lambda: sj.Matrix(M, shape=(2, 2)), "6 columns"),
        (lambda: sj.Matrix(scipy.sparse.csr_array([[np.nan]])), "NaN"),
        (lambda: sj.Problem([(A, sj.L1())], sj.NuclearNorm()), "needs a matrix"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(sj.InputError, match=words):
        mistake()
