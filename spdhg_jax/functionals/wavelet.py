"""Sparsity in an orthogonal wavelet basis."""

from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.pytree import static
from spdhg_jax._core.shapes import whole_numbers
from spdhg_jax.functionals.base import Functional, check_step
from spdhg_jax.functionals.norms import L1
from spdhg_jax.operators import Wavelet


class WaveletL1(Functional):
    """weight · ‖W x‖₁, over all coefficients of `Wavelet`. W is orthogonal: the prox is exact.

    Args:
        weight: λ ≥ 0.
        order: The number of vanishing moments, from 1 (Haar) to 10.
        levels: How many times the coarse band is split.
        axes: The axes to transform; by default all.

    Examples:
        >>> round(float(sj.WaveletL1(order=1, levels=2)(jnp.ones(4))), 3)
        2.0
    """

    weight: ArrayLike = 1.0
    order: int = static(default=2, kw_only=True)
    levels: int = static(default=3, kw_only=True)
    axes: tuple[int, ...] | None = static(default=None, kw_only=True)
    prox_is_costly = True
    weight_field = "weight"
    is_finite = is_bounded_below = True

    def __post_init__(self) -> None:
        self._set(weight=checks.nonnegative("weight (λ)", self.weight))
        self._set(axes=None if self.axes is None else whole_numbers("axes", self.axes))

    def __call__(self, x: Array) -> Array:
        return L1(self.weight)(self._transform(x)(x))

    def prox(self, v: Array, step: ArrayLike) -> Array:
        check_step(self, step)
        W = self._transform(v)
        return W.adjoint(L1(self.weight).prox(W(v), step))

    def conjugate_prox(self, v: Array, step: ArrayLike) -> Array:
        check_step(self, step)
        W = self._transform(v)
        return W.adjoint(L1(self.weight).conjugate_prox(W(v), step))

    def conjugate(self, y: Array) -> Array:
        return L1(self.weight).conjugate(self._transform(y)(y))

    def _transform(self, x: Array) -> Wavelet:
        return Wavelet(x.shape, order=self.order, levels=self.levels, axes=self.axes)
