"""What the solver asks of a linear operator."""

import numbers
from collections.abc import Iterable
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from spdhg_jax._core.pytree import Pytree
from spdhg_jax._core.vectors import Vector, safe_sqrt
from spdhg_jax.errors import InputError
from spdhg_jax.operators.lanczos import SAFETY, largest_eigenvalue


class Operator(Pytree):
    """A linear map from an array x to an array, or to a pytree of arrays.

    A subclass gives `shape` and `__call__`. Its fields are the leaves of a pytree. All else is
    optional, and opens a faster path.

    Attributes:
        shape: The shape of x, as a static field or a property.
        window_field: The name of the field w, if A x = T(w · x) for a linear T. `solve` may then
            mix the blocks that share T.

    Examples:
        >>> class Reverse(sj.Operator):
        ...     shape: tuple = sj.static()
        ...
        ...     def __call__(self, x):
        ...         return 2 * x[::-1]
        >>> Reverse((3,)).adjoint(jnp.arange(3.0)).tolist()
        [4.0, 2.0, 0.0]
    """

    window_field: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        # What a parent promises of its own formula does not hold for a new one.
        if "__call__" in vars(cls):
            cls.window_field = vars(cls).get("window_field")
        super().__init_subclass__()

    if TYPE_CHECKING:

        @property
        def shape(self) -> tuple[int, ...]: ...

    def __call__(self, x: Array) -> Vector:
        """A x."""
        raise NotImplementedError

    def adjoint(self, y: Vector) -> Array:
        """Aᴴy, derived from `__call__` by JAX."""
        x = jax.ShapeDtypeStruct(self.shape, jnp.result_type(jnp.float32, *jax.tree.leaves(y)))
        # A complex operator takes a complex x, even when this y happens to be real.
        image = jax.tree.leaves(jax.eval_shape(self.__call__, x))
        return derived_adjoint(self, y, jnp.result_type(x, *image))

    def gram_bound(self) -> ArrayLike | None:
        """A number, or an array like x, d with AᴴA ≤ diag(d). None if there is no closed form."""
        return None

    def squared_entries(self) -> "Operator | None":
        """The operator with entries |A_jk|². Without it, `solve` probes A to scale it."""
        return None

    def norm(self, dtype: DTypeLike | None = None) -> Array:
        """A deterministic upper bound on ‖A‖, over x of this dtype."""
        bound = self.gram_bound()
        if bound is not None:
            return safe_sqrt(jnp.max(jnp.asarray(bound)))
        x = jax.ShapeDtypeStruct(self.shape, dtype or float_type(self))
        x = jax.eval_shape(lambda v: self.adjoint(self(v)), x)
        return SAFETY * jnp.sqrt(largest_eigenvalue(lambda v: self.adjoint(self(v)), x))


def derived_adjoint(operator: Operator, y: Vector, dtype: DTypeLike) -> Array:
    # `vjp` gives the plain transpose, so conjugate before and after. Unlike `linear_transpose`
    # it also takes loops and custom rules, and `jit` drops its unused forward pass.
    image, transpose = jax.vjp(operator, jnp.zeros(operator.shape, dtype))
    y = jax.tree.map(lambda leaf, like: jnp.conj(leaf).astype(like.dtype), y, image)
    return jnp.conj(transpose(y)[0])


def float_type(tree: object) -> jnp.dtype:
    """float32, widened to double or complex if an array in `tree` is. Scalars do not count."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if jnp.ndim(leaf) > 0]
    inexact = [leaf.dtype for leaf in arrays if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    return jnp.result_type(jnp.float32, *map(jax.dtypes.canonicalize_dtype, inexact))


def whole_numbers(name: str, values: int | Iterable[int]) -> tuple[int, ...]:
    """A shape or a list of axes as a tuple. As in NumPy, one number stands for a tuple of one."""
    listed = tuple(values) if isinstance(values, Iterable) else (values,)
    if not all(isinstance(value, numbers.Integral) for value in listed):
        raise InputError(f"{name} must be a tuple of whole numbers, not {values!r}")
    return tuple(map(int, listed))


def checked_shape(shape: int | Iterable[int]) -> tuple[int, ...]:
    lengths = whole_numbers("shape", shape)
    if min(lengths, default=1) < 1:
        raise InputError(f"shape is {lengths}; every length must be 1 or more")
    return lengths


def chosen_axes(axes: tuple[int, ...] | None, shape: tuple[int, ...]) -> tuple[int, ...]:
    """`axes` counted from the front; all of them for None."""
    rank = len(shape)
    if axes is None:
        return tuple(range(rank))
    axes = whole_numbers("axes", axes)
    chosen = tuple(axis % rank for axis in axes if -rank <= axis < rank)
    if not axes or len(set(chosen)) != len(axes):
        raise InputError(f"axes {axes} do not fit x of shape {shape}; name each axis at most once")
    return chosen
