"""Norms that promote sparsity."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import Vector, abs_squared, add, safe_sqrt, scale, whole_numbers
from spdhg_jax.errors import InputError
from spdhg_jax.functionals import inner_solver
from spdhg_jax.functionals.base import Functional, check_step, indicator
from spdhg_jax.functionals.inner_solver import Terms
from spdhg_jax.operators.wavelet import UndecimatedWavelet, Wavelet


class L1(Functional):
    """Σ weight · |x|, with the modulus of complex entries.

    Args:
        weight: λ ≥ 0: one number, or an array that broadcasts against x.

    Examples:
        >>> sj.L1(1.0).prox(jnp.array([3.0, 0.5]), 1.0).round(3).tolist()
        [2.0, 0.0]
    """

    weight: ArrayLike = 1.0
    separable = True
    weight_field = "weight"
    is_finite = is_bounded_below = True

    def __post_init__(self) -> None:
        self._set(weight=checks.nonnegative("weight (λ)", self.weight))

    def __call__(self, x: Vector) -> Array:
        return jnp.sum(self.weight * safe_sqrt(abs_squared(x)))

    def prox(self, v: Vector, step: ArrayLike) -> Vector:
        return scale(1 - into_ball(abs_squared(v), step * self.weight), v)

    def conjugate_prox(self, v: Vector, step: ArrayLike) -> Vector:
        return scale(into_ball(abs_squared(v), self.weight), v)

    def conjugate(self, y: Vector) -> Array:
        return indicator(jnp.abs(y) - self.weight, self.weight)


class GroupL1(Functional):
    """Σ weight · ‖group‖₂.

    A group runs along `axis` of an array, or across a tuple of arrays such as a gradient.

    Args:
        weight: λ ≥ 0: one number, or one for each group, shaped like x without `axis`.
        axis: The axis along which the groups of an array run.

    Examples:
        >>> float(sj.GroupL1(2.0)(jnp.array([[3.0], [4.0]])))
        10.0
    """

    weight: ArrayLike = 1.0
    axis: int = static(default=0)
    weight_field = "weight"
    is_finite = is_bounded_below = True

    def __post_init__(self) -> None:
        self._set(weight=checks.nonnegative("weight (λ)", self.weight))

    def __call__(self, x: Vector) -> Array:
        return jnp.sum(self._weights(x) * safe_sqrt(self._squares(x)))

    def prox(self, v: Vector, step: ArrayLike) -> Vector:
        squares = self._squares(v)
        if jnp.broadcast_shapes(squares.shape, jnp.shape(step)) != squares.shape:
            check_step(self, step)  # a step for each group is right
        return scale(1 - into_ball(squares, step * self._weights(v)), v)

    def conjugate_prox(self, v: Vector, step: ArrayLike) -> Vector:
        return scale(into_ball(self._squares(v), self._weights(v)), v)

    def conjugate(self, y: Vector) -> Array:
        return indicator(jnp.sqrt(self._squares(y)) - self._weights(y), self._weights(y))

    def _weights(self, x: Vector) -> ArrayLike:
        """Laid out as `_squares` is."""
        shape = jnp.shape(self.weight)
        if isinstance(x, tuple | list):
            groups = x[0].shape
        else:
            axis = self.axis % x.ndim
            groups = (*x.shape[:axis], 1, *x.shape[axis + 1 :])
            if 0 < len(shape) < x.ndim:
                shape = (1,) * (x.ndim - 1 - len(shape)) + shape
                shape = (*shape[:axis], 1, *shape[axis:])
        lengths = zip(shape[::-1], groups[::-1], strict=False)
        if len(shape) > len(groups) or any(n not in (1, full) for n, full in lengths):
            raise InputError(
                f"weight has shape {jnp.shape(self.weight)}, and does not fit the groups, of shape "
                f"{groups}; give one number, or one for each group"
            )
        return jnp.reshape(self.weight, shape) if shape else self.weight

    def _squares(self, x: Vector) -> Array:
        if isinstance(x, tuple | list):
            return add(*map(abs_squared, x))
        return jnp.sum(abs_squared(x), self.axis, keepdims=True)


def into_ball(square: Array, radius: ArrayLike) -> Array:
    """The factor that projects a vector of this squared length onto a ball about 0."""
    limit = jnp.square(radius)
    # Inside the ball, any positive stand-in below the limit gives 1, and keeps gradients finite at
    # 0, where a norm has no derivative. With no `where` after the root, XLA reads `square` once.
    stand_in = lax.stop_gradient(jnp.where(limit > 0, jnp.minimum(limit / 4, 1), 1))
    return jnp.minimum(radius * lax.rsqrt(jnp.where(square > limit, square, stand_in)), 1)


class WaveletL1(Functional):
    """weight · ‖W x‖₁, over all coefficients of `Wavelet`. W is orthogonal: the prox is exact.

    Args:
        weight: λ ≥ 0.
        order: The number of vanishing moments, from 1 (Haar) to 10.
        levels: How many times the coarse band is split.
        axes: The axes to transform; by default all.
        shift_invariant: Take the mean of that norm over all cyclic shifts of x, by the undecimated
            transform. It leaves no blocks or streaks in an image, and its prox is an inner solver.

    Examples:
        >>> round(float(sj.WaveletL1(order=1, levels=2)(jnp.ones(4))), 3)
        2.0
    """

    weight: ArrayLike = 1.0
    order: int = static(default=2, kw_only=True)
    levels: int = static(default=3, kw_only=True)
    axes: tuple[int, ...] | None = static(default=None, kw_only=True)
    shift_invariant: bool = static(default=False, kw_only=True)
    prox_is_costly = True
    weight_field = "weight"
    is_finite = is_bounded_below = True

    def __post_init__(self) -> None:
        self._set(weight=checks.nonnegative("weight (λ)", self.weight))
        self._set(axes=None if self.axes is None else whole_numbers("axes", self.axes))

    def __call__(self, x: Array) -> Array:
        if self.shift_invariant:
            return super().__call__(x)
        return L1(self.weight)(self._transform(x)(x))

    def linear_terms(self, shape: tuple[int, ...]) -> Terms | None:
        if not self.shift_invariant:
            return None
        W = UndecimatedWavelet(shape, order=self.order, levels=self.levels, axes=self.axes)
        by_band = np.array(W.band_weights(), np.float32).reshape(-1, *[1] * len(shape))
        return ((W, L1(self.weight * by_band)),)

    def prox(self, v: Array, step: ArrayLike) -> Array:
        check_step(self, step)
        if terms := self.linear_terms(v.shape):
            return inner_solver.solve(terms, v, step)
        W = self._transform(v)
        return W.adjoint(L1(self.weight).prox(W(v), step))

    def conjugate_prox(self, v: Array, step: ArrayLike) -> Array:
        check_step(self, step)
        if self.shift_invariant:
            return super().conjugate_prox(v, step)
        W = self._transform(v)
        return W.adjoint(L1(self.weight).conjugate_prox(W(v), step))

    def conjugate(self, y: Array) -> Array:
        if self.shift_invariant:
            return super().conjugate(y)
        return L1(self.weight).conjugate(self._transform(y)(y))

    def _transform(self, x: Array) -> Wavelet:
        return Wavelet(x.shape, order=self.order, levels=self.levels, axes=self.axes)
