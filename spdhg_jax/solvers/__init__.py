"""The solver and what goes with it. Nothing here knows of MRI."""

# The package loads `sj.rules`, `sj.sampling` and `sj.theory` as attributes of this one.
from spdhg_jax.solvers import rules, sampling, theory

__all__ = ["rules", "sampling", "theory"]
