"""The squared norm."""

import spdhg_jax as sj
from spdhg_jax.recon.models.base import Model

MODEL = Model(
    "l2", lambda lam, axes: sj.SquaredNorm(lam), relative_weight=0.13, degree=2, steepness=1.35
)
