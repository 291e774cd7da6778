"""Functionals that are made of others."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import (
    Shape,
    Vector,
    add,
    dtype_of,
    inner,
    is_shape,
    scale,
    subtract,
    zeros,
)
from spdhg_jax.errors import InputError
from spdhg_jax.functionals.base import Composite, Functional, Wrapper, is_functional
from spdhg_jax.functionals.constraints import Zero
from spdhg_jax.functionals.inner_solver import InfimalConvolution, Terms, direct_term
from spdhg_jax.operators import Identity, Operator


class Shifted(Wrapper):
    """f(x − centre).

    Args:
        f: Any functional.
        centre: Shaped like x, or one number.

    Examples:
        >>> absolute_error = sj.Shifted(sj.L1(), jnp.array([1.0, 2.0]))
        >>> float(absolute_error(jnp.zeros(2)))
        3.0
    """

    centre: Vector

    def __post_init__(self) -> None:
        if not isinstance(self.f, Functional):
            raise InputError(f"f must be a Functional, such as L1(), not {type(self.f).__name__}")
        self._set(centre=jax.tree.map(lambda leaf: checks.finite("centre", leaf), self.centre))

    def __call__(self, x: Vector) -> Array:
        return self.f(subtract(x, self._centre(x)))

    def conjugate_prox(self, v: Vector, step: ArrayLike) -> Vector:
        return self.f.conjugate_prox(subtract(v, scale(step, self._centre(v))), step)

    def conjugate(self, y: Vector) -> Array:
        return self.f.conjugate(y) + inner(y, self._centre(y))

    def linear_terms(self, shape: Shape) -> Terms | None:
        if (terms := self.f.linear_terms(shape)) is None:
            return None
        centre = add(zeros(shape, dtype_of(self.centre)), self.centre)

        def shifted(K: Operator, h: Functional) -> Functional:
            kind = ShiftedConvolution if isinstance(h, InfimalConvolution) else Shifted
            return kind(h, K(centre))

        return tuple((K, shifted(K, h)) for K, h in terms)

    def _inward(self, v: Vector, step: ArrayLike) -> tuple[Vector, Any]:
        return subtract(v, self._centre(v)), step

    def _outward(self, x: Vector) -> Vector:
        return add(x, self._centre(x))

    def _centre(self, like: Vector) -> Vector:
        return jax.tree.broadcast(self.centre, like)

    def _times(self, factor: ArrayLike) -> Functional:
        return self.replace(f=self.f._times(factor))


class ShiftedConvolution(Shifted, InfimalConvolution):
    f: Any

    def first_auxiliary(self, y: Vector) -> Any:
        return self.f.first_auxiliary(y)

    def own_step(self, tau: ArrayLike) -> Array:
        return self.f.own_step(tau)

    def auxiliary_step(
        self, v: Vector, step: ArrayLike, hidden: Any, own_step: ArrayLike | None = None
    ) -> tuple[Vector, Any]:
        return self.f.auxiliary_step(subtract(v, scale(step, self.centre)), step, hidden, own_step)

    def value_at(self, y: Vector, hidden: Any) -> Array:
        return self.f.value_at(subtract(y, self.centre), hidden)

    def residuals(self, y: Vector, p: Vector, hidden: Any) -> tuple[Array, Array, Array]:
        return self.f.residuals(subtract(y, self.centre), p, hidden)


class Separate(Composite):
    """Σ parts_k(x_k), where `parts` is a pytree of functionals that matches x."""

    parts: Any

    @classmethod
    def of(cls, g: Any, shape: Shape) -> "Separate":
        """From a user's g. None is 0, and a separable functional serves each array below it."""

        def spread(f: Any, shapes: Shape) -> Any:
            f = Zero() if f is None else f
            if not isinstance(f, Functional):
                raise InputError(f"g must hold Functionals, such as L1(0.1), not {f!r}")
            return jax.tree.map(lambda _: f, shapes, is_leaf=is_shape) if f.separable else f

        try:
            return cls(
                jax.tree.map(spread, g, shape, is_leaf=lambda f: f is None or is_functional(f))
            )
        except InputError:
            raise
        except ValueError as error:
            raise InputError(
                f"g does not match x, whose shapes are {shape}; give one functional for each"
            ) from error

    def __call__(self, x: Vector) -> Array:
        return add(*self._each(lambda f, x: f(x), x))

    def prox(self, v: Vector, step: Any) -> Vector:
        return self._joined(self._each(lambda f, *u: f.prox(*u), v, self._steps(step)))

    def conjugate_prox(self, v: Vector, step: Any) -> Vector:
        return self._joined(self._each(lambda f, *u: f.conjugate_prox(*u), v, self._steps(step)))

    def conjugate(self, y: Vector) -> Array:
        return add(*self._each(lambda f, y: f.conjugate(y), y))

    def curvature(self) -> Any:
        return self._joined([part.curvature() for part in self.children])

    def convexity(self) -> Any:
        return self._joined([part.convexity() for part in self.children])

    def smoothness(self) -> Any:
        return self._joined([part.smoothness() for part in self.children])

    def init(self, x: Vector, step: Any = 1.0) -> Any:
        return tuple(self._each(lambda f, *u: f.init(*u), x, self._steps(step)))

    def warm_prox(self, v: Vector, step: Any, state: Any) -> tuple[Vector, Any]:
        pairs = self._each(lambda f, *u: f.warm_prox(*u), v, self._steps(step), self._joined(state))
        return self._joined([x for x, _ in pairs]), tuple(state for _, state in pairs)

    def linear_terms(self, shape: Shape) -> Terms | None:
        """Each part's own terms, and one more that joins all that acts on an unknown itself."""
        structure = self._structure
        direct, others = [], []
        for k, (f, own) in enumerate(
            zip(self.children, structure.flatten_up_to(shape), strict=True)
        ):
            terms = list(f.linear_terms(own) or ())
            chosen = direct_term(tuple(terms))
            direct.append(f if not terms else Zero() if chosen is None else terms.pop(chosen)[1])
            others += [(K @ Pick(shape, k, structure), h) for K, h in terms]
        return ((Identity(shape), Separate(self._joined(direct))), *others) if others else None

    def _times(self, factor: ArrayLike) -> Functional:
        return self.map_children(lambda part: part._times(factor))

    def _projected(self, x: Vector) -> tuple[Vector, Array]:
        parts, verdicts = zip(*self._each(lambda f, x: f._projected(x), x), strict=True)
        return self._joined(parts), jnp.stack(verdicts).all()

    @property
    def _structure(self) -> Any:
        return jax.tree.structure(self.parts, is_functional)

    def _each(self, function: Callable[..., Any], *trees: Any) -> list[Any]:
        return list(map(function, self.children, *map(self._structure.flatten_up_to, trees)))

    def _joined(self, values: Any) -> Any:
        return jax.tree.unflatten(self._structure, values)

    def _steps(self, step: ArrayLike | Any) -> Any:
        is_one = jax.tree_util.all_leaves([step])
        return self._joined([step] * len(self.children)) if is_one else step


class Pick(Operator):
    """x ↦ its part number `index`."""

    shape: Shape = static()
    index: int = static()
    structure: Any = static()

    def __call__(self, x: Vector) -> Vector:
        return self.structure.flatten_up_to(x)[self.index]

    def gram_bound(self) -> float:
        return 1.0
