"""The problem on a slab: some neighbouring places along an axis that the operators leave separate.

Only g joins a slab to the rest of x, through the differences across its two faces. Their dual
variables are held, which makes them a constant pull. Axes here count from the end.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core.places import resized, taken
from spdhg_jax._core.pytree import static
from spdhg_jax._core.shapes import is_shape, placeholders
from spdhg_jax._core.vectors import Vector, abs_squared, add, safe_sqrt, subtract
from spdhg_jax.functionals import Functional, GroupL1
from spdhg_jax.functionals.base import Composite
from spdhg_jax.functionals.inner_solver import Terms
from spdhg_jax.operators import Operator
from spdhg_jax.operators.gradient import SlabGradient
from spdhg_jax.problem.blocks import Blocks
from spdhg_jax.problem.problem import Problem
from spdhg_jax.problem.prox import DualAscent


class _OperatorOnSlab(Operator):
    """It cuts its arrays when it is called, so that a block that is not drawn costs nothing."""

    whole: Operator
    places: Array
    axis: int = static()

    def __call__(self, x: Array) -> Vector:
        return self._part(x)

    def adjoint(self, y: Vector) -> Array:
        return self._part.adjoint(y)

    @property
    def _part(self) -> Operator:
        return _cut(self.whole, self.axis, self.places)


class _FunctionalOnSlab(Functional):
    whole: Functional
    places: Array
    axis: int = static()

    def conjugate_prox(self, v: Vector, step: ArrayLike) -> Vector:
        return taken(self.whole, self.axis, self.places).conjugate_prox(v, step)


class _TermsOnSlab(Functional):
    terms: Terms
    least_inner_steps: int = static()  # type: ignore[misc]
    takes_step_array = True

    def linear_terms(self, shape: tuple[int, ...]) -> Terms:
        return self.terms


def cutting_axes(problem: Problem) -> tuple[int, ...] | None:
    """That of x and then that of each stack's y; or None if the problem cannot be cut."""
    pairs = [stack.operator.separate_axes for stack in problem.blocks]
    if not all(pairs) or problem.mesh is not None or not is_shape(problem.shape):
        return None
    found = _checked_axes.eval_shape(problem)
    return found and tuple(-marker.shape[1] for marker in found)


@jax.jit  # whose shapes are remembered, and for which nothing is computed
def _checked_axes(problem: Problem) -> list[Array] | None:
    """Each axis comes back as the second length of an empty array; a trace gives no more."""
    x, places = placeholders(problem.shape, problem.dtype), jnp.arange(1)
    blocks = [stack[0] for stack in problem.blocks]
    of_x, of_y = zip(*(A.separate_axes for A, _ in blocks), strict=True)
    axis, method = of_x[0] - x.ndim, problem.prox_method
    axes, parts = [axis], []
    for (A, f), result_axis in zip(blocks, of_y, strict=True):
        y = jax.eval_shape(A, x)
        if len(ranks := {leaf.ndim for leaf in jax.tree.leaves(y)}) > 1 or not _is_sum(f, y):
            return None
        axes.append(result_axis - ranks.pop())
        parts.append(A)
    if type(method) is DualAscent:
        if not all(K.is_local and _is_sum(h, jax.eval_shape(K, x)) for K, h in method.terms):
            return None
        parts += [K for K, _ in method.terms]
    elif not (method.is_exact and _is_sum(problem.g, x)):
        return None
    if len(set(of_x)) > 1 or any(A.on_slab(axis, places) is None for A in parts):
        return None
    return [jnp.zeros((0, -axis)) for axis in axes]


def _is_sum(f: Functional, like: Vector) -> bool:
    """Whether it is a sum over the places of its argument, with which its arrays broadcast."""

    def broadcasts(array: Array, leaf: Array) -> bool:
        lengths = zip(jnp.shape(array)[::-1], leaf.shape[::-1], strict=False)
        return jnp.ndim(array) <= leaf.ndim and all(n in (1, full) for n, full in lengths)

    is_sum = (f.separable and _is_built_in(f)) or (type(f) is GroupL1 and isinstance(like, tuple))
    pairs = ((a, leaf) for a in jax.tree.leaves(f) for leaf in jax.tree.leaves(like))
    return is_sum and all(broadcasts(*pair) for pair in pairs)


def _is_built_in(f: Functional) -> bool:
    """A user's may hold arrays that are not its fields, or count the places of its argument."""
    parts = f.children if isinstance(f, Composite) else []
    return type(f).__module__.startswith("spdhg_jax.") and all(map(_is_built_in, parts))


def on_slab(
    problem: Problem, axes: tuple[int, ...], places: Array, duals: tuple[Vector, ...]
) -> tuple[Problem, tuple[Vector, ...]]:
    """Also the part to hold of the `duals`, those of g's inner solver on this slab."""
    axis, method = axes[0], problem.prox_method

    def stack_on_slab(stack: Blocks, result_axis: int) -> Blocks:
        return stack.replace(
            operator=_OperatorOnSlab(stack.operator, places[None], axis),
            f=_FunctionalOnSlab(stack.f, places[None], result_axis),
        )

    def term_on_slab(term: tuple[Operator, Functional], p: Vector) -> tuple[tuple, Vector]:
        K, h = _cut(term[0], axis, places), taken(term[1], axis, places)
        held = subtract(p, own_duals(K, p))
        if isinstance(h, GroupL1) and isinstance(K, SlabGradient):
            # The rest of a group has what its held part leaves of the ball.
            room = jnp.square(h.weight) - add(*map(abs_squared, held))
            h = h.replace(weight=safe_sqrt(jnp.maximum(room, 0)))
        return (K, h), held

    blocks = tuple(map(stack_on_slab, problem.blocks, axes[1:]))
    part = problem.replace(blocks=blocks, shape=resized(problem.shape, axis, places))
    if type(method) is not DualAscent:
        return part.replace(g=taken(problem.g, axis, places)), ()
    terms, held = zip(*map(term_on_slab, method.terms, duals), strict=True)
    return part.replace(g=_TermsOnSlab(terms=terms, least_inner_steps=method.steps)), held


def own_duals(K: Operator, p: Vector) -> Vector:
    """Those of a term on a slab, with 0 for the ones across its faces."""
    return K.inside(p) if isinstance(K, SlabGradient) else p


def _cut(A: Operator, axis: int, places: Array) -> Operator:
    part = A.on_slab(axis, places)
    assert part is not None  # as `cutting_axes` has seen
    return part
