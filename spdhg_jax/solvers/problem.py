"""The problem min_x Σ f_i(A_i x) + g(x)."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from spdhg_jax._pytree import Pytree, static
from spdhg_jax._vectors import Vector, add, zeros_like
from spdhg_jax.errors import InputError
from spdhg_jax.functionals import Functional, Zero
from spdhg_jax.functionals.composite import Composite
from spdhg_jax.operators import Operator
from spdhg_jax.operators.base import float_type
from spdhg_jax.solvers.blocks import Blocks, stack_alike, take


class Problem(Pytree):
    """min_x Σ f_i(A_i x) + g(x).

    `blocks` lists `(operator, f)` pairs, `Blocks`, or both; the blocks are numbered in that
    order. x is float32, or double or complex where an array of the problem is, or `dtype`.

    >>> A, b = jnp.array([[1.0, 0.0], [0.0, 2.0]]), jnp.array([1.0, 2.0])
    >>> problem = sj.Problem([(sj.Matrix(A), sj.SquaredError(b))], g=sj.L1(0.5))
    >>> float(sj.objective(problem, jnp.ones(2)))
    1.0
    """

    blocks: tuple[Blocks, ...]
    g: Functional
    shape: tuple[int, ...] = static()
    dtype: jnp.dtype = static()
    _device_axis: str | None = static()
    """Set inside `shard_map`, where `blocks` are this device's share."""

    def __init__(
        self, blocks: Iterable[Any], g: Functional | None = None, dtype: DTypeLike | None = None
    ) -> None:
        stacks = stack_alike([blocks] if isinstance(blocks, Blocks) else blocks)
        g = Zero() if g is None else g
        if not stacks:
            raise InputError("blocks is empty; give at least one (operator, f) pair")
        if not isinstance(g, Functional):
            raise InputError(f"g must be a Functional, such as TotalVariation(0.01), not {g!r}")
        shape, dtype = _infer_x(stacks, g, dtype)
        self._set(blocks=stacks, g=g, shape=shape, dtype=dtype, _device_axis=None)

    @property
    def count(self) -> int:
        """n, the number of blocks."""
        return sum(stack.count for stack in self.blocks)


def _infer_x(
    stacks: tuple[Blocks, ...], g: Functional, dtype: DTypeLike | None
) -> tuple[tuple[int, ...], jnp.dtype]:
    # Under `jit` the checks run once for each shape of problem, and nothing is computed.
    x = _checked_x.eval_shape(stacks, g, dtype and jnp.result_type(dtype))
    return x.shape, x.dtype


@jax.jit(static_argnums=2)
def _checked_x(stacks: tuple[Blocks, ...], g: Functional, dtype: jnp.dtype | None) -> Array:
    samples = [stack[0] for stack in stacks]
    shapes = sorted({tuple(A.shape) for A, _ in samples})
    if len(shapes) > 1:
        raise InputError(f"the operators in blocks take x of shapes {shapes}; they must all agree")
    declared = [A.dtype for A, _ in samples if getattr(A, "dtype", None)]  # type: ignore[attr-defined]
    x = jnp.zeros(shapes[0], dtype or next(iter(declared), float_type((stacks, g))))
    if not (dtype or declared) and any(
        jnp.iscomplexobj(leaf) for A, _ in samples for leaf in jax.tree.leaves(A(x))
    ):
        x = x.astype(jnp.result_type(x, jnp.complex64))
    for A, f in samples:
        _check_fit("f", f, A(x), lambda v, f=f: f.conjugate_prox(v, 1.0))  # type: ignore[misc]
    _check_fit("g", g, x, lambda v: g.warm_prox(v, 1.0, g.init(v))[0])
    return x


def _check_fit(name: str, f: Functional, v: Vector, prox: Callable[[Vector], Vector]) -> None:
    shapes = jax.tree.map(jnp.shape, v)
    held = [jnp.shape(leaf) for leaf in jax.tree.leaves(f) if jnp.ndim(leaf)]
    misfit = InputError(
        f"{name}, a {type(f).__name__} with arrays of shapes {held}, does not fit its argument "
        f"of shape {shapes}; make the shapes agree"
    )
    try:
        result = prox(v)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise misfit from error
    if jax.tree.map(jnp.shape, result) != shapes:
        raise misfit


def in_precision(problem: Problem) -> Problem:
    """The problem with every float an array of x's precision, so that no loop changes type."""
    real = jnp.finfo(problem.dtype).dtype

    def cast(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        if jnp.iscomplexobj(leaf):
            return leaf.astype(jnp.result_type(real, jnp.complex64))
        return leaf.astype(real) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(cast, problem)


def as_primal(problem: Problem, v: Array) -> Array:
    """v in the space of x: the adjoint of a complex operator on a real x is its real part."""
    return (v if jnp.iscomplexobj(problem.dtype.type(0)) else v.real).astype(problem.dtype)


def offsets(problem: Problem) -> list[int]:
    """The number of each stack's first block."""
    return [0, *itertools.accumulate(stack.count for stack in problem.blocks)][:-1]


def sum_over_devices(problem: Problem, v: Vector) -> Vector:
    return v if problem._device_axis is None else lax.psum(v, problem._device_axis)


def map_blocks(problem: Problem, function: Callable[[Operator, Functional], Array]) -> Array:
    """function(A_i, f_i) for each i, one block at a time."""

    def over(stack: Blocks) -> Array:
        return lax.map(lambda i: function(*stack[i]), jnp.arange(stack.count, dtype=jnp.int32))

    return jnp.concatenate([over(stack) for stack in problem.blocks])


def sum_blocks(
    problem: Problem, function: Callable[..., Vector], y: tuple[Vector, ...] | None = None
) -> Vector:
    """Σ function(i, A_i, f_i, y_i), one block at a time, so that memory is that of one block."""

    def over(stack: Blocks, offset: int, rows: Vector) -> Vector:
        def term(i: Array) -> Vector:
            return function(offset + i, *stack[i], take(rows, i))

        indices = jnp.arange(stack.count, dtype=jnp.int32)
        zero = zeros_like(jax.eval_shape(term, indices[0]))
        return lax.scan(lambda partial, i: (add(partial, term(i)), None), zero, indices)[0]

    sums = map(over, problem.blocks, offsets(problem), y or itertools.repeat(None))
    return sum_over_devices(problem, add(*sums))


@jax.jit
def objective(problem: Problem, x: Array) -> Array:
    """Σ f_i(A_i x) + g(x)."""
    if jnp.shape(x) != problem.shape:
        raise InputError(f"x has shape {jnp.shape(x)}, but the problem's is {problem.shape}")
    x = jnp.asarray(x, jnp.result_type(x, problem.dtype))
    return sum_blocks(problem, lambda i, A, f, _: f(A(x))) + problem.g(x)


def dualize(problem: Problem) -> Problem:
    """The same problem with no inner solver: total variation, or a sum, in g becomes blocks.

    Every prox is then exact, as the convergence theorem asks.
    """
    if not isinstance(problem.g, Composite):
        return problem
    added = tuple(stack_alike([term])[0] for term in problem.g.terms(problem.shape))
    return problem.replace(blocks=problem.blocks + added, g=Zero())
