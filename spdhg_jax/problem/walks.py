"""Walks over a problem's blocks, on every device; among them, the objective.

They take one block at a time, so that memory is that of one. An accelerator takes small ones all at
once.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from spdhg_jax._core.kernels import map_over, sum_over
from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import Vector, add, shape_of, size_of, zeros
from spdhg_jax.errors import InputError
from spdhg_jax.functionals import Functional
from spdhg_jax.operators import Operator
from spdhg_jax.problem.blocks import Blocks, take
from spdhg_jax.problem.parallel.shares import Share, on_shares, zero_rows
from spdhg_jax.problem.problem import Problem, as_primal, checked_problem


def map_blocks(problem: Problem, function: Callable[[Operator, Functional], Array]) -> Array:
    """function(A_i, f_i) for each i."""

    def over(share: Share) -> Array:
        def value(i: Array) -> Array:
            return share.unless_padding(i, function(*share.stack[i]))

        values = map_over(value, share.rows, _entries(problem, share))
        zeros = jnp.zeros((problem.count, *values.shape[1:]), values.dtype)
        return zeros.at[share.first + share.rows].set(values, mode="drop", unique_indices=True)

    def on_device(shares: list[Share], _: None) -> tuple[None, Array]:
        return None, add(*map(over, shares))

    return on_shares(problem.blocks, problem.mesh, on_device)[1]


def sum_blocks(
    problem: Problem, function: Callable[..., Vector], y: tuple[Vector, ...] | None = None
) -> Vector:
    """Σ function(i, A_i, f_i, y_i)."""

    def over(share: Share, rows: Vector) -> Vector:
        def term(i: Array) -> Vector:
            value = function(share.first + i, *share.stack[i], take(rows, i))
            return share.unless_padding(i, value)

        return sum_over(term, share.rows, _entries(problem, share))

    def on_device(shares: list[Share], y: tuple[Vector, ...] | None) -> tuple[None, Vector]:
        return None, add(*map(over, shares, y or itertools.repeat(None)))

    return on_shares(problem.blocks, problem.mesh, on_device, y)[1]


def map_rows(
    problem: Problem, function: Callable[..., Vector], y: tuple[Vector, ...]
) -> tuple[Vector, ...]:
    """function(i, A_i, f_i, y_i) for each i, stacked as y is."""

    def over(share: Share, rows: Vector) -> Vector:
        def row(i: Array) -> Vector:
            value = function(share.first + i, *share.stack[i], take(rows, i))
            return share.unless_padding(i, value)

        return map_over(row, share.rows, _entries(problem, share))

    def on_device(shares: list[Share], y: tuple[Vector, ...]) -> tuple[tuple[Vector, ...], None]:
        return tuple(map(over, shares, y)), None

    return on_shares(problem.blocks, problem.mesh, on_device, y)[0]


def _entries(problem: Problem, share: Share) -> int:
    """About as many as the work on one block holds: those of x, or of the block's largest array."""
    rows = (jnp.size(leaf) // len(leaf) for leaf in jax.tree.leaves(share.stack) if jnp.ndim(leaf))
    return max([size_of(problem.shape), *rows])


def zero_duals(problem: Problem) -> tuple[Vector, ...]:
    """y = 0."""

    def of_stack(stack: Blocks) -> Vector:
        (A, f), one = stack[0], jnp.ones((), jnp.finfo(problem.dtype).dtype)
        row = jax.eval_shape(lambda: f.conjugate_prox(A(zeros(problem.shape, problem.dtype)), one))
        return jax.tree.map(lambda leaf: zero_rows(stack.count, leaf, problem.mesh), row)

    y = tuple(map(of_stack, problem.blocks))
    return y if problem.division is None else problem.division.laid_out_like_y(y)


def adjoint_of(problem: Problem, y: tuple[Vector, ...]) -> Array:
    """Aᴴy."""
    return sum_blocks(problem, lambda _, A, f, row: as_primal(problem, A.adjoint(row)), y)


def objective(problem: Problem, x: Vector) -> Array:
    """Σ f_i(A_i x) + g(x).

    Args:
        problem: What to minimise.
        x: Where to take the value.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> float(sj.objective(problem, jnp.zeros(2)))
        2.0
    """
    problem = checked_problem(problem)
    if shape_of(x) != problem.shape:
        raise InputError(f"x has shape {shape_of(x)}, but the problem's is {problem.shape}")
    return _objective(problem, x)


@program
def _objective(problem: Problem, x: Vector) -> Array:
    x = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, problem.dtype)), x)
    return sum_blocks(problem, lambda i, A, f, _: f(A(x))) + problem.g(x)


def has_value(problem: Problem) -> bool:
    return problem.g.has_value and all(stack.f.has_value for stack in problem.blocks)


def warm_objective(problem: Problem, x: Array, prox_state: Any) -> Array:
    """`objective`, or a bound from above where g's value would take an iteration of its own.

    It is NaN for a problem with a denoiser, so that no point counts as better than another.
    """
    if not has_value(problem):
        return jnp.full((), jnp.nan, jnp.finfo(problem.dtype).dtype)
    blocks = sum_blocks(problem, lambda i, A, f, _: f(A(x)))
    return blocks + problem.prox_method.value(x, prox_state)
