"""Total variation."""

import spdhg_jax as sj
from spdhg_jax.recon.models.base import Model

MODEL = Model("tv", lambda lam, axes: sj.TotalVariation(lam, axes=axes.space), relative_weight=1.05)
