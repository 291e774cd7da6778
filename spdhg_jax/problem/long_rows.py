"""A few very long rows of a least-squares problem, replaced by orthogonal combinations of them.

Such rows act as constraints. If they are nearly parallel, no scaling separates them, and their dual
variables take thousands of epochs. For a unitary U, the rows UᴴA and the data Uᴴb give the same
objective, and the eigenvectors of the rows' Gram matrix make them orthogonal.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from spdhg_jax._core import checks
from spdhg_jax._core.control import on_host, when
from spdhg_jax._core.programs import program
from spdhg_jax._core.pytree import Pytree
from spdhg_jax._core.vectors import abs_squared
from spdhg_jax.functionals import SquaredError
from spdhg_jax.operators import Matrix
from spdhg_jax.operators.sparse import Entries
from spdhg_jax.problem.blocks import Blocks
from spdhg_jax.problem.problem import Problem

_MOST_ROWS = 16
_SAMPLE = 1000  # rows, for the median; sorting them all would take several epochs' time
_LONG = 10.0  # times the median length


class Rotation(Pytree):
    """Of the longest rows of one stack. It leaves those that are not long as they are."""

    rows: Array
    """Their numbers, counted through all the blocks."""
    is_long: Array
    unitary: Array

    def applied(self, stack: Any) -> Blocks:
        A, f = stack.operator, stack.f
        if checks.is_concrete(self) and not on_host(self.is_long).any():
            return stack
        matrix, data = (_combined(self._mixture(f), self.rows, a) for a in (A.matrix, f.data))
        return stack.replace(operator=A.replace(matrix=matrix), f=f.replace(data=data))

    def original_duals(self, f: Any, y: Array) -> Array:
        return _combined(self._mixture(f).conj().T, self.rows, y)

    @program
    def _mixture(self, f: SquaredError) -> Array:
        """Each row keeps its weight."""
        weights = jnp.broadcast_to(_by_block(f.weight), f.data.shape).ravel()[self.rows]
        roots = jnp.sqrt(jnp.where(self.is_long, weights, 1))
        return self.unitary.conj().T * roots / roots[:, None]


def rotated(problem: Problem, rotations: tuple[Rotation | None, ...]) -> Problem:
    pairs = zip(problem.blocks, rotations, strict=True)
    return problem.replace(blocks=tuple(s if r is None else r.applied(s) for s, r in pairs))


def find_rotations(problem: Problem) -> tuple[Rotation | None, ...]:
    """One for each stack of dense matrices under squared errors."""

    def of_stack(stack: Any) -> Rotation | None:
        A, f = stack.operator, stack.f
        if type(A) is not Matrix or type(f) is not SquaredError or isinstance(A.matrix, Entries):
            return None
        is_shared = len(A.matrix) < stack.count or jnp.shape(f.data) != A.matrix.shape[:2]
        if is_shared or problem.mesh is not None:
            return None
        longest = _longest(stack)
        return when(on_host(longest.is_long).any(), lambda r: _orthogonal(stack, r), longest)

    return tuple(map(of_stack, problem.blocks))


@program
def _longest(stack: Any) -> Rotation:
    matrix = stack.operator.matrix
    squares = (_by_block(stack.f.weight) * abs_squared(matrix).sum(-1)).ravel()
    longest, rows = lax.top_k(squares, min(_MOST_ROWS, len(squares)))
    sample = squares[:: len(squares) // _SAMPLE | 1]
    typical = jnp.nanmedian(jnp.where(sample > 0, sample, jnp.nan))
    return Rotation(rows, longest > _LONG**2 * typical, jnp.eye(len(rows), dtype=matrix.dtype))


@program
def _orthogonal(stack: Any, rotation: Rotation) -> Rotation:
    is_long, matrix = rotation.is_long, stack.operator.matrix
    weights = jnp.broadcast_to(_by_block(stack.f.weight), matrix.shape[:2]).ravel()[rotation.rows]
    rows = matrix.reshape(-1, matrix.shape[-1])[rotation.rows] * jnp.sqrt(weights)[:, None]
    rows = is_long[:, None] * rows / jnp.linalg.norm(rows[0])
    # The other rows come last, and get the lowest eigenvalues.
    vectors = jnp.linalg.eigh(rows @ rows.conj().T - jnp.diag(1.0 * ~is_long))[1][:, ::-1]
    unitary = jnp.where(is_long[:, None] & is_long, vectors, rotation.unitary)
    return rotation.replace(unitary=unitary.astype(matrix.dtype))


@program
def _combined(mixture: Array, rows: Array, stacked: Array) -> Array:
    listed = stacked.reshape(-1, *stacked.shape[2:]).astype(jnp.result_type(stacked, mixture))
    return listed.at[rows].set(mixture @ listed[rows], unique_indices=True).reshape(stacked.shape)


def _by_block(weight: Any) -> Array:
    """A stack's weights, so that they broadcast against its data."""
    return jnp.asarray(weight)[:, None] if jnp.ndim(weight) == 1 else jnp.asarray(weight)
