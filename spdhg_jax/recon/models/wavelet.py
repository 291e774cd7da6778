"""Sparse wavelet coefficients."""

import spdhg_jax as sj
from spdhg_jax.recon.models.base import Model

MODEL = Model(
    "wavelet",
    lambda lam, axes: sj.WaveletL1(lam, axes=axes.space),
    relative_weight=1.9,
    steepness=0.6,
)
