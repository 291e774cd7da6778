"""The problem on a slab: neighbouring positions along an axis that the operators leave separate.

Only g joins a slab to the rest of x, through the differences across its two boundaries. Their
dual variables, the halo, are fixed, so they add a constant to z. Axes here count from the end.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core.indexing import resized, taken
from spdhg_jax._core.pytree import Pytree, static
from spdhg_jax._core.vectors import (
    Vector,
    abs_squared,
    add,
    is_shape,
    placeholders,
    safe_sqrt,
    subtract,
)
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
    positions: Array
    axis: int = static()

    def __call__(self, x: Array) -> Vector:
        return self._part(x)

    def adjoint(self, y: Vector) -> Array:
        return self._part.adjoint(y)

    @property
    def _part(self) -> Operator:
        return _cut(self.whole, self.axis, self.positions)


class _FunctionalOnSlab(Functional):
    whole: Functional
    positions: Array
    axis: int = static()

    def conjugate_prox(self, v: Vector, step: ArrayLike) -> Vector:
        return taken(self.whole, self.axis, self.positions).conjugate_prox(v, step)


class _TermsOnSlab(Functional):
    terms: Terms
    least_inner_steps: int = static()  # type: ignore[misc]
    takes_step_array = True

    def linear_terms(self, shape: tuple[int, ...]) -> Terms:
        return self.terms


class Cut(Pytree):
    """All of it is static, so that a trace can give it."""

    axes: tuple[int, ...] = static(default=())
    """That of x, and then that of each stack's y."""
    obstacle: str | None = static(default=None)
    """Why the blocks cannot be cut."""
    has_local_g: bool = static(default=False)
    """Whether g joins each position to its neighbours at most."""


def cutting_axes(problem: Problem) -> tuple[int, ...] | None:
    """Those of the `Cut`, if all of a problem on one device can be cut."""
    is_sharded = problem.mesh is not None or problem.division is not None
    if is_sharded or not all(stack.operator.separate_axes for stack in problem.blocks):
        return None
    cut = find_cut(problem)
    return cut.axes if cut.has_local_g else None


def find_cut(problem: Problem) -> Cut:
    if not is_shape(problem.shape):
        return Cut(obstacle="x is several unknowns")
    return _traced_cut.eval_shape(problem)


@jax.jit  # whose results are remembered, and for which nothing is computed
def _traced_cut(problem: Problem) -> Cut:
    x, axes = placeholders(problem.shape, problem.dtype), []
    blocks = [stack[0] for stack in problem.blocks]
    for A, f in blocks:
        if (pair := A.separate_axes) is None:
            return Cut(
                obstacle="an operator has no separate_axes, so it joins all the positions of x"
            )
        axis, y = pair[0] - x.ndim, jax.eval_shape(A, x)
        if A.on_slab(axis, jnp.arange(1)) is None:
            return Cut(obstacle=f"the operator {type(A).__name__} has no on_slab")
        if len(ranks := {leaf.ndim for leaf in jax.tree.leaves(y)}) > 1 or not _is_sum(f, y):
            return Cut(
                obstacle=f"the data term {type(f).__name__} is not a built-in sum over entries"
            )
        axes.append((axis, pair[1] - ranks.pop()))
    of_x, of_y = zip(*axes, strict=True)
    if len(set(of_x)) > 1:
        return Cut(obstacle="the operators leave different axes of x separate")
    return Cut((axis, *of_y), None, has_local_g(problem, axis))


def has_local_g(problem: Problem, axis: int) -> bool:
    """For use under a trace."""
    x, method = placeholders(problem.shape, problem.dtype), problem.prox_method
    if type(method) is not DualAscent:
        return method.is_exact and _is_sum(problem.g, x)
    return all(
        K.is_local and _is_sum(h, jax.eval_shape(K, x)) and K.on_slab(axis, jnp.arange(1))
        for K, h in method.terms
    )


def _is_sum(f: Functional, like: Vector) -> bool:
    """Whether it is a sum over the positions of its argument, with which its arrays broadcast."""

    def broadcasts(array: Array, leaf: Array) -> bool:
        lengths = zip(jnp.shape(array)[::-1], leaf.shape[::-1], strict=False)
        return jnp.ndim(array) <= leaf.ndim and all(n in (1, full) for n, full in lengths)

    is_sum = (f.separable and _is_built_in(f)) or (type(f) is GroupL1 and isinstance(like, tuple))
    pairs = ((a, leaf) for a in jax.tree.leaves(f) for leaf in jax.tree.leaves(like))
    return is_sum and all(broadcasts(*pair) for pair in pairs)


def _is_built_in(f: Functional) -> bool:
    """A user's may hold arrays that are not its fields, or count the positions of its argument."""
    parts = f.children if isinstance(f, Composite) else []
    return type(f).__module__.startswith("spdhg_jax.") and all(map(_is_built_in, parts))


def blocks_on_slab(problem: Problem, axes: tuple[int, ...], positions: Array) -> tuple[Blocks, ...]:
    def stack_on_slab(stack: Blocks, result_axis: int) -> Blocks:
        return stack.replace(
            operator=_OperatorOnSlab(stack.operator, positions[None], axes[0]),
            f=_FunctionalOnSlab(stack.f, positions[None], result_axis),
        )

    return tuple(map(stack_on_slab, problem.blocks, axes[1:]))


def with_g_on_slab(
    problem: Problem, axis: int, positions: Array, duals: tuple[Vector, ...]
) -> tuple[Problem, tuple[Vector, ...]]:
    """Also the halo part of the `duals`, those of g's inner solver on this slab."""
    method = problem.prox_method

    def term_on_slab(term: tuple[Operator, Functional], p: Vector) -> tuple[tuple, Vector]:
        K, h = _cut(term[0], axis, positions), taken(term[1], axis, positions)
        halo = subtract(p, own_duals(K, p))
        if isinstance(h, GroupL1) and isinstance(K, SlabGradient):
            # The rest of a group has what its halo part leaves of the ball.
            room = jnp.square(h.weight) - add(*map(abs_squared, halo))
            h = h.replace(weight=safe_sqrt(jnp.maximum(room, 0)))
        return (K, h), halo

    part = problem.replace(shape=resized(problem.shape, axis, positions), division=None)
    if type(method) is not DualAscent:
        return part.replace(g=taken(problem.g, axis, positions)), ()
    terms, halo = zip(*map(term_on_slab, method.terms, duals), strict=True)
    return part.replace(g=_TermsOnSlab(terms=terms, least_inner_steps=int(method.steps))), halo


def own_duals(K: Operator, p: Vector) -> Vector:
    """Those of a term on a slab, with 0 for the ones across its boundaries."""
    return K.inside(p) if isinstance(K, SlabGradient) else p


def _cut(A: Operator, axis: int, positions: Array) -> Operator:
    part = A.on_slab(axis, positions)
    assert part is not None  # as `find_cut` has seen
    return part
