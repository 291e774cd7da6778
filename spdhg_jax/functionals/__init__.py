"""Convex functionals, for the f_i and for g."""

from spdhg_jax.functionals.base import Functional
from spdhg_jax.functionals.constraints import Box, HalfSpaces, Zero
from spdhg_jax.functionals.generalized_variation import TotalGeneralizedVariation
from spdhg_jax.functionals.linear import Linear
from spdhg_jax.functionals.losses import Hinge, Huber, KullbackLeibler, Logistic
from spdhg_jax.functionals.low_rank import LocallyLowRank
from spdhg_jax.functionals.norms import L1, GroupL1
from spdhg_jax.functionals.nuclear_norm import NuclearNorm
from spdhg_jax.functionals.quadratic import SquaredError, SquaredNorm
from spdhg_jax.functionals.sets import Ball, Simplex
from spdhg_jax.functionals.shifted import Shifted
from spdhg_jax.functionals.total_variation import TotalVariation
from spdhg_jax.functionals.wavelet import WaveletL1

__all__ = [
    "L1",
    "Ball",
    "Box",
    "Functional",
    "GroupL1",
    "HalfSpaces",
    "Hinge",
    "Huber",
    "KullbackLeibler",
    "Linear",
    "LocallyLowRank",
    "Logistic",
    "NuclearNorm",
    "Shifted",
    "Simplex",
    "SquaredError",
    "SquaredNorm",
    "TotalGeneralizedVariation",
    "TotalVariation",
    "WaveletL1",
    "Zero",
]
