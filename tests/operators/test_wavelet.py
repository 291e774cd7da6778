import jax
import numpy as np
import pytest
import pywt

import spdhg_jax as sj
from tests.support import normal


def split(x, axis, order):
    """PyWavelets' periodic step on the even part. An odd last sample joins the coarse band."""
    even, rest = np.split(x, [x.shape[axis] // 2 * 2], axis)
    low, high = pywt.dwt(even, f"db{order}", "periodization", axis)
    return np.concatenate([low, rest], axis), high


def reference(x, order, levels, axes):
    details = []
    for _ in range(levels):
        bands = [x]
        for axis in (axis for axis in axes if x.shape[axis] > 1):
            bands = [half for band in bands for half in split(band, axis, order)]
        x, *level = bands
        details += level
    return [x, *details]


@pytest.mark.parametrize(
    ("shape", "order", "levels", "axes"),
    [
        ((16, 8), 2, 2, (0, 1)),
        ((13, 6), 3, 2, (0, 1)),
        ((3, 2, 7), 1, 2, (0, 2)),
        ((2, 9), 2, 3, (0, 1)),
        ((5,), 4, 1, (0,)),
        ((33,), 10, 1, (0,)),
    ],
)
def test_equals_pywavelets_and_inverts(float64, shape, order, levels, axes):
    x, W = normal(0, shape), sj.Wavelet(shape, order=order, levels=levels, axes=axes)
    bands, back = jax.jit(lambda x: (W(x), W.adjoint(W(x))))(x)
    for ours, theirs in zip(jax.tree.leaves(bands), reference(x, order, levels, axes), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)
    np.testing.assert_allclose(back, x, atol=1e-10)
