"""The sums of the rows and of the columns of |A|, or what can stand in for them."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from spdhg_jax._core.hashing import noise_like
from spdhg_jax._core.vectors import Vector, ratio, where
from spdhg_jax.operators import Operator
from spdhg_jax.problem.preprocessing.equilibration import ScaledOperator

_ROUNDINGS = 100  # by which a sum of entries that are 0 may miss 0, as after an FFT


def absolute_sums(A: Operator, x: Vector) -> tuple[Vector, Vector]:
    """Some r and c for which r^-½ A c^-½ has a norm of at most 1."""
    dtype, y = jax.tree.leaves(x)[0].dtype, jax.eval_shape(A, x)
    ones = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, jnp.finfo(dtype).dtype), (x, y))
    if (absolute := A.magnitudes(1)) is not None:
        return absolute(ones[0]), absolute.adjoint(ones[1])
    if (bound := A.gram_bound()) is not None:
        return A.norm(dtype), jax.tree.map(lambda d: ratio(d, A.norm(dtype)), bound)
    if not all(isinstance(one, Array) for one in ones):
        return A.norm(dtype), A.norm(dtype)
    # The entries are hidden. If none seems negative, A is |A|; a measurement makes that safe.
    (rows, by_rows), (columns, by_columns) = _plain_sums(A, x), _plain_sums(A.H, y)
    rows, columns = where(by_rows & by_columns, (rows, columns), ones[::-1])
    size = ScaledOperator(A, lax.rsqrt(rows), lax.rsqrt(columns)).norm(dtype)
    return size * rows, size * columns


def _plain_sums(A: Operator, like: Array) -> tuple[Array, Array]:
    """The sums of the rows, kept above their rounding; and whether |A v| ≤ A |v| for a random v."""
    v = noise_like(0, like)
    sums, above = A(jnp.ones_like(v)).real, A(jnp.abs(v).astype(v.dtype)).real
    rounding = _ROUNDINGS * jnp.finfo(sums.dtype).eps * sums.max()
    seems_nonnegative = jnp.all(jnp.abs(A(v)) <= above + rounding) & (rounding > 0)
    return jnp.maximum(sums, rounding), seems_nonnegative
