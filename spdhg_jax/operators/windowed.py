"""An operator that sees x through a window, as a coil does."""

import jax.numpy as jnp
from jax import Array

from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import abs_squared
from spdhg_jax.operators.base import Operator


class Windowed(Operator):
    """x ↦ transform(window · x).

    x may have one more leading axis than the transform takes, such as an image for each set of
    coil maps. The product is then summed over that axis.
    """

    window: Array
    transform: Operator
    shape: tuple[int, ...] = static()
    window_field = "window"

    def __call__(self, x: Array) -> Array:
        seen = self.window * x
        return self.transform(seen.sum(0) if self._has_sets else seen)

    def adjoint(self, y: Array) -> Array:
        return self.window.conj() * self.transform.adjoint(y)

    def gram_bound(self) -> Array:
        power = abs_squared(self.window)
        if self._has_sets:
            # Cauchy–Schwarz over the sets that see this pixel.
            power = jnp.where(power > 0, power.sum(0), 0)
        return power * jnp.asarray(self.transform.gram_bound())

    @property
    def _has_sets(self) -> bool:
        return len(self.shape) > len(self.transform.shape)
