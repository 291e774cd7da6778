"""The solver and what goes with it. Nothing here knows of MRI."""

# The package loads these as attributes of this one, as in `sj.rules`.
from spdhg_jax.solvers import adaptive, rules, sampling, theory

__all__ = ["adaptive", "rules", "sampling", "theory"]
