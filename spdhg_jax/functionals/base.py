"""What the solver asks of a convex functional, and the algebra of functionals."""

import contextlib
import functools
import itertools
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from spdhg_jax._core import checks
from spdhg_jax._core.pytree import Pytree
from spdhg_jax._core.vectors import (
    Shape,
    Vector,
    absolute_sum,
    add,
    conjugated,
    flattened,
    inner,
    norm_squared,
    ratio,
    scale,
    shape_of,
    subtract,
    where,
    zeros_like,
)
from spdhg_jax.errors import InputError
from spdhg_jax.functionals import inner_solver
from spdhg_jax.functionals.inner_solver import Terms
from spdhg_jax.operators import Identity

_LEAST_FACTOR = 1e-15
_FLATTEST = 0.1
_PROMISES = (
    "data_field",
    "weight_field",
    "is_quadratic",
    "is_constraint",
    "is_zero",
    "is_finite",
    "is_bounded_below",
)


class Fact:
    """What a class may say of its formula, as in `separable = True`.

    A `Composite` takes it from its parts by `combine`, so no wrapper can forget to pass it on.
    """

    def __init__(
        self, combine: Callable[[Iterable], Any], default: Callable[[Any], Any] = lambda f: False
    ) -> None:
        self.combine, self.default = combine, default

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, f: Any, owner: type) -> Any:
        if f is None:
            return False
        if isinstance(f, Composite):
            return self.combine(getattr(part, self.name) for part in f.children)
        return self.default(f)


def _for_any_vector(method: Callable) -> Callable:
    """A method that is written for one array then takes several, such as those of a gradient.

    A field with one more axis than they have holds a row for each. Values are added up.
    """
    is_value = method.__name__ in ("__call__", "conjugate")

    @functools.wraps(method)
    def call(f: "Functional", *args: Any, **kwargs: Any) -> Any:
        if not args or jax.tree_util.all_leaves(args[:1]):
            return method(f, *args, **kwargs)
        if not method.__module__.startswith("spdhg_jax."):
            with contextlib.suppress(TypeError, AttributeError):  # a user's may take the whole
                return method(f, *args, **kwargs)
        arrays, structure = jax.tree.flatten(args[0])
        steps = [jax.tree.leaves(jax.tree.broadcast(step, args[0])) for step in args[1:]]
        if any(jnp.ndim(a) > arrays[0].ndim and len(a) != len(arrays) for a in jax.tree.leaves(f)):
            raise InputError(
                f"{type(f).__name__} has an array with one more axis than the {len(arrays)} that "
                "it acts on; give that array a row for each of them"
            )
        results = [
            method(_row(f, k, array.ndim), array, *step, **kwargs)
            for k, (array, *step) in enumerate(zip(arrays, *steps, strict=True))
        ]
        return add(*results) if is_value else jax.tree.unflatten(structure, results)

    return call


def _row(f: "Functional", k: int, rank: int) -> "Functional":
    return jax.tree.map(lambda field: field[k] if jnp.ndim(field) > rank else field, f)


class Functional(Pytree):
    """A convex function f.

    A subclass gives one of the two proxes and, unless it is a denoiser, `__call__`; or else
    `linear_terms`. Its fields are the leaves of a pytree. All else is optional, and opens a faster
    path. `f + g` and `c * f` are functionals too.

    Attributes:
        separable: f is a sum over the entries of x, and its proxes take a step for each entry.
            Its methods then need to handle only one array, and take the output of `Gradient` too.
        takes_step_array: The proxes take a step for each entry, though f may not be separable.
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

    separable: ClassVar[Any] = Fact(all)
    takes_step_array: ClassVar[Any] = Fact(all, lambda f: f.separable)
    is_quadratic: ClassVar[Any] = Fact(all)
    is_constraint: ClassVar[Any] = Fact(all)
    has_constraint: ClassVar[Any] = Fact(any, lambda f: f.is_constraint)
    is_finite: ClassVar[Any] = Fact(all, lambda f: f.is_quadratic)
    """Everywhere. Such terms cannot make a problem infeasible."""
    is_bounded_below: ClassVar[Any] = Fact(all, lambda f: f.is_constraint)
    """Such terms cannot make a problem unbounded."""
    prox_is_costly: ClassVar[Any] = Fact(any)
    has_own_solver: ClassVar[Any] = Fact(any, lambda f: overrides(f, "warm_prox"))
    has_value: ClassVar[Any] = Fact(
        all, lambda f: overrides(f, "__call__") or overrides(f, "linear_terms")
    )
    """A denoiser has only a prox."""
    has_conjugate: ClassVar[Any] = Fact(all, lambda f: overrides(f, "conjugate"))
    is_zero: ClassVar[Any] = Fact(all)
    least_inner_steps: ClassVar[Any] = Fact(max, lambda f: 1)
    data_field: ClassVar[str | None] = None
    weight_field: ClassVar[str | None] = None
    """The field that `c * f` multiplies, so that f keeps its class and its promises."""
    __array_ufunc__ = None  # so that NumPy leaves `c * f` to us

    def __init_subclass__(cls) -> None:
        # What a parent promises of its own formula does not hold for a new one.
        if vars(cls).keys() & {"__call__", "prox", "conjugate_prox", "linear_terms"}:
            for promise in _PROMISES:
                setattr(cls, promise, vars(cls).get(promise, vars(Functional)[promise]))
        # A user's subclass with a new value must not inherit the parent's conjugate either.
        if "__call__" in vars(cls) and not cls.__module__.startswith("spdhg_jax."):
            stale = {"conjugate", "convexity", "smoothness"}
            if vars(cls).keys() & {"prox", "conjugate_prox"}:
                stale |= {"prox", "conjugate_prox"}
            for name in stale - vars(cls).keys():
                if getattr(cls, name).__module__.startswith("spdhg_jax."):
                    setattr(cls, name, vars(Functional)[name])
        if cls.separable is True:
            for name in vars(cls).keys() & {"__call__", "conjugate", "prox", "conjugate_prox"}:
                setattr(cls, name, _for_any_vector(vars(cls)[name]))
        super().__init_subclass__()

    def __call__(self, x: Vector) -> Array:
        """f(x)."""
        if (terms := self.linear_terms(shape_of(x))) is None:
            raise NotImplementedError(
                f"{type(self).__name__} needs a __call__ method for its value"
            )
        return add(*(h(K(x)) for K, h in terms))

    def prox(self, v: Vector, step: ArrayLike) -> Vector:
        """argmin_x ‖x − v‖² / 2 + step · f(x). An inner solver runs until it settles."""
        if overrides(self, "conjugate_prox"):
            return subtract(v, scale(step, self.conjugate_prox(scale(1 / step, v), 1 / step)))
        if (terms := self.linear_terms(shape_of(v))) is not None:
            return inner_solver.solve(terms, v, step)
        if overrides(self, "warm_prox"):
            state = self.init(v, step)
            return inner_solver.settle(lambda state: self.warm_prox(v, step, state), v, state)[0]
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
        """The strong convexity: a second derivative that f has at least, everywhere."""
        return self.curvature() if self.is_quadratic else 0.0

    def smoothness(self) -> ArrayLike:
        """The Lipschitz constant of the gradient: a second derivative that f never exceeds."""
        return self.curvature() if self.is_quadratic else math.inf

    def linear_terms(self, shape: Shape) -> Terms | None:
        """Pairs (K, h) for which f(x) = Σ h(K x), where x has this shape; or None.

        They give f its value and an inner solver for its prox, and `dualize` makes blocks of them.
        """
        return None

    def init(self, x: Vector, step: ArrayLike = 1.0) -> Any:
        """The state that `warm_prox` carries along, for steps that are multiples of `step`."""
        terms = self.linear_terms(shape_of(x))
        return () if terms is None else inner_solver.first_state(terms, x, step)

    def warm_prox(self, v: Vector, step: ArrayLike, state: Any) -> tuple[Vector, Any]:
        """The prox, or a step towards it that goes on from `state`. Override it for your own."""
        if (terms := self.linear_terms(shape_of(v))) is None:
            return self.prox(v, step), state
        return inner_solver.improve(terms, v, step, state, self.least_inner_steps)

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

    def __matmul__(self, other: Any) -> NoReturn:
        raise InputError(
            "f @ A is no functional here; give the pair (A, f) as one more block of the Problem, "
            "or return it from linear_terms in a Functional of your own"
        )

    def _projected(self, x: Vector) -> tuple[Vector, Array]:
        """An inner solver's x, moved into all the constraints; and whether that succeeded."""
        return inner_solver.within_constraints(self.linear_terms(shape_of(x)) or (), x)

    def _times(self, factor: ArrayLike) -> "Functional":
        if self.is_constraint:
            return self
        if (name := self.weight_field) is not None:
            return self.replace(**{name: factor * getattr(self, name)})
        # Its proxes divide by the factor.
        return WeightedFunctional(self, jnp.maximum(factor, _LEAST_FACTOR))


class Composite(Functional):
    """A functional made of the functionals in its fields."""

    @property
    def children(self) -> list[Functional]:
        found = jax.tree.leaves(self, lambda node: node is not self and is_functional(node))
        return list(filter(is_functional, found))

    def map_children(self, function: Callable[[Functional], Functional]) -> Self:
        return jax.tree.map(
            lambda node: function(node) if is_functional(node) else node,
            self,
            is_leaf=lambda node: node is not self and is_functional(node),
        )


class Sum(Composite):
    """What `f + g` gives."""

    parts: tuple[Functional, ...]
    has_own_solver = False  # the inner solver calls each part's exact prox

    def linear_terms(self, shape: Shape) -> Terms:
        nested = (part.linear_terms(shape) or [(Identity(shape), part)] for part in self.parts)
        return tuple(term for terms in nested for term in terms)

    def curvature(self) -> ArrayLike:
        return add(*(part.curvature() for part in self.parts))

    def convexity(self) -> ArrayLike:
        return add(*(part.convexity() for part in self.parts))

    def smoothness(self) -> ArrayLike:
        return add(*(part.smoothness() for part in self.parts))

    def _times(self, factor: ArrayLike) -> Functional:
        return self.map_children(lambda part: part._times(factor))

    def prox(self, v: Vector, step: ArrayLike) -> Vector:
        """A quadratic part only moves v and shortens the step, so it needs no inner solver."""
        quadratics, rest = self.split()
        for part in quadratics:
            v, step = part.prox(v, step), step / (1 + step * jnp.asarray(part.curvature()))
        if len(rest) > 1:
            return inner_solver.solve(Sum(rest).linear_terms(shape_of(v)), v, step)
        return rest[0].prox(v, step) if rest else v

    def conjugate(self, y: Vector) -> Array:
        """(q + h)*(y) is the least q*(y − p) + h*(p). For a quadratic q, that p is a prox."""
        quadratics, rest = self.split()
        if len(rest) > 1 or not quadratics:
            return super().conjugate(y)
        q = Sum(quadratics)
        rising, curvature = subtract(y, gradient(q, zeros_like(y))), jnp.asarray(q.curvature())
        p = zeros_like(y)
        if rest:
            nearest = rest[0].conjugate_prox(rising, jnp.where(curvature > 0, curvature, 1))
            p = where(curvature > 0, nearest, rising)
        # At its maximiser, q* has no large terms that cancel. Where q is flat, it has none.
        u, flat = (scale(c, subtract(rising, p)) for c in (ratio(1, curvature), curvature == 0))
        of_q = inner(subtract(y, p), u) - q(u) + indicator(absolute_sum(flat), 0)
        return of_q + (rest[0].conjugate(p) if rest else 0)

    def split(self) -> tuple[tuple[Functional, ...], tuple[Functional, ...]]:
        """The quadratic parts that the prox of the rest can take in, and that rest."""

        def folds(part: Functional) -> bool:
            if not (part.is_quadratic and jax.tree_util.all_leaves([part.curvature()])):
                return False
            return self.takes_step_array or not jnp.ndim(part.curvature())

        return tuple(filter(folds, self.parts)), tuple(itertools.filterfalse(folds, self.parts))


class Wrapper(Composite):
    """f in other variables. Every kind of prox follows from the change that a subclass gives."""

    f: Functional

    def _inward(self, v: Vector, step: ArrayLike) -> tuple[Vector, Any]:
        """The argument and step of f's prox."""
        raise NotImplementedError

    def _outward(self, x: Vector) -> Vector:
        return x

    def _second_derivative(self, of_f: Any) -> ArrayLike:
        return of_f

    def prox(self, v: Vector, step: ArrayLike) -> Vector:
        return self._outward(self.f.prox(*self._inward(v, step)))

    def init(self, x: Vector, step: ArrayLike = 1.0) -> Any:
        return self.f.init(*self._inward(x, step)) if self.has_own_solver else super().init(x, step)

    def warm_prox(self, v: Vector, step: ArrayLike, state: Any) -> tuple[Vector, Any]:
        if not self.has_own_solver:
            return super().warm_prox(v, step, state)
        x, state = self.f.warm_prox(*self._inward(v, step), state)
        return self._outward(x), state

    def curvature(self) -> ArrayLike:
        return self._second_derivative(self.f.curvature())

    def convexity(self) -> ArrayLike:
        return self._second_derivative(self.f.convexity())

    def smoothness(self) -> ArrayLike:
        return self._second_derivative(self.f.smoothness())


class WeightedFunctional(Wrapper):
    """What `c * f` gives, for an f with no weight of its own."""

    factor: ArrayLike

    def __call__(self, x: Vector) -> Array:
        return self.f(x) * self.factor

    def conjugate_prox(self, v: Vector, step: ArrayLike) -> Vector:
        inverse = 1 / self.factor
        return scale(self.factor, self.f.conjugate_prox(scale(inverse, v), step * inverse))

    def conjugate(self, y: Vector) -> Array:
        return self.f.conjugate(scale(1 / self.factor, y)) * self.factor

    def linear_terms(self, shape: Shape) -> Terms | None:
        terms = self.f.linear_terms(shape)
        return terms and tuple((K, h._times(self.factor)) for K, h in terms)

    def _inward(self, v: Vector, step: ArrayLike) -> tuple[Vector, Any]:
        return v, step * self.factor

    def _second_derivative(self, of_f: Any) -> ArrayLike:
        return self.factor * of_f


def is_functional(node: Any) -> bool:
    return isinstance(node, Functional)


def overrides(f: Functional, method: str) -> bool:
    return getattr(type(f), method) is not getattr(Functional, method)


def check_step(f: Functional, step: ArrayLike) -> None:
    """The prox of a functional that joins entries has no formula for a step for each."""
    if jnp.ndim(step) and jnp.size(step) > 1 and not f.takes_step_array:
        raise InputError(
            f"the step has shape {jnp.shape(step)}, but {type(f).__name__} joins entries, so its "
            "prox takes one step for all; give one number, or if it is your own and is a sum over "
            "entries, set `separable = True` in its class"
        )


def least_convexity(f: Functional) -> Array:
    """Over all entries. It is known under `jit` too, unless it depends on a traced value."""
    with jax.ensure_compile_time_eval():
        return jnp.min(flattened(f.convexity()))


def typical_curvature(f: Functional, dtype: DTypeLike) -> Array:
    """The harmonic mean over the entries that have any, which a few steep ones barely move.

    Nor do a few flat ones, such as the rays that graze a corner of an image.
    """
    curvature = flattened(f.curvature()).astype(dtype)
    is_curved = curvature > 0
    count = jnp.sum(is_curved, dtype=dtype)
    geometric_mean = jnp.exp(ratio(jnp.log(jnp.where(is_curved, curvature, 1)).sum(), count))
    return ratio(count, jnp.sum(is_curved / jnp.maximum(curvature, _FLATTEST * geometric_mean)))


def gradient(f: Functional, x: Vector) -> Vector:
    """That of a smooth f. For a complex x, JAX gives its conjugate."""
    return conjugated(jax.grad(f.__call__)(x))


def indicator(excess: Array, size: ArrayLike) -> Array:
    """0 if no `excess` is positive, beyond the rounding of numbers of this `size`; else ∞."""
    slack = 16 * jnp.finfo(excess.dtype).eps * jnp.abs(size)
    return jnp.where(jnp.all(excess <= slack), 0, jnp.inf).astype(excess.dtype)
