import cvxpy as cp
import jax
import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax.mri.partial_fourier import OffPhase, is_partial
from tests.support import normal

pytestmark = pytest.mark.quick


def test_the_penalty_s_prox_and_value_equal_cvxpy_s():
    v, phase, weight = normal(0, (9,)), np.exp(1j * np.arange(9)), np.linspace(0, 2, 9)
    x = cp.Variable(9, complex=True)
    value = weight @ cp.abs(cp.imag(cp.multiply(phase.conj(), x)))
    cp.Problem(cp.Minimize(cp.sum_squares(x - v) / 2 + 0.7 * value)).solve(cp.CLARABEL)
    f = OffPhase(weight, phase)
    np.testing.assert_allclose(f.prox(v, 0.7), x.value, atol=2e-4)
    assert f(x.value) == pytest.approx(value.value, rel=1e-5)


@pytest.mark.parametrize("every", [1, 2, 4])
@pytest.mark.parametrize("shape", [(96, 80), (65, 127)])
def test_only_a_missing_side_counts_as_partial(shape, every):
    lines = sj.mri.line_mask(shape, every, 16)
    at_random = np.asarray(sj.mri.random_mask(jax.random.key(every), shape, 0.5 / every, 16))
    assert not is_partial(lines) and not is_partial(at_random)
    for axis, length in enumerate(shape):
        kept = np.indices(shape)[axis] >= length // 4
        assert is_partial(lines & kept) and is_partial(lines & np.flip(kept))
