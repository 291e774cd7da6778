"""Stacks of blocks f_i(A_i x) that share one shape."""

import itertools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax import _checks
from spdhg_jax._pytree import Pytree, static
from spdhg_jax.errors import InputError
from spdhg_jax.functionals import Functional
from spdhg_jax.operators import Matrix, Operator


class Blocks(Pytree):
    """`count` blocks of one kind.

    Every array in `operator` and `f` has a leading axis over the blocks. As in broadcasting,
    scalars and arrays whose leading axis has length 1 are shared by all of them.
    """

    operator: Operator
    f: Functional
    count: int = static()

    def __init__(self, operator: Operator, f: Functional, count: int | None = None) -> None:
        if not isinstance(operator, Operator) or not isinstance(f, Functional):
            raise InputError(
                f"a block is an Operator and a Functional, not {type(operator).__name__} and "
                f"{type(f).__name__}; wrap an array in Matrix, and a function in LinearFunction"
            )
        lengths = {len(leaf) for leaf in jax.tree.leaves((operator, f)) if jnp.ndim(leaf)}
        count = count or max(lengths, default=1)
        if lengths - {1, count}:
            raise InputError(
                f"the arrays of operator and f have leading axes of {sorted(lengths)}; "
                "give each the number of blocks, or 1 to share it"
            )
        self._set(operator=operator, f=f, count=count)

    def __getitem__(self, i: ArrayLike) -> tuple[Operator, Functional]:
        """A_i and f_i."""
        return take((self.operator, self.f), i)

    def __iter__(self) -> Any:
        return (self[i] for i in range(self.count))


def take(stack: Any, i: ArrayLike) -> Any:
    """Row i of every array in a pytree."""

    def row(leaf: Array) -> Array:
        if jnp.ndim(leaf) == 0:
            return leaf
        return leaf[0] if len(leaf) == 1 else lax.dynamic_index_in_dim(leaf, i, keepdims=False)

    return jax.tree.map(row, stack)


def stack_alike(entries: Iterable[Any]) -> tuple[Blocks, ...]:
    """Blocks as they are, and each run of (operator, f) pairs of one shape as one stack."""

    def kind(entry: Any) -> Any:
        if isinstance(entry, Blocks):
            return None
        if not isinstance(entry, tuple | list) or len(entry) != 2:
            raise InputError("blocks must be a list of (operator, f) pairs or of Blocks")
        return jax.tree.structure(entry), [jnp.shape(leaf) for leaf in jax.tree.leaves(entry)]

    def stack(*leaves: Any) -> Any:
        if all(leaf is leaves[0] for leaf in leaves):
            return leaves[0][None] if jnp.ndim(leaves[0]) else leaves[0]
        return np.stack(leaves) if _checks.is_concrete(leaves) else jnp.stack(leaves)

    stacks: list[Blocks] = []
    for shapes, group in itertools.groupby(entries, kind):
        run = list(group)
        if shapes is None:
            stacks += run
        else:
            operator, f = jax.tree.map(stack, *run)
            stacks.append(Blocks(operator, f, len(run)))
    return tuple(stacks)


def split_rows(matrix: Array, f: Functional, count: int) -> tuple[Blocks, ...]:
    """f(matrix @ x) as `count` blocks of consecutive rows, for an f that is a sum over rows.

    Each array in `f` is split with the rows. The blocks differ by at most one row, the longer
    ones first.

    >>> stacks = sj.split_rows(jnp.ones((10, 3)), sj.SquaredError(jnp.ones(10)), 4)
    >>> [stack.operator.matrix.shape for stack in stacks]
    [(2, 3, 3), (2, 2, 3)]
    """
    whole = Matrix(matrix)
    rows = len(whole.matrix)
    if _checks.whole_number("count", count) > rows:
        raise InputError(f"count is {count}, but the matrix has {rows} rows; ask for fewer blocks")
    if not f.separable:
        raise InputError(f"f must be a sum over rows, and {type(f).__name__} is not separable")
    if any(jnp.ndim(leaf) and len(leaf) != rows for leaf in jax.tree.leaves(f)):
        raise InputError(f"each array in f needs one entry for each of the matrix's {rows} rows")

    def cut(start: int, blocks: int, size: int) -> Blocks:
        def rows_of(leaf: Array) -> Array:
            if jnp.ndim(leaf) == 0:
                return leaf
            return leaf[start : start + blocks * size].reshape(blocks, size, *leaf.shape[1:])

        return Blocks(jax.tree.map(rows_of, whole), jax.tree.map(rows_of, f), blocks)

    size, longer = divmod(rows, count)
    runs = [(0, longer, size + 1), (longer * (size + 1), count - longer, size)]
    return tuple(cut(*run) for run in runs if run[1])
