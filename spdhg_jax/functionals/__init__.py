"""Convex functionals, for the f_i and for g."""

from spdhg_jax.functionals.base import Functional
from spdhg_jax.functionals.constraints import Box, HalfSpaces, Zero
from spdhg_jax.functionals.losses import Hinge, KullbackLeibler
from spdhg_jax.functionals.norms import L1, GroupL1
from spdhg_jax.functionals.quadratic import SquaredError, SquaredNorm
from spdhg_jax.functionals.total_variation import TotalVariation
from spdhg_jax.functionals.wavelet import WaveletL1

__all__ = [
    "L1",
    "Box",
    "Functional",
    "GroupL1",
    "HalfSpaces",
    "Hinge",
    "KullbackLeibler",
    "SquaredError",
    "SquaredNorm",
    "TotalVariation",
    "WaveletL1",
    "Zero",
]
