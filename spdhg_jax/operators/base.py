"""What the solver asks of a linear operator, and the algebra of operators."""

import numbers
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from spdhg_jax._core import checks
from spdhg_jax._core.pytree import Pytree
from spdhg_jax._core.vectors import (
    Shape,
    Vector,
    abs_squared,
    add,
    checked_shape,
    conjugated,
    dtype_of,
    is_shape,
    largest,
    placeholders,
    ratio,
    safe_sqrt,
    scale,
    shape_of,
    zeros,
)
from spdhg_jax.errors import InputError
from spdhg_jax.operators.spectrum import SAFETY, measured_norm

FAINTEST_POWER = 0.1
"""Of the windows' largest. Dividing a zero-filled image by less would amplify its noise."""


class Operator(Pytree):
    """A linear map between arrays, or pytrees of arrays.

    A subclass gives `shape` and `__call__`. Its fields are the leaves of a pytree. All else is
    optional, and opens a faster path.

    `A @ B`, `A + B`, `A - B`, `c * A` and `A.H` are operators too, and `A @ x` applies A.

    Attributes:
        shape: The shape of x, as a static field or a property. For several unknowns, a pytree of
            shapes.
        window_field: The name of the field w, if A x = T(w · x) for a linear T. `solve` may then
            mix the blocks that share T.
        separate_axes: An axis of x and one of the result, if T treats each position along them
            alone. `solve` may then mix the blocks in another way at each position.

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
    is_local: ClassVar[bool] = False
    """Each entry of each result involves only that entry of x, and the one before it on an axis."""
    __array_ufunc__ = None  # so that NumPy leaves `c * A` to us

    def __init_subclass__(cls) -> None:
        # What a parent promises of its own formula does not hold for a new one.
        if "__call__" in vars(cls):
            cls.window_field = vars(cls).get("window_field")
            cls.separate_axes = vars(cls).get("separate_axes", Operator.separate_axes)  # type: ignore[method-assign]
            cls.is_local = vars(cls).get("is_local", False)
            for method in ("magnitudes", "adjoint_inverse", "on_slab"):
                setattr(cls, method, vars(cls).get(method, vars(Operator)[method]))
        super().__init_subclass__()

    if TYPE_CHECKING:

        @property
        def shape(self) -> Shape: ...

    @property
    def separate_axes(self) -> tuple[int, int] | None:
        return None

    @property
    def _units(self) -> Array | None:
        """The part of `gram_bound` that comes from the units of x's entries, if they differ."""
        return None

    def _joins(self, axis: int) -> bool:
        """For an operator that `is_local`: whether it may involve the entry before on this axis."""
        return True

    def __call__(self, x: Vector) -> Vector:
        """A x."""
        raise NotImplementedError

    def adjoint(self, y: Vector) -> Vector:
        """Aᴴy, derived from `__call__` by JAX."""
        dtype = jnp.result_type(jnp.float32, *jax.tree.leaves(y))
        # A complex operator takes a complex x, even when this y happens to be real.
        image = jax.tree.leaves(jax.eval_shape(self.__call__, placeholders(self.shape, dtype)))
        return derived_adjoint(self, y, jnp.result_type(dtype, *image))

    def gram_bound(self) -> ArrayLike | None:
        """A number, or an array like x, d with AᴴA ≤ diag(d). None if there is no closed form."""
        return None

    def magnitudes(self, power: int) -> "Operator | None":
        """The operator with entries |A_jk|^power. Without it, `solve` probes A to scale it."""
        return None

    def adjoint_inverse(self, z: Vector) -> Vector | None:
        """A y for which Aᴴy is z, but for a constant. None if there is no closed form."""
        return None

    def on_slab(self, axis: int, places: Array) -> "Operator | None":
        """The operator for an x that has only these `places` along its separate `axis`.

        With it, `solve` runs a large problem in slabs. The axis counts from the end. An index past
        the end is padding, whose values do not count.
        """
        return None

    def norm(self, dtype: DTypeLike | None = None) -> Array:
        """A deterministic upper bound on ‖A‖, over x of this dtype."""
        return self._norm_within(SAFETY, dtype)

    def _norm_within(self, margin: float, dtype: DTypeLike | None) -> Array:
        bound = self.gram_bound()
        if bound is not None:
            return safe_sqrt(largest(bound))
        x = placeholders(self.shape, dtype or natural_dtype(self))
        return measured_norm(self, jax.eval_shape(lambda v: self.adjoint(self(v)), x), margin)

    @property
    def H(self) -> "Operator":
        """The adjoint, as an operator."""
        return Adjoint(self)

    def __matmul__(self, other: Any) -> Any:
        """The operator x ↦ A(other(x)); or, for an array, A(other)."""
        if isinstance(other, Operator):
            _check_chain(self, other, may_be_stacked=True)
            return other._followed_by(self)
        if callable(other):
            raise InputError("A @ B needs two operators; wrap a function in LinearFunction")
        if shape_of(other) != checked_shape(self.shape):
            raise InputError(f"A @ x: A takes shape {self.shape}, but x has {shape_of(other)}")
        return self(other)

    def __rmatmul__(self, other: Any) -> Any:
        raise InputError("only an operator can stand left of A; wrap an array in Matrix")

    def __add__(self, other: "Operator") -> "Operator":
        """The operator x ↦ A(x) + other(x)."""
        if not isinstance(other, Operator):
            raise InputError("A + B needs two operators; to add a constant, use Shifted on f")
        if checked_shape(self.shape) != checked_shape(other.shape):
            raise InputError(f"A + B: A takes x of shape {self.shape}, but B takes {other.shape}")
        total = OperatorSum(self, other)
        if _result_shape(self) is not None and _result_shape(other) is not None:
            jax.eval_shape(total.__call__, placeholders(self.shape, natural_dtype(total)))
        return total

    def __mul__(self, factor: ArrayLike) -> "Operator":
        """The operator x ↦ factor · A(x)."""
        if not isinstance(factor, numbers.Number | Array | np.ndarray) or jnp.ndim(factor):
            raise InputError(
                "c * A needs one number; compose with @, and wrap an array in Diagonal"
            )
        return self._times(checks.finite("c in c * A", factor))

    __rmul__ = __mul__

    def __neg__(self) -> "Operator":
        return -1.0 * self

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -other

    # An operator with more structure keeps it through these two.
    def _followed_by(self, outer: "Operator") -> "Operator":
        return Composition(outer, self)

    def _times(self, factor: ArrayLike) -> "Operator":
        return Multiple(self, factor)


class Composition(Operator):
    """What `A @ B` gives."""

    outer: Operator
    inner: Operator

    @property
    def shape(self) -> Shape:
        return self.inner.shape

    @property
    def dtype(self) -> DTypeLike | None:
        return declared_dtype(self.inner)

    def __call__(self, x: Vector) -> Vector:
        _check_chain(self.outer, self.inner, may_be_stacked=False)
        return self.outer(self.inner(x))

    def adjoint(self, y: Vector) -> Vector:
        return self.inner.adjoint(self.outer.adjoint(y))

    def gram_bound(self) -> ArrayLike | None:
        outer, inner = self.outer.gram_bound(), self.inner.gram_bound()
        return None if outer is None or inner is None else scale(largest(outer), inner)

    def magnitudes(self, power: int) -> Operator | None:
        # Only a diagonal factor keeps each entry of the product a single term.
        outer, inner = self.outer.magnitudes(power), self.inner.magnitudes(power)
        is_diagonal = self.outer.is_local and self.outer.window_field
        return Composition(outer, inner) if outer and inner and is_diagonal else None


class OperatorSum(Operator):
    """What `A + B` gives."""

    first: Operator
    second: Operator

    @property
    def shape(self) -> Shape:
        return self.first.shape

    @property
    def dtype(self) -> DTypeLike | None:
        return declared_dtype(self.first) or declared_dtype(self.second)

    def __call__(self, x: Vector) -> Vector:
        first, second = self.first(x), self.second(x)
        if shape_of(first) != shape_of(second):
            raise InputError(
                f"A + B: A gives shape {shape_of(first)}, but B gives {shape_of(second)}"
            )
        return add(first, second)

    def adjoint(self, y: Vector) -> Vector:
        return add(self.first.adjoint(y), self.second.adjoint(y))

    def gram_bound(self) -> ArrayLike | None:
        first, second = self.first.gram_bound(), self.second.gram_bound()
        if first is None or second is None:
            return None
        # Cauchy–Schwarz, with the weights that make it the triangle inequality for constants.
        a, b = safe_sqrt(largest(first)), safe_sqrt(largest(second))
        return (a + b) * (ratio(first, a) + ratio(second, b))


class Multiple(Operator):
    """What `c * A` gives."""

    operator: Operator
    factor: ArrayLike

    @property
    def shape(self) -> Shape:
        return self.operator.shape

    @property
    def dtype(self) -> DTypeLike | None:
        return declared_dtype(self.operator)

    def __call__(self, x: Vector) -> Vector:
        return jax.tree.map(lambda leaf: self.factor * leaf, self.operator(x))

    def adjoint(self, y: Vector) -> Vector:
        return self.operator.adjoint(jax.tree.map(lambda leaf: jnp.conj(self.factor) * leaf, y))

    def gram_bound(self) -> ArrayLike | None:
        bound = self.operator.gram_bound()
        return None if bound is None else scale(abs_squared(self.factor), bound)

    def magnitudes(self, power: int) -> Operator | None:
        inner = self.operator.magnitudes(power)
        return inner and Multiple(inner, jnp.abs(self.factor) ** power)


class Adjoint(Operator):
    """What `A.H` gives."""

    operator: Operator

    @property
    def shape(self) -> Shape:
        return _result_shape(self.operator)

    @property
    def H(self) -> Operator:
        return self.operator

    def __call__(self, x: Vector) -> Vector:
        return self.operator.adjoint(x)

    def adjoint(self, y: Vector) -> Vector:
        return self.operator(y)

    def gram_bound(self) -> ArrayLike | None:
        bound = self.operator.gram_bound()
        return None if bound is None else largest(bound)

    def magnitudes(self, power: int) -> Operator | None:
        inner = self.operator.magnitudes(power)
        return inner and Adjoint(inner)


def applied(operator: Operator, x: Vector) -> Vector:
    """operator(x), with the errors of a user's own code put in the user's terms."""
    function = getattr(operator, "function", type(operator))
    name = f"the operator {getattr(function, '__name__', 'of a LinearFunction')}"
    try:
        return operator(x)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            f"{name} uses NumPy, SciPy or Python on the values of x, which JAX cannot trace; "
            "write it with jax.numpy, or pass its matrix to Matrix"
        ) from error
    except InputError:
        raise
    except (TypeError, ValueError, IndexError, KeyError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{name} fails on x of shape {shape_of(x)} and dtype {dtype_of(x)} ({cause}); check "
            "its shape, and if x should have another dtype, give Problem that"
        ) from error


def _result_shape(operator: Operator) -> Shape | None:
    """None for an operator that may be a stack of several."""
    x = placeholders(operator.shape, natural_dtype(operator))
    try:
        return shape_of(jax.eval_shape(lambda x: applied(operator, x), x))
    except InputError:
        if not any(jnp.ndim(leaf) for leaf in jax.tree.leaves(operator)):
            raise
        return None


def _check_chain(outer: Operator, inner: Operator, may_be_stacked: bool) -> None:
    given, taken = _result_shape(inner), checked_shape(outer.shape)
    if given is None or given == taken:
        return
    # Until `Blocks` takes it apart, a stack has one more axis. It is checked again then.
    are_arrays = is_shape(given) and is_shape(taken)
    if not (may_be_stacked and are_arrays and (given[1:] == taken or given == taken[1:])):
        raise InputError(f"A @ B: B gives shape {given}, but A takes {taken}; make them agree")


def declared_dtype(operator: Operator) -> DTypeLike | None:
    return getattr(operator, "dtype", None)


def natural_dtype(operator: Operator) -> DTypeLike:
    """That of x. Complex arrays make it complex, unless the operator takes real to real."""
    dtype = declared_dtype(operator) or float_type(operator)
    if declared_dtype(operator) or not jnp.issubdtype(dtype, jnp.complexfloating):
        return dtype
    real = jnp.finfo(dtype).dtype
    try:
        image = jax.eval_shape(lambda x: applied(operator, x), placeholders(operator.shape, real))
    except InputError:
        return dtype
    return dtype if jnp.issubdtype(dtype_of(image), jnp.complexfloating) else real


def derived_adjoint(operator: Operator, y: Vector, dtype: DTypeLike) -> Vector:
    def as_result(leaf: Array, like: Array) -> Array:
        return (leaf if jnp.iscomplexobj(like) else jnp.real(leaf)).astype(like.dtype)

    # `vjp` gives the plain transpose, so conjugate before and after. Unlike `linear_transpose`
    # it also takes loops and custom rules, and `jit` drops its unused forward pass.
    image, transpose = jax.vjp(operator, zeros(operator.shape, dtype))
    return conjugated(transpose(jax.tree.map(as_result, conjugated(y), image))[0])


def float_type(tree: object) -> jnp.dtype:
    """float32, widened to double or complex if an array in `tree` is. Scalars do not count."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if jnp.ndim(leaf) > 0]
    inexact = [leaf.dtype for leaf in arrays if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    return jnp.result_type(jnp.float32, *map(jax.dtypes.canonicalize_dtype, inexact))
