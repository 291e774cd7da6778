"""What the solver asks of a convex functional."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from spdhg_jax._core.pytree import Pytree
from spdhg_jax._core.vectors import Vector, norm_squared, ratio, scale, subtract


class Functional(Pytree):
    """A convex function f. A subclass gives `__call__` and one of the two proxes.

    >>> class Huber(sj.Functional):
    ...     width: float
    ...
    ...     def __call__(self, x):
    ...         inside = jnp.minimum(jnp.abs(x), self.width)
    ...         return jnp.sum(inside * (jnp.abs(x) - inside / 2))
    ...
    ...     def prox(self, v, step):
    ...         return v - step * jnp.clip(v / (1 + step), -self.width, self.width)
    >>> Huber(1.0).conjugate_prox(jnp.array([0.5, 9.0]), 1.0).tolist()
    [0.25, 1.0]
    """

    @property
    def separable(self) -> bool:
        """Whether the prox also takes an array of steps, one for each entry of x."""
        return False

    def __call__(self, x: Vector) -> Array:
        raise NotImplementedError(f"{type(self).__name__} needs a __call__ method for its value")

    def prox(self, v: Vector, step: ArrayLike) -> Vector:
        """argmin_x ‖x − v‖² / 2 + step · f(x)."""
        if type(self).conjugate_prox is Functional.conjugate_prox:
            raise NotImplementedError(f"{type(self).__name__} needs a prox method")
        return subtract(v, scale(step, self.conjugate_prox(scale(1 / step, v), 1 / step)))

    def conjugate_prox(self, v: Vector, step: ArrayLike) -> Vector:
        """The prox of f*. Moreau's identity gives each prox from the other."""
        return subtract(v, scale(step, self.prox(scale(1 / step, v), 1 / step)))

    def conjugate(self, y: Vector) -> Array:
        """f*(y), for the duality gap. Infinite when it is not known."""
        return jnp.full_like(norm_squared(y), jnp.inf)

    def curvature(self) -> ArrayLike:
        """A typical second derivative, or one for each entry, to guide `solve`. 0 if none."""
        return 0.0

    def init(self, x: Array, step: ArrayLike = 1.0) -> Any:
        """The state that `warm_prox` carries along, for steps that are multiples of `step`."""
        return ()

    def warm_prox(self, v: Array, step: ArrayLike, state: Any) -> tuple[Array, Any]:
        """The prox as the solver calls it on g: an inner solver goes on from `state`."""
        return self.prox(v, step), state

    def __add__(self, other: "Functional") -> "Functional":
        from spdhg_jax.functionals.composite import Sum  # which itself builds on this module

        return Sum((self, other)) if isinstance(other, Functional) else NotImplemented


def typical_curvature(f: Functional, dtype: DTypeLike) -> Array:
    """The harmonic mean over the entries that have any, which a few steep ones barely move."""
    curvature = jnp.asarray(f.curvature(), dtype)
    return ratio(jnp.sum(curvature > 0, dtype=dtype), jnp.sum(ratio(1, curvature)))


def indicator(excess: Array, size: ArrayLike) -> Array:
    """0 if no `excess` is positive, beyond the rounding of numbers of this `size`; else ∞."""
    slack = 16 * jnp.finfo(excess.dtype).eps * jnp.abs(size)
    return jnp.where(jnp.all(excess <= slack), 0, jnp.inf).astype(excess.dtype)
