"""Plain least squares."""

import spdhg_jax as sj
from spdhg_jax.recon.models.base import Model

MODEL = Model("none", lambda lam, axes: sj.Zero(), relative_weight=0.0)
