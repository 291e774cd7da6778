import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spdhg_jax as sj
from tests.support import distance, normal

pytestmark = pytest.mark.quick

A, B, X = (normal(i, shape, np.float32) for i, shape in enumerate([(10, 3), (10,), (3,)]))
PAIR = sj.Matrix(A), sj.SquaredError(B)


def test_objective_adds_blocks_of_every_kind():
    blocks = [
        sj.split_rows(A, sj.SquaredError(B, weight=B**2), 4),
        (sj.Identity(3), sj.L1(0.5)),
        (sj.Identity(3), sj.L1(1.5)),
        sj.Blocks(sj.Matrix(A[None]), sj.SquaredError(np.stack([B, -B]))),
    ]
    problem = sj.Problem(blocks, sj.TotalVariation(0.25))
    expected = (
        np.sum(B**2 * (A @ X - B) ** 2)
        + 2 * np.abs(X).sum()
        + np.sum((A @ X - B) ** 2 + (A @ X + B) ** 2)
        + 0.25 * np.abs(X - np.roll(X, 1)).sum()
    )
    assert [stack.count for stack in problem.blocks] == [2, 2, 2, 2]
    assert sj.objective(problem, X) == pytest.approx(expected, rel=1e-5)
    assert sj.objective(sj.dualize(problem), X) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("blocks", "expected"),
    [
        ([PAIR], "float32"),
        ([(sj.Matrix(A.astype(int)), sj.L1())], "float32"),
        ([(sj.Matrix(A), sj.L1(0.1)), (sj.Matrix(A), sj.L1(0.2))], "float32"),
        ([(sj.Matrix(A), sj.SquaredError(B.astype(float)))], "float64"),
        ([(sj.Matrix(1j * A), sj.L1())], "complex64"),
        ([(sj.LinearFunction(jnp.fft.fft, 3), sj.L1())], "complex64"),
        ([(sj.LinearFunction(jnp.fft.fft, 3, dtype=jnp.float32), sj.L1())], "float32"),
    ],
)
def test_x_takes_the_type_of_the_arrays(float64, blocks, expected):
    assert sj.Problem(blocks).dtype == expected


def test_new_weights_do_not_change_the_shape_of_a_problem():
    def shapes(first, second):
        blocks = [(sj.Identity(3), sj.L1(first)), (sj.Identity(3), sj.L1(second))]
        return [np.shape(leaf) for leaf in jax.tree.leaves(sj.Problem(blocks))]

    assert shapes(0.5, 0.5) == shapes(0.5, 1)


def test_a_real_x_under_a_complex_operator():
    matrix, data = normal(0, (10, 3), np.complex64), normal(1, (10,), np.complex64)
    problem = sj.Problem(sj.split_rows(matrix, sj.SquaredError(data), 2), dtype=np.float32)
    exact = np.linalg.solve((matrix.conj().T @ matrix).real, (matrix.conj().T @ data).real)
    x = sj.spdhg(problem, jax.random.key(0), 400).x
    assert x.dtype == np.float32
    assert distance(x, exact) < 1e-5


@pytest.mark.parametrize(
    ("argument", "make"),
    [
        ("blocks", lambda: sj.Problem([])),
        ("blocks", lambda: sj.Problem(PAIR)),
        ("blocks", lambda: sj.Problem(sj.Matrix(A))),
        ("blocks", lambda: sj.Problem([(A, sj.L1())])),
        ("blocks", lambda: sj.Problem([(jnp.cumsum, sj.L1())])),
        ("blocks", lambda: sj.Problem([PAIR, (sj.Identity(4), sj.L1())])),
        ("^f,", lambda: sj.Problem([(sj.Matrix(A), sj.SquaredError(B[:4]))])),
        ("^f,", lambda: sj.Problem([(sj.Matrix(A), sj.SquaredError(B[:, None]))])),
        ("^g,", lambda: sj.Problem([PAIR], sj.L1(np.ones(4)))),
        ("^g ", lambda: sj.Problem([PAIR], 0.01)),
        ("dtype", lambda: sj.Problem([PAIR], dtype=int)),
        ("matrix", lambda: sj.Problem(sj.Blocks(*PAIR))),
        ("count", lambda: sj.Blocks(sj.Identity(3), sj.L1(), -1)),
        ("leading axes", lambda: sj.Blocks(sj.Matrix(np.ones((2, 3, 3))), sj.SquaredError(B))),
        ("count", lambda: sj.split_rows(A, sj.L1(), 11)),
        ("in f", lambda: sj.split_rows(A, sj.SquaredError(X), 2)),
        ("^f ", lambda: sj.split_rows(A, sj.GroupL1(), 2)),
        ("^f ", lambda: sj.split_rows(A, sj.TotalVariation(), 2)),
        ("^f ", lambda: sj.split_rows(A, sj.L1() + sj.TotalVariation(), 2)),
        ("^x ", lambda: sj.objective(sj.Problem([PAIR]), B)),
        ("problem", lambda: sj.objective(X, sj.Problem([PAIR]))),
    ],
)
def test_bad_input_names_the_argument(argument, make):
    with pytest.raises(sj.InputError, match=argument):
        make()
