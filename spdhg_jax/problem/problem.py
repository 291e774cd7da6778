"""The problem min_x Σ f_i(A_i x) + g(x)."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import DTypeLike

from spdhg_jax._core import checks
from spdhg_jax._core.pytree import Pytree, static
from spdhg_jax._core.vectors import Vector
from spdhg_jax.errors import InputError
from spdhg_jax.functionals import Functional, Zero
from spdhg_jax.operators.base import float_type
from spdhg_jax.problem.blocks import Blocks, stack_alike


class Problem(Pytree):
    """min_x Σ f_i(A_i x) + g(x).

    Args:
        blocks: `(operator, f)` pairs, `Blocks`, or both. The blocks are numbered in this order.
        g: The functional of x itself; 0 by default.
        dtype: That of x. By default float32, or double or complex where an array of the problem is.

    Examples:
        >>> A, b = jnp.array([[1.0, 0.0], [0.0, 2.0]]), jnp.array([1.0, 2.0])
        >>> problem = sj.Problem([(sj.Matrix(A), sj.SquaredError(b))], g=sj.L1(0.5))
        >>> problem.count, problem.shape
        (1, (2,))
    """

    blocks: tuple[Blocks, ...]
    g: Functional
    shape: tuple[int, ...] = static()
    dtype: jnp.dtype = static()
    mesh: Mesh | None = static()
    """The devices among which `shard_blocks` divided the blocks."""

    def __init__(
        self, blocks: Iterable[Any], g: Functional | None = None, *, dtype: DTypeLike | None = None
    ) -> None:
        entries = list(blocks) if _is_collection(blocks) else [blocks]
        stacks = stack_alike(entries)
        g = Zero() if g is None else g
        if not stacks:
            raise InputError("blocks is empty; give at least one (operator, f) pair")
        if not isinstance(g, Functional):
            raise InputError(f"g must be a Functional, such as TotalVariation(0.01), not {g!r}")
        # Under `jit` the checks run once for each shape of problem, and nothing is computed.
        x = _checked_x.eval_shape(stacks, g, _given_dtype(dtype), float_type((entries, g)))
        self._set(blocks=stacks, g=g, shape=x.shape, dtype=x.dtype, mesh=None)

    @property
    def count(self) -> int:
        """n, the number of blocks."""
        return sum(stack.count for stack in self.blocks)


def check_problem(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem must be a Problem, not {type(problem).__name__}; "
            "make one with Problem(blocks, g) or mri.sense(kspace, maps, g)"
        )


def _is_collection(blocks: Any) -> bool:
    return isinstance(blocks, Iterable) and not isinstance(blocks, Blocks)


def _given_dtype(dtype: DTypeLike | None) -> jnp.dtype | None:
    if dtype is None:
        return None
    checks.one_of("dtype", jnp.dtype(dtype).name, ("float32", "float64", "complex64", "complex128"))
    return jnp.result_type(dtype)


@jax.jit(static_argnums=(2, 3))
def _checked_x(
    stacks: tuple[Blocks, ...], g: Functional, dtype: jnp.dtype | None, of_arrays: jnp.dtype
) -> Array:
    samples = [stack[0] for stack in stacks]
    shapes = sorted({tuple(A.shape) for A, _ in samples})
    if len(shapes) > 1:
        raise InputError(f"the operators in blocks take x of shapes {shapes}; they must all agree")
    declared = next(filter(None, [dtype, *(getattr(A, "dtype", None) for A, _ in samples)]), None)
    x = jnp.zeros(shapes[0], declared or of_arrays)
    if not declared and any(
        jnp.iscomplexobj(leaf) for A, _ in samples for leaf in jax.tree.leaves(A(x))
    ):
        x = x.astype(jnp.result_type(x, jnp.complex64))
    step = jnp.ones((), x.real.dtype)
    for A, f in samples:
        _check_fit("f", f, f.conjugate_prox, A(x), step)
    _check_fit("g", g, lambda v, step: g.warm_prox(v, step, g.init(v, step))[0], x, step)
    return x


def _check_fit(name: str, f: Functional, prox: Callable, v: Vector, step: Array) -> None:
    shapes = jax.tree.map(jnp.shape, v)
    held = [jnp.shape(leaf) for leaf in jax.tree.leaves(f) if jnp.ndim(leaf)]
    misfit = InputError(
        f"{name}, a {type(f).__name__} with arrays of shapes {held}, does not fit its argument "
        f"of shape {shapes}; make the shapes agree"
    )
    try:
        result = prox(v, step)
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
