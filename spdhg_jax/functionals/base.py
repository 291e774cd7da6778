"""What the solver asks of a convex functional, and the algebra of functionals."""

import numbers
import operator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from spdhg_jax._core import checks
from spdhg_jax._core.pytree import Pytree
from spdhg_jax._core.shapes import Shape, flattened, shape_of
from spdhg_jax._core.vectors import Vector, add, norm_squared, ratio, scale, subtract
from spdhg_jax.errors import InputError
from spdhg_jax.functionals import inner_solver
from spdhg_jax.functionals.inner_solver import Terms
from spdhg_jax.operators import Identity

_LEAST_FACTOR = 1e-15


class Functional(Pytree):
    """A convex function f.

    A subclass gives `__call__` and one of the two proxes, or else `linear_terms`. Its fields are
    the leaves of a pytree. All else is optional, and opens a faster path. `f + g` and `c * f` are
    functionals too.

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
    weight_field: ClassVar[str | None] = None
    """The field that `c * f` multiplies, so that f keeps its class and its promises."""
    __array_ufunc__ = None  # so that NumPy leaves `c * f` to us

    def __init_subclass__(cls) -> None:
        # What a parent promises of its own formula does not hold for a new one.
        if vars(cls).keys() & {"__call__", "prox", "conjugate_prox", "linear_terms"}:
            for promise in ("data_field", "weight_field", "is_quadratic", "is_constraint"):
                setattr(cls, promise, vars(cls).get(promise, getattr(Functional, promise)))
        super().__init_subclass__()

    @property
    def separable(self) -> bool:
        return False

    @property
    def takes_step_array(self) -> bool:
        """Whether the prox takes a step for each entry of x, as a separable one does."""
        return self.separable

    @property
    def has_own_solver(self) -> bool:
        """Whether `warm_prox` is the class's own, and so may differ from its prox."""
        return self._overrides("warm_prox")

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
            return inner_solver.settle(lambda s: self.warm_prox(v, step, s), v, self.init(v, step))[
                0
            ]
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

    def convexity(self) -> ArrayLike:
        """A second derivative that f has at least, everywhere."""
        return self.curvature() if self.is_quadratic else 0.0

    def linear_terms(self, shape: Shape) -> Terms | None:
        """Pairs (K, h) for which f(x) = Σ h(K x), where x has this shape; or None.

        They give f its value and an inner solver for its prox, and `dualize` makes blocks of them.
        """
        return None

    def steps_per_prox(self) -> int:
        """How many inner steps a `warm_prox` takes on the `linear_terms`."""
        return 1

    def init(self, x: Vector, step: ArrayLike = 1.0) -> Any:
        """The state that `warm_prox` carries along, for steps that are multiples of `step`."""
        terms = self._terms_at(x)
        return () if terms is None else inner_solver.first_state(terms, x, step)

    def warm_prox(self, v: Vector, step: ArrayLike, state: Any) -> tuple[Vector, Any]:
        """The prox as the solver calls it on g: an inner solver goes on from `state`."""
        if (terms := self._terms_at(v)) is None:
            return self.prox(v, step), state
        return inner_solver.improve(terms, v, step, state, self.steps_per_prox())

    def __add__(self, other: "Functional") -> "Functional":
        """The functional f + other."""
        if not isinstance(other, Functional):
            return NotImplemented
        return Sum(tuple(p for f in (self, other) for p in (f.parts if type(f) is Sum else [f])))

    def __mul__(self, factor: ArrayLike) -> "Functional":
        """The functional factor · f, for a factor of 0 or more."""
        if not isinstance(factor, numbers.Number | Array | np.ndarray) or jnp.ndim(factor):
            raise InputError(
                "c * f needs one number; give an array to the functional as its weight"
            )
        return self._times(checks.nonnegative("c in c * f", factor))

    __rmul__ = __mul__

    def _times(self, factor: ArrayLike) -> "Functional":
        if self.is_constraint:
            return self
        if (name := self.weight_field) is not None:
            return self.replace(**{name: factor * getattr(self, name)})
        # Its proxes divide by the factor.
        return Weighted(self, jnp.maximum(factor, _LEAST_FACTOR))

    def _warm_value(self, x: Vector, state: Any) -> Array:
        """f(x), or a bound from above that is cheap given the `state` of its inner solver."""
        if self.has_own_solver or (terms := self._terms_at(x)) is None:
            return self(x)
        return inner_solver.value(terms, x, state)

    # As the h of a term, a functional may hide unknowns of its own, which the inner solver carries.
    def _hidden(self, y: Vector) -> Any:
        return ()

    def _hidden_step(self, v: Vector, step: ArrayLike, hidden: Any) -> tuple[Vector, Any]:
        return self.conjugate_prox(v, step), hidden

    def _hidden_value(self, y: Vector, hidden: Any) -> Array:
        return self(y)

    def _terms_at(self, x: Vector) -> Terms | None:
        return self.linear_terms(shape_of(x))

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

    def linear_terms(self, shape: Shape) -> Terms:
        nested = (part.linear_terms(shape) or [(Identity(shape), part)] for part in self.parts)
        return tuple(term for terms in nested for term in terms)

    def steps_per_prox(self) -> int:
        return max(part.steps_per_prox() for part in self.parts)

    def curvature(self) -> ArrayLike:
        return add(*(part.curvature() for part in self.parts))

    def convexity(self) -> ArrayLike:
        return add(*(part.convexity() for part in self.parts))

    def _times(self, factor: ArrayLike) -> Functional:
        return Sum(tuple(part._times(factor) for part in self.parts))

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
            return inner_solver.solve(Sum(tuple(rest)).linear_terms(shape_of(v)), v, step)
        return rest[0].prox(v, step) if rest else v


class Wrapper(Functional):
    """A functional made of another, f. Until a subclass says otherwise, it is f."""

    f: Functional

    def __init_subclass__(cls) -> None:
        for promise in ("is_quadratic", "is_constraint", "prox_is_costly"):
            if promise not in vars(cls):
                setattr(cls, promise, property(operator.attrgetter(f"f.{promise}")))
        super().__init_subclass__()

    @property
    def separable(self) -> bool:
        return self.f.separable

    @property
    def takes_step_array(self) -> bool:
        return self.f.takes_step_array

    @property
    def has_own_solver(self) -> bool:
        return self.f.has_own_solver

    def __call__(self, x: Vector) -> Array:
        return self.f(x)

    def prox(self, v: Vector, step: ArrayLike) -> Vector:
        return self.f.prox(v, step)

    def conjugate_prox(self, v: Vector, step: ArrayLike) -> Vector:
        return self.f.conjugate_prox(v, step)

    def conjugate(self, y: Vector) -> Array:
        return self.f.conjugate(y)

    def curvature(self) -> ArrayLike:
        return self.f.curvature()

    def convexity(self) -> ArrayLike:
        return self.f.convexity()


class Weighted(Wrapper):
    """What `c * f` gives, for an f with no weight of its own."""

    factor: ArrayLike

    def __call__(self, x: Vector) -> Array:
        return self.f(x) * self.factor

    def prox(self, v: Vector, step: ArrayLike) -> Vector:
        return self.f.prox(v, step * self.factor)

    def conjugate_prox(self, v: Vector, step: ArrayLike) -> Vector:
        inverse = 1 / self.factor
        return scale(self.factor, self.f.conjugate_prox(scale(inverse, v), step * inverse))

    def conjugate(self, y: Vector) -> Array:
        return self.f.conjugate(scale(1 / self.factor, y)) * self.factor

    def curvature(self) -> ArrayLike:
        return self.factor * self.f.curvature()

    def convexity(self) -> ArrayLike:
        return self.factor * self.f.convexity()

    def linear_terms(self, shape: Shape) -> Terms | None:
        terms = self.f.linear_terms(shape)
        return terms and tuple((K, h._times(self.factor)) for K, h in terms)

    def init(self, x: Vector, step: ArrayLike = 1.0) -> Any:
        return self.f.init(x, step * self.factor) if self.has_own_solver else super().init(x, step)

    def warm_prox(self, v: Vector, step: ArrayLike, state: Any) -> tuple[Vector, Any]:
        if self.has_own_solver:
            return self.f.warm_prox(v, step * self.factor, state)
        return super().warm_prox(v, step, state)


def typical_curvature(f: Functional, dtype: DTypeLike) -> Array:
    """The harmonic mean over the entries that have any, which a few steep ones barely move."""
    curvature = flattened(f.curvature()).astype(dtype)
    return ratio(jnp.sum(curvature > 0, dtype=dtype), jnp.sum(ratio(1, curvature)))


def indicator(excess: Array, size: ArrayLike) -> Array:
    """0 if no `excess` is positive, beyond the rounding of numbers of this `size`; else ∞."""
    slack = 16 * jnp.finfo(excess.dtype).eps * jnp.abs(size)
    return jnp.where(jnp.all(excess <= slack), 0, jnp.inf).astype(excess.dtype)
