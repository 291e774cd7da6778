"""Parallel MRI: the problem, coil maps and simulation."""

from spdhg_jax.mri.calibration.espirit import espirit
from spdhg_jax.mri.inspection.noise import estimate_noise
from spdhg_jax.mri.sense import coil_operator, sense
from spdhg_jax.mri.simulation import birdcage_maps, brain, line_mask, random_mask, simulate

__all__ = [
    "birdcage_maps",
    "brain",
    "coil_operator",
    "espirit",
    "estimate_noise",
    "line_mask",
    "random_mask",
    "sense",
    "simulate",
]
