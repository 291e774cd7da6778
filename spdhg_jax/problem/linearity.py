"""Checks of a user's own operators. With a faulty one, the iterates settle somewhere wrong."""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from spdhg_jax._core import checks
from spdhg_jax._core.hashing import noise_like
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import (
    Shape,
    Vector,
    add,
    dtype_of,
    inner,
    norm,
    placeholders,
    ratio,
    scale,
    shape_of,
    size_of,
    subtract,
)
from spdhg_jax.errors import InputError
from spdhg_jax.functionals import Functional
from spdhg_jax.operators import LinearFunction, Operator
from spdhg_jax.problem.blocks import Blocks, stack_alike, take

_TOLERANCE = 5e-3  # relative; above the errors of a gridded transform, and far above rounding
# Of the probes: a tanh is linear near 0, and a threshold everywhere but at its own size.
_SIZES = (1e-4, 1e-2, 1.0, 1e2, 1e4)
_FAULTS = (
    "is not linear: it does not take 0 to 0; move its constant into f, as in SquaredError(data) "
    "or Shifted(f, centre)",
    "is not linear: A(u − v) is not A(u) − A(v); the solver needs a linear operator, so linearise "
    "it with jax.linearize, or make what is not linear a part of f",
    "has an adjoint that does not match, or is not linear: ⟨A u, w⟩ is not ⟨u, Aᴴw⟩; check the "
    "adjoint's scale, edges and complex conjugate, or leave it out and JAX derives it",
)


def with_checked_operators(
    stacks: tuple[Blocks, ...], g: Functional, shape: Shape, dtype: DTypeLike, closures: int
) -> tuple[tuple[Blocks, ...], Functional]:
    """Refuse a faulty operator. Under `jit` nothing can be refused, so its term becomes NaN."""

    def checked(term: Any, stack: Blocks, position: str) -> Any:
        if not (own := _own_parts(stack.operator)):
            return term
        faults = _faults(stack.replace(f=None), jnp.dtype(dtype), closures)
        if not checks.is_concrete(faults):
            return _spoiled(term, faults.any())
        if np.any(faults):
            function = getattr(own[0], "function", type(own[0]))
            name = getattr(function, "__name__", "of a LinearFunction")
            raise InputError(f"the operator {name} in {position} {_FAULTS[np.argmax(faults)]}")
        return term

    for K, h in g.linear_terms(shape) or ():
        if _own_parts(K):
            g = checked(g, stack_alike([(K, h)])[0], "g")
    return tuple(checked(stack, stack, "blocks") for stack in stacks), g


@standard_numerics
def closure_checksum(
    stacks: tuple[Blocks, ...], g: Functional, shape: Shape, dtype: DTypeLike
) -> int:
    """Of the user's own operators, as JAX traces them now. It is 0 if there are none.

    JAX knows a function by its identity, and would reuse a program that holds its old constants.
    """
    blocks = [stack.operator for stack in stacks if _own_parts(stack.operator)]
    terms = [K for K, _ in g.linear_terms(shape) or () if _own_parts(K)]
    if not blocks and not terms:
        return 0

    def results(blocks: list[Operator], terms: list[Operator], x: Vector) -> list[Vector]:
        return [take(A, 0)(x) for A in blocks] + [K(x) for K in terms]

    traced = jax.make_jaxpr(results)(blocks, terms, placeholders(shape, dtype))
    checksum = zlib.crc32(str(traced).encode())
    for constant in traced.consts:
        if not checks.is_concrete(constant):
            constant = id(constant)
        elif jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
            constant = jax.random.key_data(constant)
        checksum = zlib.crc32(np.asarray(constant).tobytes(), checksum)
    return checksum or 1


def _own_parts(operator: Operator) -> list[Operator]:
    return list(filter(_is_own, jax.tree.leaves(operator, _is_own)))


def _is_own(node: Any) -> bool:
    is_foreign = isinstance(node, Operator) and not type(node).__module__.startswith("spdhg_jax.")
    return is_foreign or isinstance(node, LinearFunction)


@program(static_argnames=("dtype", "closures"))
def _faults(stack: Blocks, dtype: DTypeLike, closures: int) -> Array:
    """Whether some block has each of `_FAULTS`."""

    def probe(number: Array) -> Array:
        A, size = stack[number // len(_SIZES)][0], sizes[number % len(_SIZES)]
        like = placeholders(A.shape, dtype)
        u, v = (scale(size, noise_like(3 * number + k, like)) for k in (0, 1))
        inputs = jax.tree.map(lambda a, b: jnp.stack([0 * a, a, b, a - b]), u, v)
        results = lax.map(A, inputs)
        at_zero, Au, Av, joint = (jax.tree.map(lambda r, k=k: r[k], results) for k in range(4))
        w = noise_like(3 * number + 2, Au)
        left_over = ratio(norm(add(subtract(joint, Au), Av)), norm(Au) + norm(Av) + norm(joint))
        mismatch = _mismatch(u, Au, w, A.adjoint(w))
        return jnp.stack([norm(at_zero) > 0, left_over > _TOLERANCE, mismatch > _TOLERANCE])

    stack, sizes = lax.stop_gradient(stack), jnp.array(_SIZES, jnp.finfo(dtype).dtype)
    return lax.map(probe, jnp.arange(stack.count * len(_SIZES), dtype=jnp.int32)).any(0)


def _mismatch(u: Vector, Au: Vector, w: Vector, back: Vector) -> Array:
    """Of the two inner products, over the size that they have for random u and w."""
    if shape_of(back) != shape_of(u):
        raise InputError(f"adjoint gives shape {shape_of(back)}, but x has shape {shape_of(u)}")
    typical = sum(norm(a) * norm(b) / size_of(shape_of(a)) ** 0.5 for a, b in ((Au, w), (u, back)))
    return ratio(jnp.abs(inner(Au, w) - inner(u, back)), typical / 2)


def _spoiled(term: Any, is_faulty: Array) -> Any:
    def spoil(leaf: Any) -> Any:
        if not jnp.issubdtype(dtype_of(leaf), jnp.inexact):
            return leaf
        return checks.nan_unless(~is_faulty, leaf)

    if isinstance(term, Blocks) and jax.tree.leaves(term.f):  # to spare a copy of the operator
        return term.replace(f=jax.tree.map(spoil, term.f))
    return jax.tree.map(spoil, term)
