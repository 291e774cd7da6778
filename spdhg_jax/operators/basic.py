"""The identity, a dense matrix, and a user's own linear function."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from spdhg_jax._core import checks
from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import EXACT, AnyArray, Vector, abs_squared, safe_sqrt
from spdhg_jax.errors import InputError
from spdhg_jax.operators.base import Operator, checked_shape, derived_adjoint, float_type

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

    shape: tuple[int, ...] = static()

    def __post_init__(self) -> None:
        self._set(shape=checked_shape(self.shape))

    def __call__(self, x: Array) -> Array:
        return x

    def adjoint(self, y: Array) -> Array:
        return y

    def gram_bound(self) -> float:
        return 1.0


class Matrix(Operator):
    """x ↦ matrix @ x.

    Args:
        matrix: Rows by columns, real or complex. In `Blocks`, a stack of them.

    Examples:
        >>> sj.Matrix(jnp.array([[1.0, 2.0]])).adjoint(jnp.ones(1)).tolist()
        [1.0, 2.0]
    """

    matrix: AnyArray

    def __post_init__(self) -> None:
        self._set(matrix=checks.finite("matrix", self.matrix))
        if jnp.ndim(self.matrix) < 2:
            raise InputError(f"matrix needs rows and columns, not shape {jnp.shape(self.matrix)}")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape[-1:]

    def __call__(self, x: Array) -> Array:
        if self.matrix.ndim != 2:
            raise InputError(
                f"matrix has shape {self.matrix.shape} in one block, which needs rows and columns; "
                "Blocks takes a stack of matrices, and a pair takes one"
            )
        return jnp.matmul(self.matrix, x, precision=EXACT)

    def adjoint(self, y: Array) -> Array:
        return jnp.matmul(y.conj(), self.matrix, precision=EXACT).conj()

    def squared_entries(self) -> "Matrix":
        return self.replace(matrix=abs_squared(self.matrix))

    def norm(self, dtype: DTypeLike | None = None) -> Array:
        rows, columns = self.matrix.shape
        if min(rows, columns) > _LARGEST_EXACT_NORM:
            return super().norm(dtype)
        wide = jnp.asarray(self.matrix if rows <= columns else self.matrix.T, float_type(self))
        largest = jnp.linalg.eigvalsh(jnp.matmul(wide, wide.conj().T, precision=EXACT))[-1]
        return safe_sqrt(largest) * (1 + 32 * jnp.finfo(largest.dtype).eps)


class LinearFunction(Operator):
    """x ↦ function(x), or function(x, parameters), with the adjoint derived by JAX.

    Args:
        function: Linear in x, and written in JAX.
        shape: The shape of x.
        parameters: The function's arrays. Here they stay arguments of the compiled program, and
            can differ from block to block.
        dtype: That of x. Needed only when one of x and the result is real and the other complex.

    Examples:
        >>> running_sum = sj.LinearFunction(jnp.cumsum, shape=(3,))
        >>> running_sum.adjoint(jnp.ones(3)).tolist()
        [3.0, 2.0, 1.0]
    """

    function: Callable[..., Vector] = static()
    shape: tuple[int, ...] = static()
    parameters: Any = None
    dtype: DTypeLike | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError("function must be callable; for an array, use Matrix")
        self._set(shape=checked_shape(self.shape))

    def __call__(self, x: Array) -> Vector:
        return self.function(x) if self.parameters is None else self.function(x, self.parameters)

    def adjoint(self, y: Vector) -> Array:
        return super().adjoint(y) if self.dtype is None else derived_adjoint(self, y, self.dtype)

    def norm(self, dtype: DTypeLike | None = None) -> Array:
        return super().norm(self.dtype or dtype)
