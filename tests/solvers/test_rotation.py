import jax
import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax.problem.mixing import Mixing, find_mixing
from tests.support import coil_matrices, distance, normal

SHAPE = (15, 12)
MASK = np.random.default_rng(0).random(SHAPE) < 0.6


def find_rotations(problem):
    return find_mixing(problem).unitaries


def rotated(problem, unitaries):
    return Mixing(unitaries).apply(problem)


def ring(coils, gains=1):
    return (sj.mri.birdcage_maps(coils, SHAPE).T * gains).T.astype("c8")


def problem_of(maps):
    return sj.mri.sense(MASK * normal(1, maps.shape[-3:], "c8"), maps, sj.SquaredNorm(0.1))


@pytest.mark.parametrize(
    "maps",
    [
        ring(2),
        ring(70),
        ring(4, [1, 0, 1, 1]),
        ring(4, [1e3, 1, 1, 1]),
        ring(4, 1e-15),
        ring(4, 1e15),
        abs(ring(4)),
        np.ones((3, *SHAPE), "f4"),
        normal(2, (2, 5, *SHAPE), "c8"),
    ],
)
def test_the_rotation_is_unitary_and_keeps_the_objective(maps):
    problem = problem_of(maps)
    (U,) = rotations = find_rotations(problem)
    np.testing.assert_allclose(U @ U.conj().T, np.eye(len(U)), atol=2e-6)
    x = normal(3, problem.shape, "c8") / abs(maps).max()
    before, after = (float(sj.objective(p, x)) for p in (problem, rotated(problem, rotations)))
    assert after == pytest.approx(before, rel=1e-5)


@pytest.mark.parametrize("coils", [4, 8, 11])
def test_no_rotated_coil_holds_much_more_than_its_share(coils):
    maps = ring(coils)
    turned = np.tensordot(find_rotations(problem_of(maps))[0], maps, 1)
    assert (
        coils * np.max(abs(turned) ** 2, 0).mean() < 1.7 < coils * np.max(abs(maps) ** 2, 0).mean()
    )


def test_the_order_of_the_axes_does_not_matter():
    maps = sj.mri.birdcage_maps(6, (90, 71))
    plain, transposed = (find_rotations(sj.mri.sense(m, m))[0] for m in (maps, maps.swapaxes(1, 2)))
    np.testing.assert_allclose(plain, transposed, atol=1e-3)


def test_windows_that_are_zero_stay_as_they_are():
    problem = jax.jit(lambda maps: sj.mri.sense(ring(3), maps))(0 * ring(3))
    np.testing.assert_array_equal(find_rotations(problem)[0], np.eye(3))


@pytest.mark.parametrize("differing", ["masks", "weights", "neither"])
def test_only_blocks_that_share_all_else_are_rotated(differing):
    maps, data = ring(3), normal(1, (3, *SHAPE), "c8")
    masks = np.stack([np.roll(MASK, i * (differing == "masks"), 0) for i in range(3)])
    weights = np.float32([1, 4, 9] if differing == "weights" else [1, 1, 1])
    pairs = [
        (sj.mri.coil_operator(coil, mask), sj.SquaredError(b, weight))
        for coil, mask, b, weight in zip(maps, masks, data, weights, strict=True)
    ]
    problem = sj.Problem(pairs, sj.SquaredNorm(0.1))
    assert np.array_equal(find_rotations(problem)[0], np.eye(3)) == (differing != "neither")

    blocks = [coil_matrices(coil[None], mask)[0] for coil, mask in zip(maps, masks, strict=True)]
    A, W = np.vstack(blocks), np.repeat(weights, MASK.size)
    exact = np.linalg.solve(
        A.conj().T * W @ A + 0.1 * np.eye(MASK.size), A.conj().T * W @ data.ravel()
    )
    assert distance(sj.solve(problem, jax.random.key(0), 1e-4).x.ravel(), exact) < 3e-4


def test_another_data_term_is_not_rotated():
    (coils,) = problem_of(ring(3)).blocks
    assert find_rotations(sj.Problem(coils.replace(f=sj.L1(1.0)))) == (None,)
