"""Decompositions of a stack of matrices that are safe in solves that run side by side."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax


def each_matrix(decompose: Callable[[Array], Any], matrices: Array) -> Any:
    """`decompose(matrices)`, which on a CPU takes the matrices in turn.

    There jaxlib hands a batch to XLA's threads, and holds one of them while it waits. If as many
    programs as there are threads do so at once, they wait for ever.
    """

    def in_turn(stack: Array) -> Any:
        parts = lax.map(decompose, stack.reshape(-1, *stack.shape[-2:]))
        return jax.tree.map(lambda part: part.reshape(stack.shape[:-2] + part.shape[1:]), parts)

    if matrices.ndim == 2:
        return decompose(matrices)
    return lax.platform_dependent(matrices, cpu=in_turn, default=decompose)
