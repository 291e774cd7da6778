"""The coil operator A_i = S F C_i."""

import jax.numpy as jnp
from jax import Array

from spdhg_jax import _checks
from spdhg_jax._pytree import static
from spdhg_jax._vectors import abs_squared
from spdhg_jax.errors import InputError
from spdhg_jax.mri.fourier import CentredFourier
from spdhg_jax.operators import Operator


class Coil(Operator):
    """x ↦ fourier(sensitivity · x). With several sets of maps, x has one image a set."""

    sensitivity: Array
    fourier: Operator
    shape: tuple[int, ...] = static()

    def __call__(self, x: Array) -> Array:
        seen = self.sensitivity * x
        return self.fourier(seen.sum(0) if self._has_sets else seen)

    def adjoint(self, y: Array) -> Array:
        return self.sensitivity.conj() * self.fourier.adjoint(y)

    def gram_bound(self) -> Array:
        power = abs_squared(self.sensitivity)
        if self._has_sets:
            # Cauchy–Schwarz over the sets that see this pixel.
            power = jnp.where(power > 0, power.sum(0), 0)
        return power * jnp.asarray(self.fourier.gram_bound())

    @property
    def _has_sets(self) -> bool:
        return len(self.shape) > len(self.fourier.shape)


def coil_operator(sensitivity: Array, mask: Array) -> Operator:
    """S F C for one coil: an image to its centred k-space, zero where `mask` is."""
    sensitivity = _checks.finite("sensitivity", sensitivity)
    if jnp.shape(mask) != sensitivity.shape:
        raise InputError(
            f"mask has shape {jnp.shape(mask)} and sensitivity {sensitivity.shape}; they must agree"
        )
    return Coil(sensitivity, CentredFourier(mask != 0, sensitivity.shape), sensitivity.shape)
