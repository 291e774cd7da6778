"""Where `solve` starts, and that mixing in place never reaches an array of the user's."""

import jax
import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax.problem import mixing
from tests.support import centred_fft, coil_matrices, distance, normal

SHAPE, KEY = (12, 10), jax.random.key(0)
MAPS = (np.asarray(sj.mri.birdcage_maps(4, SHAPE)) * np.linspace(0.5, 1, 10)).astype("c8")
MASK = np.random.default_rng(0).random(SHAPE) < 0.5
KSPACE = (MASK * centred_fft(MAPS * normal(0, SHAPE), 2)).astype("c8")


def start_of(problem, **options):
    return sj.solve(problem, KEY, max_epochs=0, **options).x


def test_coils_start_from_the_zero_filled_image_unless_x0_is_given():
    combined = np.vstack(coil_matrices(MAPS, MASK)).conj().T @ KSPACE.ravel()
    expected = combined.reshape(SHAPE) / np.sum(abs(MAPS) ** 2, 0)
    problem = sj.mri.sense(KSPACE, MAPS, sj.SquaredNorm(0.1))
    assert distance(start_of(problem), expected) < 1e-5
    assert not start_of(problem, x0=np.zeros(SHAPE, "c8")).any()


def test_data_of_no_weight_do_not_reach_the_result():
    is_measured = np.arange(6) < 4
    data, weight = np.where(is_measured, 2, 1e6) * np.ones((3, 1), "f4"), np.float32([is_measured])
    blocks = sj.Blocks(sj.Diagonal(np.ones((3, 6), "f4")), sj.SquaredError(data, weight))
    np.testing.assert_allclose(sj.solve(sj.Problem(blocks), KEY).x, 2 * is_measured, atol=5e-3)


def test_data_that_broadcast_give_their_least_squares_fit():
    windows = 2 + normal(0, (3, 6), "f4") / 4
    problem = sj.Problem(sj.Blocks(sj.Diagonal(windows), sj.SquaredError(1.0)))
    expected = windows.sum(0) / np.sum(windows**2, 0)
    assert distance(start_of(problem), expected) < 1e-5
    assert distance(sj.solve(problem, KEY).x, expected) < 3e-3


def test_a_stack_too_large_to_copy_is_mixed_a_place_at_a_time(monkeypatch):
    monkeypatch.setattr(mixing, "_MOST_AT_ONCE", 0)
    unitary, rows = normal(0, (3, 3), "c8"), normal(1, (3, 2, 5, 4), "f4")
    (mixed,) = mixing._rotated(unitary, (rows,), None)
    assert distance(mixed, np.tensordot(unitary, rows, 1)) < 1e-6


@pytest.mark.parametrize("offset", [0, 8])
def test_a_reconstruction_leaves_given_maps_as_they_were(offset):
    """JAX shares the memory of an array that is aligned to 64 bytes."""
    room = np.zeros(MAPS.nbytes + 128, np.uint8)
    maps = room[-room.ctypes.data % 64 + offset :][: MAPS.nbytes].view("c8").reshape(MAPS.shape)
    maps[:] = MAPS
    scan = sj.io.as_scan(np.stack([KSPACE, KSPACE]), axes="slice,coil,y,x", maps=maps)
    first, second = sj.reconstruct(scan, reg="l2", lam=0.1).image
    np.testing.assert_array_equal(maps, MAPS)
    np.testing.assert_array_equal(first, second)
