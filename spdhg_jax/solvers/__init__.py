"""The solver and what goes with it. Nothing here knows of MRI."""

# The package loads `sj.sampling` and `sj.theory` as attributes of this one.
from spdhg_jax.solvers import sampling, theory

__all__ = ["sampling", "theory"]
