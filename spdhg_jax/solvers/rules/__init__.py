"""Step rules for `spdhg` and `pdhg`: each gives the first step sizes, and may change them."""

from spdhg_jax.solvers.rules.accelerated import DualAccelerated, LinearRate, PrimalAccelerated
from spdhg_jax.solvers.rules.adaptive import Adaptive
from spdhg_jax.solvers.rules.base import Rule
from spdhg_jax.solvers.rules.constant import Constant
from spdhg_jax.solvers.rules.diagonal import Diagonal

__all__ = [
    "Adaptive",
    "Constant",
    "Diagonal",
    "DualAccelerated",
    "LinearRate",
    "PrimalAccelerated",
    "Rule",
]
