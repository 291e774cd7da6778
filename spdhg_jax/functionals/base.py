"""What the solver asks of a convex functional, and the sum of two."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from spdhg_jax._core.pytree import Pytree
from spdhg_jax._core.vectors import Vector, add, norm_squared, ratio, scale, subtract
from spdhg_jax.functionals import inner_solver
from spdhg_jax.functionals.inner_solver import Terms
from spdhg_jax.operators import Identity


class Functional(Pytree):
    """A convex function f.

    A subclass gives `__call__` and one of the two proxes, or else `linear_terms`. Its fields are
    the leaves of a pytree. All else is optional, and opens a faster path.

    Attributes:
        separable: f is a sum over the entries of x, and its proxes take a step for each entry.
        data_field: The name of the field b, if f(y) = Σ weight · |y − b|². `solve` may then mix
            the blocks.
        is_quadratic: f is a separable quadratic, whose `curvature` is exact.
        is_constraint: f is 0 or ∞. In a sum, every iterate then meets it exactly.
        prox_is_costly: The prox costs more than a block's operator, so `solve` takes it on only
            some of the steps.

    Examples:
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

    data_field: ClassVar[str | None] = None
    is_quadratic: ClassVar[bool] = False
    is_constraint: ClassVar[bool] = False
    prox_is_costly: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        # What a parent promises of its own formula does not hold for a new one.
        if vars(cls).keys() & {"__call__", "prox", "conjugate_prox"}:
            for promise in ("data_field", "is_quadratic", "is_constraint"):
                setattr(cls, promise, vars(cls).get(promise, getattr(Functional, promise)))
        super().__init_subclass__()

    @property
    def separable(self) -> bool:
        return False

    @property
    def takes_step_array(self) -> bool:
        """Whether the prox takes a step for each entry of x, as a separable one does."""
        return self.separable

    def __call__(self, x: Vector) -> Array:
        """f(x)."""
        if (terms := self._terms_at(x)) is None:
            raise NotImplementedError(
                f"{type(self).__name__} needs a __call__ method for its value"
            )
        return add(*(h(K(x)) for K, h in terms))

    def prox(self, v: Vector, step: ArrayLike) -> Vector:
        """argmin_x ‖x − v‖² / 2 + step · f(x). An inner solver runs until it settles."""
        if self._overrides("conjugate_prox"):
            return subtract(v, scale(step, self.conjugate_prox(scale(1 / step, v), 1 / step)))
        if (terms := self._terms_at(v)) is not None:
            return inner_solver.solve(terms, v, step)
        if self._overrides("warm_prox"):
            return inner_solver.settle(lambda s: self.warm_prox(v, step, s), v, self.init(v, step))
        raise NotImplementedError(f"{type(self).__name__} needs a prox method")

    def conjugate_prox(self, v: Vector, step: ArrayLike) -> Vector:
        """The prox of f*. Moreau's identity gives each prox from the other."""
        return subtract(v, scale(step, self.prox(scale(1 / step, v), 1 / step)))

    def conjugate(self, y: Vector) -> Array:
        """f*(y), for the duality gap. Infinite when it is not known."""
        return jnp.full_like(norm_squared(y), jnp.inf)

    def curvature(self) -> ArrayLike:
        """A typical second derivative, or one for each entry, to guide `solve`. 0 if none."""
        return 0.0

    def linear_terms(self, shape: tuple[int, ...]) -> Terms | None:
        """Pairs (K, h) for which f(x) = Σ h(K x), where x has this shape; or None.

        They give f its value and an inner solver for its prox, and `dualize` makes blocks of them.
        """
        return None

    def steps_per_prox(self) -> int:
        """How many inner steps a `warm_prox` takes on the `linear_terms`."""
        return 1

    def init(self, x: Array, step: ArrayLike = 1.0) -> Any:
        """The state that `warm_prox` carries along, for steps that are multiples of `step`."""
        terms = self._terms_at(x)
        return () if terms is None else inner_solver.first_state(terms, x, step)

    def warm_prox(self, v: Array, step: ArrayLike, state: Any) -> tuple[Array, Any]:
        """The prox as the solver calls it on g: an inner solver goes on from `state`."""
        if (terms := self._terms_at(v)) is None:
            return self.prox(v, step), state
        return inner_solver.improve(terms, v, step, state, self.steps_per_prox())

    def __add__(self, other: "Functional") -> "Functional":
        """The functional f + other."""
        if not isinstance(other, Functional):
            return NotImplemented
        return Sum(tuple(p for f in (self, other) for p in (f.parts if type(f) is Sum else [f])))

    def _terms_at(self, x: Vector) -> Terms | None:
        return self.linear_terms(x.shape) if self._overrides("linear_terms") else None

    def _overrides(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Functional, method)


class Sum(Functional):
    """What `f + g` gives."""

    parts: tuple[Functional, ...]

    @property
    def separable(self) -> bool:
        return all(part.separable for part in self.parts)

    @property
    def takes_step_array(self) -> bool:
        return all(part.takes_step_array for part in self.parts)

    def linear_terms(self, shape: tuple[int, ...]) -> Terms:
        nested = (part.linear_terms(shape) or [(Identity(shape), part)] for part in self.parts)
        return tuple(term for terms in nested for term in terms)

    def steps_per_prox(self) -> int:
        return max(part.steps_per_prox() for part in self.parts)

    def curvature(self) -> ArrayLike:
        return add(*(part.curvature() for part in self.parts))

    def prox(self, v: Vector, step: ArrayLike) -> Vector:
        """A quadratic part only moves v and shortens the step, so it needs no inner solver."""
        rest = []
        for part in self.parts:
            fits = self.takes_step_array or jnp.ndim(part.curvature()) == 0
            if part.is_quadratic and fits:
                v, step = part.prox(v, step), step / (1 + step * jnp.asarray(part.curvature()))
            else:
                rest.append(part)
        if len(rest) > 1:
            return inner_solver.solve(Sum(tuple(rest)).linear_terms(v.shape), v, step)
        return rest[0].prox(v, step) if rest else v


def has_own_solver(f: Functional) -> bool:
    """Whether `warm_prox` is f's own, and so may differ from its prox."""
    return f._overrides("warm_prox")


def typical_curvature(f: Functional, dtype: DTypeLike) -> Array:
    """The harmonic mean over the entries that have any, which a few steep ones barely move."""
    curvature = jnp.asarray(f.curvature(), dtype)
    return ratio(jnp.sum(curvature > 0, dtype=dtype), jnp.sum(ratio(1, curvature)))


def indicator(excess: Array, size: ArrayLike) -> Array:
    """0 if no `excess` is positive, beyond the rounding of numbers of this `size`; else ∞."""
    slack = 16 * jnp.finfo(excess.dtype).eps * jnp.abs(size)
    return jnp.where(jnp.all(excess <= slack), 0, jnp.inf).astype(excess.dtype)
