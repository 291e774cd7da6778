import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import odl
import pytest

import spdhg_jax as sj
from tests.support import coil_matrices, difference_matrices, least_squares, normal, scan

pytestmark = pytest.mark.quick

# Read from its file, because its package imports scikit-image, which ODL does not install.
ODL_SOLVER = "contrib/solvers/spdhg/stochastic_primal_dual_hybrid_gradient.py"
odl_spdhg = runpy.run_path(Path(odl.__file__).parent / ODL_SOLVER)["spdhg"]

# Two stacks: three blocks of four rows, then one of two.
MATRICES = [normal(i, (rows, 5), float) for i, rows in enumerate([4, 4, 4, 2])]
DATA = [normal(9 + i, (len(A),), float) for i, A in enumerate(MATRICES)]


@jax.jit
def iterates(problem, steps, selections):
    def body(state, selection):
        state = sj.step(problem, steps, state, selection)
        return state, state

    length = 30 if selections is None else None
    return jax.lax.scan(body, sj.init(problem), selections, length)[1]


def odl_iterates(matrices, fs, g, steps, selections):
    """x after each step of ODL's SPDHG. `fs` and `g` make functionals from a space."""
    blocks = [odl.MatrixOperator(matrix) for matrix in matrices]
    A, path = odl.BroadcastOperator(*blocks), []
    odl_spdhg(
        A.domain.zero(),
        [f(block.range) for f, block in zip(fs, blocks, strict=True)],
        g(A.domain),
        A,
        float(steps.tau),
        steps.sigma.tolist(),
        len(selections),
        prob=steps.probabilities.tolist(),
        fun_select=lambda k: [int(i) for i in np.ravel(selections[k]) if i >= 0],
        callback=lambda iterate: path.append(np.array(iterate[0].data)),
    )
    return np.array(path)


def squared_error(b):
    return lambda space: odl.functionals.L2NormSquared(space).translated(space.element(b))


def l1(weight):
    return lambda space: weight * odl.functionals.L1Norm(space)


def as_real(matrix):
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def random_selections(kind):
    rng = np.random.default_rng(0)
    if kind == "one":
        return rng.integers(4, size=30)
    return None if kind == "all" else np.array([rng.permutation(5)[:3] - 1 for _ in range(30)])


@pytest.mark.parametrize("kind", ["one", "several", "all"])
def test_iterates_equal_odl_and_z_is_the_adjoint_of_y(float64, kind):
    p = np.ones(4) if kind == "all" else np.array([0.1, 0.2, 0.3, 0.4])
    steps = sj.Steps(np.float64(0.02), np.array([0.1, 0.2, 0.15, 0.3]), p)
    selections = random_selections(kind)
    ours = jax.device_get(iterates(least_squares(MATRICES, DATA, sj.L1(0.3)), steps, selections))

    listed = [range(4)] * 30 if selections is None else selections
    theirs = odl_iterates(MATRICES, map(squared_error, DATA), l1(0.3), steps, listed)
    assert np.abs(theirs).max() > 0.05
    np.testing.assert_allclose(ours.x, theirs, rtol=0, atol=1e-10)
    y = np.hstack([stack.reshape(30, -1) for stack in ours.y])
    np.testing.assert_allclose(ours.z, y @ np.vstack(MATRICES), rtol=0, atol=1e-12)


def test_mri_iterates_equal_odl(float64):
    kspace, maps, mask = scan()
    problem = sj.mri.sense(kspace, maps, sj.SquaredNorm(0.1))
    steps, selections = sj.step_sizes(problem), np.random.default_rng(0).integers(3, size=30)
    ours = np.asarray(iterates(problem, steps, selections).x).reshape(30, -1)

    theirs = odl_iterates(
        [as_real(A) for A in coil_matrices(maps, mask)],
        [squared_error(np.hstack([b.real.ravel(), b.imag.ravel()])) for b in kspace],
        lambda space: 0.1 * odl.functionals.L2NormSquared(space),
        steps,
        selections,
    )
    np.testing.assert_allclose(np.hstack([ours.real, ours.imag]), theirs, rtol=0, atol=1e-10)


def test_a_gradient_block_beside_matrices_equals_odl(float64):
    tv = sj.TotalVariation(0.3, isotropic=False)
    problem = sj.dualize(least_squares(MATRICES[:3], DATA[:3], tv))
    steps, selections = sj.step_sizes(problem), random_selections("one")
    matrices, fs = (
        MATRICES[:3] + difference_matrices((5,)),
        [*map(squared_error, DATA[:3]), l1(0.3)],
    )
    theirs = odl_iterates(matrices, fs, odl.functionals.ZeroFunctional, steps, selections)
    np.testing.assert_allclose(iterates(problem, steps, selections).x, theirs, rtol=0, atol=1e-10)


def test_selecting_every_block_is_pdhg(float64):
    problem = least_squares(MATRICES, DATA, sj.SquaredNorm(0.1))
    steps = sj.step_sizes(problem, 2.0, "full")
    A, b, tau, sigma = np.vstack(MATRICES), np.hstack(DATA), steps.tau.item(), steps.sigma[0].item()
    x, y, y_before = np.zeros(5), np.zeros(14), np.zeros(14)
    for _ in range(30):
        x = (x - tau * A.T @ (2 * y - y_before)) / (1 + 0.2 * tau)
        y_before, y = y, (y + sigma * (A @ x - b)) / (1 + sigma / 2)

    listed = iterates(problem, steps, np.tile([2, 0, 3, 1], (30, 1))).x[-1]
    np.testing.assert_allclose(listed, x, rtol=0, atol=1e-12)
    np.testing.assert_allclose(sj.pdhg(problem, 30, 2.0).x, x, rtol=0, atol=1e-12)


@pytest.mark.parametrize("selection", [3, -1, 0.5, [0, 0], [0, -2], [[0, 1]]])
def test_a_selection_that_names_no_block_is_refused(selection):
    problem = least_squares(MATRICES[:3], DATA[:3])
    steps = sj.Steps(0.1, jnp.ones(3), jnp.ones(3))
    with pytest.raises(sj.InputError, match="selection"):
        sj.step(problem, steps, sj.init(problem), selection)
