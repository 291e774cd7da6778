"""Operators that see x through a window, as a coil does."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.indexing import taken
from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import AnyArray, abs_squared, checked_shape
from spdhg_jax.errors import InputError
from spdhg_jax.operators.base import Operator


class Diagonal(Operator):
    """x ↦ entries · x, entry by entry.

    Args:
        entries: Shaped like x, real or complex. In `Blocks`, a stack of them.

    Examples:
        >>> A = sj.Gradient((3,)) @ sj.Diagonal(jnp.array([1.0, 2.0, 3.0]))
        >>> (A @ jnp.ones(3))[0].tolist(), float(A.norm())
        ([-2.0, 1.0, 1.0], 6.0)
    """

    entries: AnyArray
    window_field = "entries"
    is_local = True

    def __post_init__(self) -> None:
        self._set(entries=checks.finite("entries", self.entries))
        if jnp.ndim(self.entries) == 0:
            raise InputError("entries must be an array shaped like x; for one number, write c * A")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.entries.shape

    @property
    def H(self) -> Operator:
        return self.replace(entries=self.entries.conj())

    def __call__(self, x: Array) -> Array:
        return jnp.multiply(self.entries, x)

    def adjoint(self, y: Array) -> Array:
        return jnp.conj(self.entries) * y

    def gram_bound(self) -> Array:
        return abs_squared(self.entries)

    def magnitudes(self, power: int) -> Operator:
        return self.replace(entries=jnp.abs(self.entries) ** power)

    def _followed_by(self, outer: Operator) -> Operator:
        if isinstance(outer, Diagonal):
            return self.replace(entries=outer.entries * self.entries)
        if isinstance(outer, Windowed) and not outer.has_sets and not outer.frames:
            return outer.replace(window=outer.window * self.entries)
        return Windowed(self.entries, outer)

    def _times(self, factor: ArrayLike) -> Operator:
        return self.replace(entries=factor * self.entries)


class Windowed(Operator):
    """x ↦ transform(window · x).

    With `has_sets`, x has one more leading axis than the transform takes, such as an image for each
    set of coil maps. The product is then summed over that axis. With `frames`, x has so many along
    its next axis, where the window has one for them all.
    """

    window: AnyArray
    transform: Operator
    has_sets: bool = static(default=False)
    frames: int | None = static(default=None)
    window_field = "window"

    @property
    def shape(self) -> tuple[int, ...]:
        shape, axis = self.window.shape, int(self.has_sets)
        return shape if self.frames is None else (*shape[:axis], self.frames, *shape[axis + 1 :])

    @property
    def separate_axes(self) -> tuple[int, int] | None:
        axes = self.transform.separate_axes
        return axes and (axes[0] + self.has_sets, axes[1])

    @property
    def _units(self) -> Array | None:
        return self.transform._units

    def __call__(self, x: Array) -> Array:
        if not self.has_sets and self.shape != checked_shape(self.transform.shape):
            raise InputError(
                f"A @ B: B gives shape {self.shape}, but A takes {self.transform.shape}"
            )
        seen = self.window * x
        return self.transform(seen.sum(0) if self.has_sets else seen)

    def adjoint(self, y: Array) -> Array:
        return self.window.conj() * self.transform.adjoint(y)

    def gram_bound(self) -> Array | None:
        if (bound := self.transform.gram_bound()) is None:
            return None
        power = abs_squared(self.window)
        if self.has_sets:
            # Cauchy–Schwarz over the sets that see this pixel.
            power = jnp.where(power > 0, power.sum(0), 0)
        return power * jnp.asarray(bound)

    def magnitudes(self, power: int) -> Operator | None:
        inner = self.transform.magnitudes(power)
        return inner and self.replace(window=jnp.abs(self.window) ** power, transform=inner)

    def on_slab(self, axis: int, places: Array) -> Operator | None:
        inner = self.transform.on_slab(axis, places)
        return inner and self.replace(window=taken(self.window, axis, places), transform=inner)

    def _followed_by(self, outer: Operator) -> Operator:
        return self.replace(transform=outer @ self.transform)

    def _times(self, factor: ArrayLike) -> Operator:
        return self.replace(transform=factor * self.transform)
