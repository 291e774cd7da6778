"""Reading and writing the selected rows of the dual stacks, in place."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._vectors import Vector, add, zeros_like
from spdhg_jax.solvers.blocks import Blocks, take
from spdhg_jax.solvers.problem import Problem, offsets, sum_over_devices

Selection = ArrayLike | None
"""A block's number, an array of distinct numbers (in which −1 selects nothing), or None for all."""

Update = Callable[..., tuple[Vector, Any]]


def update_selected(
    problem: Problem, update: Update, y: tuple[Vector, ...], selection: Selection
) -> tuple[tuple[Vector, ...], Any]:
    """Apply `update(i, A_i, f_i, y_i) -> (new y_i, change)` to the selected blocks.

    Returns the new y and the sum of the changes.
    """
    alone = len(problem.blocks) == 1

    def within(stack: Blocks, offset: int, rows: Vector) -> tuple[Vector, Any]:
        def update_row(i: Array, row: Vector) -> tuple[Vector, Any]:
            return update(offset + i, *stack[i], row)

        if selection is None:
            return _update_all(update_row, stack, rows)
        index = jnp.asarray(selection, jnp.int32) - offset
        if index.ndim == 0:
            return _update_one(update_row, stack, rows, index, alone)
        return _update_several(update_row, stack, rows, index)

    y, changes = zip(*map(within, problem.blocks, offsets(problem), y), strict=True)
    return y, sum_over_devices(problem, add(*changes))


def _update_all(update: Update, stack: Blocks, rows: Vector) -> tuple[Vector, Any]:
    rows, changes = jax.vmap(update)(jnp.arange(stack.count, dtype=jnp.int32), rows)
    return rows, jax.tree.map(lambda change: change.sum(0), changes)


def _update_one(
    update: Update, stack: Blocks, rows: Vector, index: Array, alone: bool
) -> tuple[Vector, Any]:
    i = jnp.clip(index, 0, stack.count - 1)
    row = take(rows, i)
    if alone:
        row, change = update(i, row)
    else:
        # Only the row enters the branches: a stack that did would be copied.
        nothing = zeros_like(jax.eval_shape(update, i, row)[1])
        row, change = lax.cond(i == index, update, lambda _, row: (row, nothing), i, row)
    return jax.tree.map(
        lambda old, new: lax.dynamic_update_index_in_dim(old, new, i, 0), rows, _after(change, row)
    ), change


def _update_several(
    update: Update, stack: Blocks, rows: Vector, index: Array
) -> tuple[Vector, Any]:
    index = jnp.where((index >= 0) & (index < stack.count), index, stack.count)
    if stack.count < len(index):
        index = jnp.sort(index)[: stack.count]
    i = jnp.minimum(index, stack.count - 1)
    new_rows, changes = jax.vmap(lambda i: update(i, take(rows, i)))(i)

    def sum_selected(change: Array) -> Array:
        selected = jnp.expand_dims(index == i, range(1, change.ndim))
        return jnp.where(selected, change, 0).sum(0)

    change = jax.tree.map(sum_selected, changes)
    return jax.tree.map(
        lambda old, new: old.at[index].set(new, mode="drop"), rows, _after(change, new_rows)
    ), change


def _after(change: Any, row: Vector) -> Vector:
    """`row`, made to depend on `change`.

    The change is computed from the old row. Unless XLA can see that this read comes before the
    write of the new row, it copies the whole stack at every step. On the CPU it removes an
    `optimization_barrier` too early to help.
    """
    lost = jnp.isnan(jax.tree.leaves(change)[0].ravel()[0])
    return jax.tree.map(lambda leaf: jnp.where(lost, jnp.nan, leaf), row)
