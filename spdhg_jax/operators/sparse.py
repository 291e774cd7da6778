"""A sparse matrix as a list of entries, which `Blocks` can stack and JAX can differentiate."""

import sys
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from spdhg_jax._core import checks
from spdhg_jax._core.indexing import IN_BOUNDS, by_parts
from spdhg_jax._core.pytree import Pytree, static
from spdhg_jax._core.vectors import AnyArray
from spdhg_jax.errors import InputError

_MOST_LANES = 1021  # more would outgrow a CPU's cache


class Entries(Pytree):
    """Entries that share a position add up."""

    values: AnyArray
    rows: AnyArray
    columns: AnyArray
    shape: tuple[int, int] = static()

    @property
    def ndim(self) -> int:
        return self.values.ndim + 1

    @property
    def T(self) -> Self:
        return self.replace(rows=self.columns, columns=self.rows, shape=self.shape[::-1])

    def times(self, x: Array) -> Array:
        def at_columns(part: Array) -> Array:
            return part.at[self.columns].get(**IN_BOUNDS)

        def row_sums(terms: Array) -> Array:
            return jnp.zeros(self.shape[0], terms.dtype).at[self.rows].add(terms, **IN_BOUNDS)

        return by_parts(row_sums, jnp.multiply(self.values, by_parts(at_columns, jnp.asarray(x))))

    def padded(self, count: int) -> Self:
        """The same matrix in `count` entries."""
        if not (spare := count - len(self.values)):
            return self
        values, rows, columns = (
            (np if checks.is_concrete(array) else jnp).pad(array, (0, spare))
            for array in (self.values, self.rows, self.columns)
        )
        return self.replace(values=values, rows=rows, columns=columns)

    def cut(self, edges: np.ndarray) -> list[Self]:
        """The matrices of the rows between each edge and the next."""
        if not checks.is_concrete(self.rows):
            raise InputError(
                "the indices of a sparse matrix's entries decide the shapes of its blocks, so they "
                "cannot be traced; call split_rows outside jit, or close over the indices"
            )
        values = np.asarray(self.values) if checks.is_concrete(self.values) else self.values
        rows, columns = np.asarray(self.rows), np.asarray(self.columns)
        if np.any(rows[1:] < rows[:-1]):
            order = np.argsort(rows, kind="stable")
            values, rows, columns = values[order], rows[order], columns[order]
        ends = np.searchsorted(rows, edges.astype(rows.dtype))

        def part(k: int) -> Any:
            own, first = slice(ends[k], ends[k + 1]), np.int32(edges[k])
            entries = self.replace(
                values=_interleaved(values[own]),
                rows=_interleaved(rows[own] - first),
                columns=_interleaved(columns[own]),
                shape=(int(edges[k + 1] - first), self.shape[1]),
            )
            return entries.padded(max(len(entries.values), 1))

        return [part(k) for k in range(len(edges) - 1)]


def _interleaved(entries: AnyArray) -> AnyArray:
    """Neighbouring entries then belong to different rows, so that no sum waits for the last.

    That halves a product's time on a CPU, and gains more on a GPU.
    """
    # An odd count, so that the lanes seldom meet in one column of a regular matrix.
    lanes = min(len(entries) // 8 | 1, _MOST_LANES)
    whole = len(entries) - len(entries) % lanes
    xp = entries.__array_namespace__()
    return xp.concat([entries[:whole].reshape(lanes, -1).T.ravel(), entries[whole:]])


def as_entries(matrix: Any) -> Entries | None:
    """Those of a SciPy sparse matrix, a BCOO or a BCSR; None for anything else."""
    # Whoever has such a matrix has imported its module, and others need not wait for it.
    scipy, jax_sparse = map(sys.modules.get, ("scipy.sparse", "jax.experimental.sparse"))
    is_jax = jax_sparse and isinstance(matrix, jax_sparse.BCOO | jax_sparse.BCSR)
    if not (is_jax or (scipy and scipy.issparse(matrix))):
        return matrix if isinstance(matrix, Entries) else None
    if matrix.ndim != 2 or (is_jax and matrix.n_batch + matrix.n_dense):
        raise InputError(
            f"the sparse matrix has shape {matrix.shape}; it needs just two axes, both sparse"
        )
    if is_jax:
        listed = matrix.to_bcoo() if isinstance(matrix, jax_sparse.BCSR) else matrix  # type: ignore[union-attr]
        xp = np if checks.is_concrete(listed.indices) else jnp
        # JAX pads a BCOO with positions outside the matrix.
        inside = xp.all(xp.asarray(listed.indices) < np.array(matrix.shape), axis=1)
        rows, columns = xp.where(inside, xp.asarray(listed.indices).T, 0)
        values = (
            np.where(inside, listed.data, 0)
            if checks.is_concrete(listed)
            else jnp.where(inside, listed.data, 0)
        )
    else:
        listed = matrix.tocoo()
        values, rows, columns = listed.data, listed.row, listed.col
    positions = rows.astype(np.int32), columns.astype(np.int32)
    entries = Entries(checks.finite("matrix", values), *positions, tuple(map(int, matrix.shape)))  # type: ignore[arg-type]
    return entries.padded(max(len(values), 1))
