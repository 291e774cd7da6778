"""Transforms of several images at once: frames, or the coefficients of a basis in time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core.kernels import map_over
from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import EXACT
from spdhg_jax.mri.fourier import Fourier
from spdhg_jax.operators import Operator
from spdhg_jax.problem.blocks import take

_SMALL_IMAGE = 2**12  # pixels, as on a slab; a loop's turn would cost more than its transform


class Each(Fourier):
    """A transform for each of `count` images. Its arrays are stacked, as those of `Blocks` are."""

    transforms: Fourier
    count: int = static()

    @classmethod
    def sharing(cls, transform: Fourier, count: int) -> "Each":
        return cls(with_leading_axis(transform), count)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.count, *self.transforms.shape)

    @property
    def separate_axes(self) -> tuple[int, int] | None:
        return _after_one_axis(self.transforms.separate_axes)

    def __call__(self, x: Array) -> Array:
        return self._map(lambda transform, image: transform(image), x)

    def adjoint(self, y: Array) -> Array:
        return self._map(lambda transform, row: transform.adjoint(row), y)

    def gram_bound(self) -> Array | None:
        bounds = self._map(lambda transform, _: transform.gram_bound(), None)
        return None if bounds is None else bounds.max()

    def on_slab(self, axis: int, places: Array) -> Operator | None:
        inner = self.transforms.on_slab(axis, places)
        return inner and self.replace(transforms=inner)

    def pack(self, kspace: Array) -> Array:
        return self._map(lambda transform, row: transform.pack(row), kspace)

    def error_weight(self) -> ArrayLike:
        weights = self._map(lambda transform, _: transform.error_weight(), None)
        return weights if weights.ndim > 1 else 1.0

    def _map(self, function: Callable, rows: Array | None) -> Array:
        def of_row(numbered: tuple[Array, Array | None]) -> Array:
            i, row = numbered
            return function(take(self.transforms, i), row)

        numbered = jnp.arange(self.count, dtype=jnp.int32), rows
        pixels = math.prod(self.transforms.shape)
        if pixels <= _SMALL_IMAGE:
            return jax.vmap(of_row)(numbered)
        return map_over(of_row, numbered, pixels)


class Subspace(Fourier):
    """Coefficient images to the samples of the frames Σ_k basis[t, k] x_k.

    `transform` takes one image to the samples of all the frames, so it runs once a coefficient.
    """

    transform: Fourier
    basis: Array
    """`(frame, coefficient)`."""
    norm_squared: Array | None = None
    """For a basis whose columns have been divided by the roots of the `units`, if there are any."""
    units: Array | None = None
    """The squared length of each column, shaped to broadcast against x."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.basis.shape[-1], *self.transform.shape)

    @property
    def separate_axes(self) -> tuple[int, int] | None:
        return _after_one_axis(self.transform.separate_axes)

    @property
    def _units(self) -> Array | None:
        return self.units

    def __call__(self, x: Array) -> Array:
        samples = self._by_frame(self._each(x), 1)
        return jnp.einsum("tk,kt...->t...", self.basis, samples, precision=EXACT)

    def adjoint(self, y: Array) -> Array:
        samples = jnp.einsum("tk,t...->kt...", self.basis.conj(), y, precision=EXACT)
        x = jax.ShapeDtypeStruct(self.shape, y.dtype)
        return self._each.adjoint(samples.reshape(jax.eval_shape(self._each.__call__, x).shape))

    def gram_bound(self) -> Array | None:
        if self.units is None or self.norm_squared is None:
            return self.norm_squared
        return self.norm_squared * self.units

    def on_slab(self, axis: int, places: Array) -> Operator | None:
        inner = self.transform.on_slab(axis, places)
        return inner and self.replace(transform=inner)

    def pack(self, kspace: Array) -> Array:
        return self._by_frame(self.transform.pack(kspace), 0)

    def error_weight(self) -> ArrayLike:
        weight = jnp.asarray(self.transform.error_weight())
        return self._by_frame(weight, 0) if weight.ndim else weight

    @property
    def _each(self) -> Each:
        return Each.sharing(self.transform, self.shape[0])

    def _by_frame(self, samples: Array, axis: int) -> Array:
        """Off the grid, the samples are one list."""
        if samples.ndim > axis + 1:
            return samples
        frames = self.basis.shape[-2]
        return samples.reshape(
            *samples.shape[:axis], frames, math.prod(samples.shape[axis:]) // frames
        )


def with_leading_axis(tree: Any) -> Any:
    """A pytree as a stack that all its rows share."""
    return jax.tree.map(lambda leaf: leaf[None] if jnp.ndim(leaf) else leaf, tree)


def _after_one_axis(axes: tuple[int, int] | None) -> tuple[int, int] | None:
    return axes and (axes[0] + 1, axes[1] + 1)
