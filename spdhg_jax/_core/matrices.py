"""Decompositions of a stack of matrices, in the form that suits each device."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from spdhg_jax._core.vectors import EXACT, ratio

Factors = tuple[Array, Array, Array]


def each_matrix(
    decompose: Callable[[Array], Any], matrices: Array, on_cuda: Callable | None = None
) -> Any:
    """`decompose(matrices)`, which on a CPU takes the matrices in turn.

    There jaxlib hands a batch to XLA's threads, and holds one of them while it waits. If as many
    programs as there are threads do so at once, they wait for ever.
    """

    def in_turn(stack: Array) -> Any:
        parts = lax.map(decompose, stack.reshape(-1, *stack.shape[-2:]))
        return jax.tree.map(lambda part: part.reshape(stack.shape[:-2] + part.shape[1:]), parts)

    if matrices.ndim == 2:
        return decompose(matrices)
    others = {} if on_cuda is None else {"cuda": on_cuda}
    return lax.platform_dependent(matrices, cpu=in_turn, default=decompose, **others)


def thin_svd(matrices: Array) -> Factors:
    """U, s and Vᴴ."""
    return each_matrix(lambda m: (*jnp.linalg.svd(m, full_matrices=False),), matrices, svd_by_eigh)


def singular_values(matrices: Array) -> Array:
    def on_cuda(stack: Array) -> Array:
        # With the vectors held, this has the derivative of s even where two values meet.
        U, _, Vh = svd_by_eigh(lax.stop_gradient(stack))
        return jnp.sum(U.conj() * jnp.matmul(stack, Vh.mT.conj(), precision=EXACT), -2).real

    return each_matrix(jnp.linalg.svdvals, matrices, on_cuda)


def svd_by_eigh(matrices: Array) -> Factors:
    """`thin_svd` by calls that take a whole batch. cuSOLVER's SVD does so only up to 32 × 32.

    The eigenvalues of [[0, R], [Rᴴ, 0]] are ±s, as exact as an SVD's; those of RᴴR would lose half
    of their digits. The vectors of a singular value of 0 are arbitrary.
    """
    rows, columns = matrices.shape[-2:]
    if rows < columns:
        U, s, Vh = svd_by_eigh(matrices.mT)
        return Vh.mT, s, U.mT
    R = jnp.linalg.qr(matrices, mode="r")
    values, vectors = jnp.linalg.eigh(jnp.block([[0 * R, R], [R.mT.conj(), 0 * R]]))
    s, V = (
        values[..., : columns - 1 : -1],
        _unit_columns(vectors[..., columns:, : columns - 1 : -1]),
    )
    return _unit_columns(jnp.matmul(matrices, V, precision=EXACT)), jnp.abs(s), V.mT.conj()


def _unit_columns(matrices: Array) -> Array:
    return ratio(matrices, jnp.linalg.norm(matrices, axis=-2, keepdims=True))
