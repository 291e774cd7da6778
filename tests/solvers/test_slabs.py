"""A large problem runs in slabs. Here they are made thin, so that small ones do too."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax._core import threads
from spdhg_jax.solvers import slabs
from spdhg_jax.solvers.slabs import Slabs
from tests.support import Rows, centred_fft, coil_matrices, distance, normal

SHAPE, KEY = (23, 12), jax.random.key(0)  # no thickness divides 23
MAPS, IMAGE = np.asarray(sj.mri.birdcage_maps(4, SHAPE)), np.asarray(sj.mri.brain(SHAPE))
LINES = np.broadcast_to(np.arange(12) % 3 != 2, SHAPE)
KSPACE = (LINES * (centred_fft(MAPS * IMAGE, 2) + 0.02 * normal(0, MAPS.shape))).astype("c8")
TV = sj.TotalVariation


@pytest.fixture(autouse=True)
def thin_slabs(monkeypatch):
    monkeypatch.setattr(slabs, "_SLAB_ENTRIES", 32)
    monkeypatch.setattr(slabs, "_FEWEST_SLABS", 5)
    monkeypatch.setattr(slabs, "_THINNEST", 4)


def is_cut(problem):
    return sj.adaptive.init(problem, KEY)[0].slabs is not None


def minimiser(problem):
    """With every term of g as a block, and PDHG on the whole of x."""
    return sj.pdhg(sj.dualize(problem), 6000, gamma=3.0).x


def assert_reaches_the_minimiser(problem, tol=1e-3):
    assert is_cut(problem)
    solution = sj.solve(problem, KEY, tol)
    assert solution.converged and distance(solution.x, minimiser(problem)) < 3 * tol


@pytest.mark.parametrize("lam", [1e-3, 1e-2, 0.1, 1.0])
def test_a_stop_is_within_three_tolerances_at_any_weight(lam):
    assert_reaches_the_minimiser(sj.mri.sense(KSPACE, MAPS, TV(lam)))


@pytest.mark.parametrize(
    "g",
    [
        TV(0.1, boundary="neumann"),
        sj.Shifted(TV(0.1, isotropic=False), 0.8 * IMAGE),
        TV(0.1, isotropic=False) + sj.L1(0.05),
        TV(np.linspace(0.01, 0.3, 23, dtype="f4")[:, None]) + TV(0.02, axes=1),
        sj.L1(np.linspace(0.01, 0.3, 23, dtype="f4")[:, None]) + sj.SquaredNorm(0.1),
    ],
)
@pytest.mark.slow_for("g1", "g3")
def test_the_faces_leave_the_minimiser_as_it_is(g):
    assert_reaches_the_minimiser(sj.mri.sense(KSPACE, MAPS, g))


def test_every_place_is_in_one_slab_and_no_face_stays():
    for length, thickness in itertools.product(range(8, 40), range(3, 8)):
        cut = Slabs((-1,), length, thickness)
        even, odd = (np.asarray(cut.positions(np.arange(cut.count)[:, None], e)) for e in (0, 1))
        for places in (even, odd):
            assert sorted(places[places < length]) == list(range(length))
        assert not set(even[:, 0]) & set(odd[:, 0])


def test_the_difference_that_wraps_around_counts_when_half_a_slab_is_left_over():
    maps = np.asarray(sj.mri.birdcage_maps(4, (22, 12)))
    kspace = centred_fft(maps * np.linspace(0, 1, 22)[:, None], 2).astype("c8")
    assert_reaches_the_minimiser(sj.mri.sense(kspace, maps, TV(0.1)))


def test_a_users_functional_is_not_cut():
    class Faded(sj.Functional):
        separable = True

        def prox(self, v, step):
            return v / (1 + step * jnp.arange(len(v))[:, None])

    for g in (Faded(), TV(0.1) + 2 * Faded()):
        assert Slabs.of(sj.mri.sense(KSPACE, MAPS, g)) is None


@pytest.mark.slow
def test_a_basis_on_the_grid_is_cut_along_the_readout():
    basis, frames = np.float32([[1, 1], [1, 0], [1, -1]]), np.stack([KSPACE, KSPACE, 2 * KSPACE])
    problem = sj.mri.sense(frames, MAPS, TV(0.05, axes=(1, 2)), basis=basis)
    assert_reaches_the_minimiser(problem)


def test_several_stacks_and_a_real_x_are_cut():
    (coils,) = sj.mri.sense(KSPACE, MAPS).blocks
    (more,) = sj.mri.sense(centred_fft(MAPS * IMAGE, 2)[:2].astype("c8"), MAPS[:2]).blocks
    g = TV(0.05) + sj.Box(0.0)
    assert_reaches_the_minimiser(sj.Problem([coils, more], g, dtype="float32"))


def test_a_ridge_has_its_closed_form_and_that_gradient():
    A = np.vstack(coil_matrices(MAPS, LINES))

    def ridge(lam):
        return np.linalg.solve(
            A.conj().T @ A + lam * np.eye(LINES.size), A.conj().T @ KSPACE.ravel()
        )

    def energy(lam):
        x = sj.solve(sj.mri.sense(KSPACE, MAPS, sj.SquaredNorm(lam)), KEY, 1e-4).x
        return jnp.sum(jnp.abs(x) ** 2), x

    slope, x = jax.jit(jax.grad(energy, has_aux=True))(0.05)
    above, below = (np.sum(abs(ridge(0.05 + step)) ** 2) for step in (1e-5, -1e-5))
    assert distance(x.ravel(), ridge(0.05)) < 3e-4
    assert float(slope) == pytest.approx((above - below) / 2e-5, rel=3e-3)


@pytest.mark.slow
def test_the_gradient_through_the_faces_is_that_of_finite_differences():
    def energy(lam):
        x = sj.solve(sj.mri.sense(KSPACE, MAPS, TV(lam)), KEY, 2e-5).x
        return jnp.sum(jnp.abs(x - IMAGE) ** 2)

    expected = (energy(0.102) - energy(0.098)) / 0.004
    assert float(jax.grad(energy)(0.1)) == pytest.approx(float(expected), rel=0.03)


@pytest.mark.slow
def test_frames_with_two_sets_of_maps_are_cut_along_the_readout():
    masks = np.random.default_rng(0).random((3, 1, 1, 12)) < 0.7
    frames = masks * centred_fft(MAPS * IMAGE * np.arange(1, 4)[:, None, None, None] / 3, 2)
    maps = np.stack([MAPS, 0.5 * np.roll(MAPS, 1, 0) * (np.arange(12) < 3)])
    g = TV(0.03, axes=-3) + TV(0.02, axes=(-2, -1)) + sj.SquaredNorm(0.02)
    assert_reaches_the_minimiser(sj.mri.sense(frames.astype("c8"), maps, g, frames=True))


@pytest.mark.slow
def test_a_stack_of_stars_is_cut_between_its_planes():
    shape, spokes = (9, 8, 8), np.exp(1j * np.pi * np.arange(8) / 8)[:, None] * np.arange(-3.5, 4)
    points = np.array([[(z, k.real, k.imag) for k in spokes.ravel()] for z in range(-4, 5)], "f4")
    maps, g = sj.mri.birdcage_maps(4, shape), TV(0.3) + sj.SquaredNorm(0.05)
    assert_reaches_the_minimiser(
        sj.mri.sense(normal(0, (4, 9, 64), "c8"), maps, g, trajectory=points)
    )


def test_a_users_operator_is_cut_if_it_says_how():
    A, b = normal(0, (4, 23, 5, 12), "f4"), normal(1, (4, 23, 5), "f4")
    assert_reaches_the_minimiser(sj.Problem(sj.Blocks(Rows(A), sj.Huber(b, 1.0)), TV(0.3)))

    class Reversed(Rows):
        def __call__(self, x):
            return super().__call__(x[::-1])

    assert Slabs.of(sj.Problem(sj.Blocks(Reversed(A), sj.Huber(b, 1.0)))) is None


@pytest.mark.parametrize("g", [sj.WaveletL1(0.1), sj.TotalGeneralizedVariation(0.1), sj.Ball(1.0)])
def test_a_g_that_joins_distant_places_is_not_cut(g):
    assert Slabs.of(sj.mri.sense(KSPACE, MAPS, g)) is None


def test_the_image_is_the_same_on_any_cores_resumed_and_under_jit(monkeypatch):
    problem = sj.mri.sense(KSPACE, MAPS, TV(0.01))
    whole = sj.solve(problem, KEY, 0.0, 9).x
    for cores in (1, 5):
        monkeypatch.setattr(threads, "usable_cores", lambda cores=cores: cores)
        state = sj.solve(problem, KEY, 0.0, 3).state
        np.testing.assert_array_equal(sj.solve(problem, KEY, 0.0, 9, state=state).x, whole)
    assert distance(jax.jit(lambda p: sj.solve(p, KEY, 0.0, 9).x)(problem), whole) < 1e-5


def test_the_threads_keep_double_precision(float64):
    problem = sj.mri.sense(KSPACE.astype("c16"), MAPS, sj.SquaredNorm(0.3))
    solution = sj.solve(problem, KEY, 1e-10)
    assert solution.converged and distance(solution.x, minimiser(problem)) < 1e-9
