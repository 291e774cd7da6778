"""The coil operator A_i = S F C_i."""

import jax.numpy as jnp

from spdhg_jax._core import checks
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.vectors import AnyArray
from spdhg_jax.errors import InputError
from spdhg_jax.mri.fourier import CentredFourier
from spdhg_jax.operators import Operator
from spdhg_jax.operators.windowed import Windowed


@standard_numerics
def coil_operator(coil_map: AnyArray, mask: AnyArray) -> Operator:
    """S F C for one coil: an image to its centred k-space, zero where `mask` is.

    Args:
        coil_map: The coil's sensitivity, shaped like the image.
        mask: Where k-space was sampled, of the same shape.

    Examples:
        >>> A = sj.mri.coil_operator(jnp.ones((2, 2)), jnp.ones((2, 2)))
        >>> abs(A(jnp.ones((2, 2)))).tolist()
        [[0.0, 0.0], [0.0, 2.0]]
    """
    coil_map = checks.finite("coil_map", coil_map)
    if jnp.shape(mask) != coil_map.shape:
        raise InputError(
            f"mask has shape {jnp.shape(mask)} and coil_map {coil_map.shape}; they must agree"
        )
    return Windowed(coil_map, CentredFourier(jnp.not_equal(mask, 0), coil_map.shape))
