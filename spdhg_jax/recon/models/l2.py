"""The squared norm."""

import spdhg_jax as sj
from spdhg_jax.recon.models.base import Model

MODEL = Model("l2", lambda lam, axes: sj.SquaredNorm(lam), default_lam=0.01, degree=2)
