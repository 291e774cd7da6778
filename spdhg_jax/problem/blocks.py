"""Stacks of blocks f_i(A_i x) that share one shape."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.indexing import row_of
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.pytree import Pytree, static
from spdhg_jax.errors import InputError
from spdhg_jax.functionals import Functional
from spdhg_jax.operators import Matrix, Operator
from spdhg_jax.operators.sparse import Entries
from spdhg_jax.operators.tomography import arrays_on_views, on_views, projector_in

# A new stack begins where padding would more than double the entries, by more than a little.
_MOST_PADDING, _FREE_PADDING = 2, 10_000


class Blocks(Pytree):
    """`count` blocks of one kind.

    Every array in `operator` and `f` has a leading axis over the blocks. As in broadcasting,
    scalars and arrays whose leading axis has length 1 are shared by all of them.

    Args:
        operator: The A_i, with stacked arrays.
        f: The f_i, likewise.
        count: The number of blocks; by default the length of the leading axes.

    Examples:
        >>> blocks = sj.Blocks(sj.Matrix(jnp.ones((5, 2, 3))), sj.SquaredError(jnp.ones((5, 2))))
        >>> blocks.count, blocks[0][0].matrix.shape
        (5, (2, 3))
    """

    operator: Operator
    f: Functional
    count: int = static()

    def __init__(self, operator: Operator, f: Functional, count: int | None = None) -> None:
        _check_pair(operator, f)
        lengths = {len(leaf) for leaf in jax.tree.leaves((operator, f)) if jnp.ndim(leaf)}
        count = checks.whole_number("count", max(lengths, default=1) if count is None else count)
        if lengths - {1, count}:
            raise InputError(
                f"the arrays of operator and f have leading axes of {sorted(lengths)}; "
                f"give each the count of blocks, {count}, or 1 to share it"
            )
        self._set(operator=operator, f=f, count=count)

    def __getitem__(self, i: ArrayLike) -> tuple[Operator, Functional]:
        """A_i and f_i."""
        return take((self.operator, self.f), i)

    def __iter__(self) -> Iterator[tuple[Operator, Functional]]:
        return (self[i] for i in range(self.count))


def _check_pair(operator: Operator, f: Functional) -> None:
    if not isinstance(operator, Operator) or not isinstance(f, Functional):
        raise InputError(
            f"blocks pair an Operator with a Functional, not {type(operator).__name__} with "
            f"{type(f).__name__}; wrap an array in Matrix, and a function in LinearFunction"
        )


def take(stack: Any, i: ArrayLike) -> Any:
    """Row i of every array in a pytree."""

    def row(leaf: Array) -> Array:
        if jnp.ndim(leaf) == 0:
            return leaf
        return leaf[0] if len(leaf) == 1 else row_of(leaf, i)

    return jax.tree.map(row, stack)


def stack_alike(entries: Iterable[Any]) -> tuple[Blocks, ...]:
    """Blocks as they are, and each run of (operator, f) pairs of one shape as one stack."""

    def kind(entry: Any) -> Any:
        if isinstance(entry, Blocks):
            return None
        if not isinstance(entry, tuple | list) or len(entry) != 2:
            raise InputError("blocks must be a list of (operator, f) pairs or of Blocks")
        _check_pair(*entry)
        return jax.tree.structure(entry), [jnp.shape(leaf) for leaf in jax.tree.leaves(entry)]

    def stack(*leaves: Any) -> Any:
        # Numbers are stacked even when equal, or a new weight would be a new shape to compile.
        if len(leaves) == 1 and jnp.ndim(leaves[0]) == 0:
            return leaves[0]
        if jnp.ndim(leaves[0]) and all(leaf is leaves[0] for leaf in leaves):
            return leaves[0][None]
        return np.stack(leaves) if checks.is_concrete(leaves) else jnp.stack(leaves)

    def spliced(entry: Any) -> Any:
        """What `split_rows` returns counts as the stacks in it."""
        several = isinstance(entry, tuple | list) and all(isinstance(e, Blocks) for e in entry)
        return entry if several else [entry]

    stacks: list[Blocks] = []
    for shapes, group in itertools.groupby(
        _equalised(itertools.chain(*map(spliced, entries))), kind
    ):
        run = list(group)
        if shapes is None:
            stacks += run
        else:
            operator, f = jax.tree.map(stack, *run)
            stacks.append(Blocks(operator, f, len(run)))
    return tuple(stacks)


def _equalised(entries: Iterable[Any]) -> Iterator[Any]:
    """Pads the sparse matrices of neighbouring pairs to one length, so that they can be stacked."""

    def is_sparse(node: Any) -> bool:
        return isinstance(node, Entries)

    def lengths(entry: Any) -> list[int]:
        nodes = [] if isinstance(entry, Blocks) else jax.tree.leaves(entry, is_sparse)
        return [len(node.values) for node in nodes if is_sparse(node)]

    def padded(run: list[Any]) -> Iterator[Any]:
        longest = np.max([lengths(entry) for entry in run], axis=0).tolist()
        for entry in run:
            counts = iter(longest)
            yield jax.tree.map(
                lambda node, counts=counts: node.padded(next(counts)) if is_sparse(node) else node,
                entry,
                is_leaf=is_sparse,
            )

    def structure_if_sparse(entry: Any) -> tuple:
        return (jax.tree.structure(entry),) if lengths(entry) else ()

    for structure, group in itertools.groupby(entries, structure_if_sparse):
        if not structure:
            yield from group
            continue
        run: list[Any] = []
        total = longest = 0
        for entry in group:
            size = sum(lengths(entry))
            if max(longest, size) * (len(run) + 1) > _MOST_PADDING * (total + size) + _FREE_PADDING:
                yield from padded(run)
                run, total, longest = [], 0, 0
            run, total, longest = [*run, entry], total + size, max(longest, size)
        yield from padded(run)


@standard_numerics
def split_rows(
    matrix: Any, f: Functional, count: int, *, shape: tuple[int, ...] | None = None
) -> tuple[Blocks, ...]:
    """f(matrix @ x) as `count` blocks of consecutive rows, for an f that is a sum over rows.

    Each array in `f` is split with the rows. The blocks differ by at most one row, the longer
    ones first. A `ParallelBeam` is split by its views instead: block k has views k, k + count, and
    so on, so that each block sees the image from all sides.

    Args:
        matrix: Rows by columns, dense or sparse, as `Matrix` takes it. Or a `ParallelBeam`, which
            may have factors, as in `Diagonal(attenuation) @ A`.
        f: A `separable` functional, whose arrays have one entry a row, or broadcast against the
            sinogram.
        count: The number of blocks.
        shape: That of x, if it is not a vector.

    Examples:
        >>> stacks = sj.split_rows(jnp.ones((10, 3)), sj.SquaredError(jnp.ones(10)), 4)
        >>> [stack.operator.matrix.shape for stack in stacks]
        [(2, 3, 3), (2, 2, 3)]
    """
    if isinstance(matrix, Operator):
        return _split_views(matrix, f, count, shape)
    whole = Matrix(matrix, shape=shape)  # type: ignore[arg-type]
    rows = whole.matrix.shape[0]
    _check_split(whole, f, count, rows, "rows")
    if any(jnp.ndim(leaf) and len(leaf) != rows for leaf in jax.tree.leaves(f)):
        raise InputError(f"each array in f needs one entry for each of the matrix's {rows} rows")

    def cut(start: int, blocks: int, size: int) -> Blocks:
        def rows_of(leaf: Array) -> Array:
            if jnp.ndim(leaf) == 0:
                return leaf
            return leaf[start : start + blocks * size].reshape(blocks, size, *leaf.shape[1:])

        return Blocks(jax.tree.map(rows_of, whole), jax.tree.map(rows_of, f), blocks)

    size, longer = divmod(rows, count)
    if isinstance(whole.matrix, Entries):
        edges = np.cumsum([0] + [size + 1] * longer + [size] * (count - longer))
        return stack_alike(
            (whole.replace(matrix=part), jax.tree.map(functools.partial(_between, *ends), f))
            for part, ends in zip(whole.matrix.cut(edges), itertools.pairwise(edges), strict=True)
        )
    runs = [(0, longer, size + 1), (longer * (size + 1), count - longer, size)]
    return tuple(cut(*run) for run in runs if run[1])


def _split_views(operator: Operator, f: Functional, count: int, shape: Any) -> tuple[Blocks, ...]:
    projector = projector_in(operator)
    views = len(projector.angles)
    _check_split(operator, f, count, views, "views")
    if shape is not None and tuple(shape) != operator.shape:
        raise InputError(f"shape is {shape}, but the operator takes {operator.shape}; leave it out")
    sinogram = (*projector.shape[:-2], views, projector.bins)
    for lengths in map(jnp.shape, jax.tree.leaves(f)):
        sides = zip(lengths[::-1], sinogram[::-1], strict=False)
        if len(lengths) > len(sinogram) or any(n not in (1, full) for n, full in sides):
            raise InputError(f"f has an array of shape {lengths}, but the sinogram has {sinogram}")
    subsets = (slice(first, None, count) for first in range(count))
    return stack_alike((on_views(operator, own), arrays_on_views(f, own)) for own in subsets)


def _check_split(operator: Operator, f: Functional, count: int, most: int, parts: str) -> None:
    _check_pair(operator, f)
    if checks.whole_number("count", count) > most:
        raise InputError(f"count is {count}, but there are {most} {parts}; ask for fewer blocks")
    if not f.separable:
        raise InputError(
            f"f must be a sum over rows, and {type(f).__name__} is not; keep it in one block, "
            "or if it is your own and is such a sum, set `separable = True` in its class"
        )


def _between(first: int, last: int, leaf: Any) -> Any:
    if jnp.ndim(leaf) == 0:
        return leaf
    return (np.asarray(leaf) if checks.is_concrete(leaf) else leaf)[first:last]
