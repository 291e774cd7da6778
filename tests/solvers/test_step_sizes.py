import jax
import numpy as np
import pytest

import spdhg_jax as sj
from tests.support import coil_matrices, distance, scan

pytestmark = pytest.mark.quick

KSPACE, MAPS, MASK = scan(dtype=np.complex64)
MATRICES = coil_matrices(MAPS, MASK)
TRUE = np.array([np.linalg.norm(A, 2) for A in MATRICES])
KEY = jax.random.key(0)


def problem_of(kspace=KSPACE, maps=MAPS):
    return sj.mri.sense(kspace, maps, sj.TotalVariation(0.1))


def test_the_rule_is_the_papers_and_applies_gamma_once():
    problem, norms = problem_of(), np.array([1.0, 2.0, 4.0])
    for gamma in (0.1, 5, 0.1):
        steps = sj.step_sizes(problem, gamma, norms=norms)
        np.testing.assert_allclose(steps.sigma, gamma / 3 / norms, rtol=1e-6)
        np.testing.assert_allclose(steps.tau, 0.99 / (gamma * 4), rtol=1e-6)


@pytest.mark.parametrize(
    ("sampling", "true"), [("uniform", TRUE), ("full", np.linalg.norm(np.vstack(MATRICES), 2))]
)
def test_norms_are_never_low_and_tight_on_request(sampling, true):
    loose, tight = (np.asarray(sj.operator_norms(problem_of(), sampling, tight=t)) for t in (0, 1))
    assert np.all((true <= tight) & (tight <= loose) & (tight <= 1.0101 * true))


def test_a_dead_coil_gets_finite_steps():
    alive = np.float32([1, 0, 1])[:, None, None]
    steps = sj.step_sizes(problem_of(alive * KSPACE, alive * MAPS), sampling="importance")
    assert all(np.all((leaf > 0) & np.isfinite(leaf)) for leaf in jax.tree.leaves(steps))


def test_own_steps_are_used_as_given():
    problem = problem_of()
    steps = sj.step_sizes(problem, 3.0)
    own = sj.spdhg(problem, KEY, 4, tau=steps.tau, sigma=steps.sigma)
    assert distance(own.x, sj.spdhg(problem, KEY, 4, 3.0).x) == 0


def test_own_steps_are_judged_by_the_true_norms():
    limit = 1 / (3 * 0.5 * TRUE**2)
    assert sj.spdhg(problem_of(), KEY, 4, tau=0.5, sigma=0.999 * limit).epochs == 4
    with pytest.raises(sj.InputError, match=rf"block 1: 0.5 × .* × {TRUE[1]:.4g}² = 0.3367"):
        sj.spdhg(problem_of(), KEY, 4, tau=0.5, sigma=[0.9, 1.01, 0.9] * limit)
