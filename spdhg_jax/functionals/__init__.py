"""Convex functionals, for the f_i and for g."""

from spdhg_jax.functionals.base import Functional
from spdhg_jax.functionals.composites import Shifted
from spdhg_jax.functionals.constraints import Ball, Box, HalfSpaces, Simplex, Zero
from spdhg_jax.functionals.losses import Hinge, Huber, KullbackLeibler, Logistic
from spdhg_jax.functionals.low_rank import LocallyLowRank, NuclearNorm
from spdhg_jax.functionals.norms import L1, GroupL1, WaveletL1
from spdhg_jax.functionals.quadratic import Linear, SquaredError, SquaredNorm
from spdhg_jax.functionals.variation import (
    HuberTotalVariation,
    TotalGeneralizedVariation,
    TotalVariation,
)

__all__ = [
    "L1",
    "Ball",
    "Box",
    "Functional",
    "GroupL1",
    "HalfSpaces",
    "Hinge",
    "Huber",
    "HuberTotalVariation",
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
