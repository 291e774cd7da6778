"""Step rules for `spdhg` and `pdhg`: each gives the first step sizes, and may change them."""

from spdhg_jax.solvers.rules.adaptive import Adaptive
from spdhg_jax.solvers.rules.base import Rule
from spdhg_jax.solvers.rules.constant import Constant
from spdhg_jax.solvers.rules.diagonal import Diagonal
from spdhg_jax.solvers.rules.dual_accelerated import DualAccelerated
from spdhg_jax.solvers.rules.linear_rate import LinearRate
from spdhg_jax.solvers.rules.primal_accelerated import PrimalAccelerated

__all__ = [
    "Adaptive",
    "Constant",
    "Diagonal",
    "DualAccelerated",
    "LinearRate",
    "PrimalAccelerated",
    "Rule",
]
