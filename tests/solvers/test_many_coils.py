"""A large coil array is gathered into a few blocks, and the faint rest are seldom drawn."""

import operator
import re
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spdhg_jax as sj
from experiments.scans import loop_maps
from spdhg_jax.problem.mixing import find_mixing
from spdhg_jax.solvers.sampling import Spaced
from spdhg_jax.solvers.step import run_epoch
from tests.support import centred_fft, coil_matrices, distance, for_cuda, normal

pytestmark = pytest.mark.accelerator

SHAPE, KEY = (14, 18), jax.random.key(0)
MAPS = loop_maps(24, SHAPE)
LINES = np.broadcast_to(np.arange(SHAPE[1]) % 3 == 0, SHAPE)
POINTS = np.random.default_rng(0).random(SHAPE) < 0.4


def kspace_of(mask, maps=MAPS):
    clean = centred_fft(maps * normal(0, SHAPE), 2)
    return (mask * (clean + 0.1 * normal(1, clean.shape))).astype("c8")


def ridge(mask, lam, maps=MAPS):
    A = np.vstack(coil_matrices(maps, mask))
    normal_matrix = A.conj().T @ A + lam * np.eye(mask.size)
    return np.linalg.solve(normal_matrix, A.conj().T @ kspace_of(mask, maps).ravel()).reshape(SHAPE)


@pytest.mark.parametrize(
    ("mask", "maps"), [(LINES, MAPS), (POINTS, MAPS), (LINES, normal(2, MAPS.shape, "c8") / 7)]
)
def test_the_minimiser_is_that_of_all_the_coils(mask, maps):
    problem = sj.mri.sense(kspace_of(mask, maps), maps, sj.SquaredNorm(0.02))
    assert find_mixing(problem).is_concentrated
    assert distance(sj.solve(problem, KEY, 1e-4).x, ridge(mask, 0.02, maps)) < 3e-4


def test_the_gradient_is_that_of_the_closed_form():
    def energy(lam):
        problem = sj.mri.sense(kspace_of(LINES), MAPS, sj.SquaredNorm(lam))
        return jnp.sum(jnp.abs(sj.solve(problem, KEY, 1e-4).x) ** 2)

    above, below = (np.sum(abs(ridge(LINES, 0.05 + step)) ** 2) for step in (1e-5, -1e-5))
    assert jax.jit(jax.grad(energy))(0.05) == pytest.approx((above - below) / 2e-5, rel=3e-3)


def test_under_vmap_each_row_takes_its_own_steps_and_no_turn_copies_y():
    arrays = [MAPS, normal(2, MAPS.shape, "c8") / 7]  # of the second, no coil is faint
    kspace, maps = np.stack([kspace_of(LINES, maps) for maps in arrays]), np.stack(arrays)

    def start(kspace, maps):
        solver, now = sj.adaptive.init(
            sj.mri.sense(kspace, maps, sj.TotalVariation(0.1), LINES), KEY
        )
        return solver.sampling, *solver.at(now)

    def epoch(sampling, problem, steps, state):
        return run_epoch(
            partial(sj.step, problem, steps), sampling, steps.probabilities, KEY, state
        )

    rows = [start(*row) for row in zip(kspace, maps, strict=True)]
    counts = [np.sum(row[0].draw(KEY, 0, row[2].probabilities) >= 0) for row in rows]
    assert counts[0] < counts[1]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *rows)
    together = jax.jit(jax.vmap(epoch))(*stacked)
    for i, row in enumerate(rows):
        found = jax.tree.map(operator.itemgetter(i), together)
        chex.assert_trees_all_close(found, jax.jit(epoch)(*row), atol=1e-5)
    text = for_cuda(jax.vmap(epoch), *stacked)
    assert not re.search(r"select .*tensor<2x24x14x18xcomplex", text)


def test_each_block_is_drawn_as_often_as_its_probability_says():
    sampling = Spaced(jnp.asarray(True), 2)
    probabilities = sampling.probabilities(jnp.array([1.0, 1.0, 0.5, 0.3, 1e-6]))
    draws = jax.vmap(lambda epoch: sampling.draw(KEY, epoch, probabilities))(jnp.arange(1, 2001))
    counts = np.bincount(draws[draws >= 0])
    assert counts[0] == 2000 and 0 < counts[-1] < 400
    np.testing.assert_allclose(counts / counts.sum(), probabilities, rtol=0.02)


def test_a_resumed_run_is_the_unbroken_one(spdhg):
    np.savez("many.npz", k=kspace_of(LINES), m=MAPS)
    line = "recon many.npz:k x.npy --axes coil,y,x --maps many.npz:m --lam 0.01 --tol 0"
    spdhg(f"{line} --epochs 12")
    whole = np.load("x.npy")
    spdhg(f"{line} --epochs 5 --checkpoint c.npz")
    assert np.load("c.npz")["slice/state/preprocessing.mixing.is_concentrated"]
    assert "resumed at 5" in spdhg(f"{line} --epochs 12 --checkpoint c.npz")[1]
    assert distance(np.load("x.npy"), whole) < 1e-5


@pytest.mark.parametrize(("size", "steps"), [(1, 1), (3, 3), (12, 4)])
def test_an_inner_solver_takes_a_step_for_each_block_of_a_minibatch(size, steps):
    problem = sj.mri.sense(kspace_of(POINTS), MAPS, sj.TotalVariation(0.1))
    assert (
        sj.adaptive.init(problem, KEY, sampling=sj.sampling.Subsets(size))[
            0
        ].problem.prox_method.steps
        == steps
    )
