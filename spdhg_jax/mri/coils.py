"""The coil operator A_i = S F C_i."""

import jax.numpy as jnp
from jax import Array

from spdhg_jax import _checks
from spdhg_jax.errors import InputError
from spdhg_jax.mri.fourier import CentredFourier
from spdhg_jax.operators import Operator
from spdhg_jax.operators.windowed import Windowed


def coil_operator(sensitivity: Array, mask: Array) -> Operator:
    """S F C for one coil: an image to its centred k-space, zero where `mask` is."""
    sensitivity = _checks.finite("sensitivity", sensitivity)
    if jnp.shape(mask) != sensitivity.shape:
        raise InputError(
            f"mask has shape {jnp.shape(mask)} and sensitivity {sensitivity.shape}; they must agree"
        )
    return Windowed(sensitivity, CentredFourier(mask != 0, sensitivity.shape), sensitivity.shape)
