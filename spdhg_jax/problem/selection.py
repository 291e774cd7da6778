"""Reading and writing the selected rows of the dual stacks, in place."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.indexing import with_unique_padding
from spdhg_jax._core.vectors import Vector, add, first_entry, zeros_like
from spdhg_jax.errors import InputError
from spdhg_jax.functionals.base import check_step
from spdhg_jax.problem.blocks import take
from spdhg_jax.problem.parallel.shares import AXIS, Share, on_shares
from spdhg_jax.problem.problem import Problem

Selection = ArrayLike | None
"""A block's number, an array of distinct numbers (in which −1 selects nothing), or None for all.

A column of numbers says more: its row d is a block that device d holds.
"""

Update = Callable[..., tuple[Vector, Any]]


def update_selected(
    problem: Problem, update: Update, y: tuple[Vector, ...], sigma: Any, selection: Selection
) -> tuple[tuple[Vector, ...], Any]:
    """Apply `update(i, A_i, f_i, y_i, σ_i) -> (new y_i, change)` to the selected blocks.

    Returns the new y and the sum of the changes.
    """
    alone = len(problem.blocks) == 1 and problem.mesh is None

    def within(share: Share, rows: Vector, steps: Array | None) -> tuple[Vector, Any]:
        def update_row(i: Array, row: Vector) -> tuple[Vector, Any]:
            A, f = share.stack[i]
            step = jnp.asarray(sigma)[share.first + i] if steps is None else take(steps, i)
            check_step(f, step)
            return update(share.first + i, A, f, row, step)

        if selection is None:
            return _update_all(update_row, share, rows)
        numbers = jnp.asarray(selection, jnp.int32)
        if numbers.ndim == 2:
            numbers = numbers[:, 0] if problem.mesh is None else numbers[lax.axis_index(AXIS), 0]
        if numbers.ndim == 0:
            return _update_one(update_row, share, rows, numbers - share.first, alone)
        return _update_several(update_row, share, rows, numbers - share.first)

    def on_device(shares: list[Share], stacks: tuple) -> tuple[tuple, Any]:
        y, changes = zip(*map(within, shares, *stacks), strict=True)
        return (y, stacks[1]), add(*changes)

    is_stacked = isinstance(sigma, tuple) and jnp.ndim(sigma[0]) > 0
    stacks = y, sigma if is_stacked else (None,) * len(y)
    (y, _), change = on_shares(problem.blocks, problem.mesh, on_device, stacks)
    return y, change


def check_selection(selection: Selection, count: int) -> None:
    """Refuse concrete numbers that indexing would silently clip, round or apply twice."""
    if selection is None or not checks.is_concrete(selection):
        return
    numbers = np.asarray(selection)
    chosen = numbers[numbers != -1] if numbers.ndim else numbers[None]
    if (
        numbers.dtype.kind not in "iu"
        or numbers.shape[1:] not in ((), (1,))
        or np.any((chosen < 0) | (chosen >= count))
        or len(set(chosen)) < len(chosen)
    ):
        raise InputError(
            f"selection is {numbers.tolist()}; give a block's number from 0 to {count - 1}, "
            "a list of distinct ones, or None for all"
        )


def _update_all(update: Update, share: Share, rows: Vector) -> tuple[Vector, Any]:
    rows, changes = jax.vmap(lambda i, row: share.unless_padding(i, update(i, row)))(
        share.rows, rows
    )
    return rows, jax.tree.map(lambda change: change.sum(0), changes)


def _update_one(
    update: Update, share: Share, rows: Vector, index: Array, alone: bool
) -> tuple[Vector, Any]:
    i = jnp.clip(index, 0, share.stack.count - 1)
    row = take(rows, i)
    if alone:
        row, change = update(i, row)
    else:
        # Only the row enters the branches: a stack that did would be copied.
        nothing = zeros_like(jax.eval_shape(update, i, row)[1])
        row, change = lax.cond(_holds(share, index), update, lambda _, row: (row, nothing), i, row)
    return jax.tree.map(
        lambda old, new: lax.dynamic_update_index_in_dim(old, new, i, 0), rows, _after(change, row)
    ), change


def _update_several(update: Update, share: Share, rows: Vector, index: Array) -> tuple[Vector, Any]:
    outside = share.stack.count
    index = jnp.where(_holds(share, index), index, outside)
    if outside < len(index):
        index = jnp.sort(index)[:outside]
    i = jnp.minimum(index, outside - 1)
    new_rows, changes = jax.vmap(lambda i: update(i, take(rows, i)))(i)

    def sum_selected(change: Array) -> Array:
        selected = jnp.expand_dims(index == i, range(1, change.ndim))
        return jnp.where(selected, change, 0).sum(0)

    change = jax.tree.map(sum_selected, changes)
    unique = with_unique_padding(index, outside)

    def write(old: Array, new: Array) -> Array:
        return old.at[unique].set(new, mode="drop", unique_indices=True)

    return jax.tree.map(write, rows, _after(change, new_rows)), change


def _holds(share: Share, index: Array) -> Array:
    return (index >= 0) & (index < share.held)


def _after(change: Any, row: Vector) -> Vector:
    """`row`, made to depend on `change`.

    The change is computed from the old row. Unless XLA can see that this read comes before the
    write of the new row, it copies the whole stack at every step. On the CPU it removes an
    `optimization_barrier` too early to help.
    """
    first, *rest = jax.tree.leaves(change)
    lost = jnp.isnan(sum((leaf for leaf in rest if not leaf.ndim), first_entry(first)))
    return jax.tree.map(lambda leaf: jnp.where(lost, jnp.nan, leaf), row)
