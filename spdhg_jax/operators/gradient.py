"""Finite differences."""

import math

import jax.numpy as jnp
from jax import Array, lax

from spdhg_jax._core import checks
from spdhg_jax._core.indexing import along, follow_on, resized
from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import add, checked_shape, chosen_axes, ratio, scale
from spdhg_jax.operators.base import Operator

BOUNDARIES = ("periodic", "neumann")


class Gradient(Operator):
    """Backward differences x − roll(x, 1, axis), along `axes` or along all.

    With `boundary="neumann"` the difference that wraps around is 0. The result is a tuple with
    one array an axis, for which XLA makes much faster code than for one stacked array.

    Args:
        shape: The shape of x.
        axes: The axes to take differences along; by default all.
        boundary: "periodic" or "neumann".

    Examples:
        >>> sj.Gradient((3,))(jnp.array([1.0, 2.0, 4.0]))[0].tolist()
        [-3.0, 1.0, 2.0]
    """

    shape: tuple[int, ...] = static()
    axes: tuple[int, ...] | None = static(default=None, kw_only=True)
    boundary: str = static(default="periodic", kw_only=True)
    is_local = True

    def __post_init__(self) -> None:
        checks.one_of("boundary", self.boundary, BOUNDARIES)
        shape = checked_shape(self.shape)
        self._set(shape=shape, axes=chosen_axes(self.axes, shape))

    def __call__(self, x: Array) -> tuple[Array, ...]:
        return tuple(self._trim(x - jnp.roll(x, 1, axis), axis) for axis in self._axes)

    def adjoint(self, y: tuple[Array, ...]) -> Array:
        trimmed = {axis: self._trim(d, axis) for axis, d in zip(self._axes, y, strict=True)}
        return add(*(d - jnp.roll(d, -1, axis) for axis, d in trimmed.items()))

    def adjoint_inverse(self, z: Array) -> tuple[Array, ...] | None:
        """The shortest one, from Poisson's equation. A mirror image makes Neumann's periodic."""
        if math.prod(self.shape[axis] for axis in self._axes) < math.prod(self.shape):
            return None
        source = z
        for axis in self._axes if self.boundary == "neumann" else ():
            source = jnp.concatenate([source, jnp.flip(source, axis)], axis)
        spectrum, eigenvalues = source, jnp.zeros((), z.real.dtype)
        for axis in self._axes:
            length = source.shape[axis]
            angles = jnp.pi * jnp.arange(length, dtype=z.real.dtype) / length
            eigenvalues = eigenvalues + along(axis - z.ndim, 4 * jnp.sin(angles) ** 2)
            spectrum = jnp.fft.fft(spectrum, axis=axis)
        potential = scale(ratio(1, eigenvalues), spectrum)
        for axis in self._axes:
            potential = jnp.fft.ifft(potential, axis=axis)
        potential = potential[tuple(map(slice, self.shape))]
        return self(potential if jnp.iscomplexobj(z) else potential.real)

    def inside(self, differences: tuple[Array, ...]) -> tuple[Array, ...]:
        """The differences, with 0 for those that the boundary leaves out."""
        return tuple(map(self._trim, differences, self._axes))

    def _joins(self, axis: int) -> bool:
        return axis in self._axes

    def gram_bound(self) -> float:
        return 4.0 * len(self._axes)

    def on_slab(self, axis: int, places: Array) -> Operator:
        """Without the differences that leave the slab."""
        shape, length = resized(self.shape, axis, places), self.shape[axis]
        if not self._joins(axis % len(shape)):
            return self.replace(shape=shape)
        linked = along(
            axis, follow_on(places, length) & ((places > 0) | (self.boundary == "periodic"))
        )
        return SlabGradient(shape, linked, axes=self.axes, boundary=self.boundary)

    @property
    def _axes(self) -> tuple[int, ...]:
        return chosen_axes(self.axes, self.shape)

    def _trim(self, difference: Array, axis: int) -> Array:
        if self.boundary == "periodic":
            return difference
        return jnp.where(lax.broadcasted_iota(jnp.int32, self.shape, axis) > 0, difference, 0)


class SlabGradient(Gradient):
    linked: Array
    """Along its first axis: whether a position has a difference with the one before it."""

    def _trim(self, difference: Array, axis: int) -> Array:
        if axis == len(self.shape) - self.linked.ndim:
            return jnp.where(self.linked, difference, 0)
        return super()._trim(difference, axis)
