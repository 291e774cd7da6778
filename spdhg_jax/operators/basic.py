"""The identity, a matrix, and a user's own linear function."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from spdhg_jax._core import checks
from spdhg_jax._core.indexing import resized
from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import EXACT, AnyArray, Shape, Vector, checked_shape, safe_sqrt
from spdhg_jax.errors import InputError
from spdhg_jax.operators.base import Operator, derived_adjoint, float_type
from spdhg_jax.operators.sparse import Entries, as_entries

# Past this many rows and columns, Lanczos is cheaper than a full eigendecomposition.
_LARGEST_EXACT_NORM = 512


class Identity(Operator):
    """x ↦ x.

    Args:
        shape: The shape of x.

    Examples:
        >>> float(sj.Identity((2, 3)).norm())
        1.0
    """

    shape: Shape = static()
    is_local = True

    def __post_init__(self) -> None:
        self._set(shape=checked_shape(self.shape))

    def __call__(self, x: Vector) -> Vector:
        return x

    def adjoint(self, y: Vector) -> Vector:
        return y

    def adjoint_inverse(self, z: Vector) -> Vector:
        return z

    def gram_bound(self) -> float:
        return 1.0

    def on_slab(self, axis: int, places: Array) -> Operator:
        return self.replace(shape=resized(self.shape, axis, places))


class Matrix(Operator):
    """x ↦ matrix @ x.

    Args:
        matrix: Rows by columns, real or complex: an array, a SciPy sparse matrix or a BCOO. A
            sparse one is never made dense. In `Blocks`, a stack of arrays.
        shape: That of x, if it is not a vector. The matrix then acts on `x.ravel()`.

    Examples:
        >>> sj.Matrix(jnp.array([[1.0, 2.0]])).adjoint(jnp.ones(1)).tolist()
        [1.0, 2.0]
    """

    matrix: AnyArray | Entries
    shape: tuple[int, ...] = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        matrix = as_entries(self.matrix) or checks.finite("matrix", self.matrix)
        if not isinstance(matrix, Entries) and jnp.ndim(matrix) < 2:
            raise InputError(f"matrix needs rows and columns, not shape {jnp.shape(matrix)}")
        columns = matrix.shape[-1]
        shape = (columns,) if self.shape is None else checked_shape(self.shape)
        if math.prod(shape) != columns:
            raise InputError(f"shape {shape} does not have one entry for each of {columns} columns")
        self._set(matrix=matrix, shape=shape)

    def replace(self, **changes: Any) -> "Matrix":
        copy = super().replace(**changes)
        if math.prod(copy.shape) != copy.matrix.shape[-1]:
            copy._set(shape=copy.matrix.shape[-1:])
        return copy

    def __call__(self, x: Array) -> Array:
        if self.matrix.ndim != 2:
            raise InputError(
                f"matrix has shape {self.matrix.shape} in one block, which needs rows and columns; "
                "Blocks takes a stack of matrices, and a pair takes one"
            )
        x = jnp.ravel(x) if len(self.shape) != 1 else x
        if isinstance(self.matrix, Entries):
            return self.matrix.times(x)
        return jnp.matmul(self.matrix, x, precision=EXACT)

    def adjoint(self, y: Array) -> Array:
        if isinstance(self.matrix, Entries):
            x = self.matrix.T.times(y.conj()).conj()
        else:
            x = jnp.matmul(y.conj(), self.matrix, precision=EXACT).conj()
        return x.reshape(self.shape) if len(self.shape) != 1 else x

    def magnitudes(self, power: int) -> "Matrix":
        def raised(values: AnyArray) -> Array:
            return jnp.abs(values) ** power

        if isinstance(self.matrix, Entries):
            return self.replace(matrix=self.matrix.replace(values=raised(self.matrix.values)))
        return self.replace(matrix=raised(self.matrix))

    def norm(self, dtype: DTypeLike | None = None) -> Array:
        rows, columns = self.matrix.shape
        if isinstance(self.matrix, Entries) or min(rows, columns) > _LARGEST_EXACT_NORM:
            return super().norm(dtype)
        wide = jnp.asarray(self.matrix if rows <= columns else self.matrix.T, float_type(self))
        largest = jnp.linalg.eigvalsh(jnp.matmul(wide, wide.conj().T, precision=EXACT))[-1]
        return safe_sqrt(largest) * (1 + 32 * jnp.finfo(largest.dtype).eps)


class LinearFunction(Operator):
    """x ↦ function(x), or function(x, parameters), with the adjoint derived by JAX.

    Args:
        function: Linear in x, and written in JAX. Values that it reads from outside are part of
            the compiled program, so a change in them compiles again.
        shape: The shape of x. For several unknowns, a pytree of shapes.
        parameters: The function's arrays, or a network. Here they stay arguments of the compiled
            program, and can differ from block to block.
        dtype: That of x. Needed only when one of x and the result is real and the other complex.

    Examples:
        >>> running_sum = sj.LinearFunction(jnp.cumsum, shape=(3,))
        >>> running_sum.adjoint(jnp.ones(3)).tolist()
        [3.0, 2.0, 1.0]
    """

    function: Callable[..., Vector] = static()
    shape: Shape = static()
    parameters: Any = None
    dtype: DTypeLike | None = static(default=None, kw_only=True)
    _holds_users_trees = True

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError("function must be callable; for an array, use Matrix")
        self._set(shape=checked_shape(self.shape))

    def __call__(self, x: Vector) -> Vector:
        return self.function(x) if self.parameters is None else self.function(x, self.parameters)

    def adjoint(self, y: Vector) -> Vector:
        return super().adjoint(y) if self.dtype is None else derived_adjoint(self, y, self.dtype)

    def norm(self, dtype: DTypeLike | None = None) -> Array:
        return super().norm(self.dtype or dtype)
