"""The problem min_x Σ f_i(A_i x) + g(x)."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import DTypeLike

from spdhg_jax._core import checks
from spdhg_jax._core.pytree import Pytree, static
from spdhg_jax._core.vectors import (
    Shape,
    Vector,
    checked_shape,
    dtype_of,
    is_shape,
    shape_of,
    with_precision,
    zeros,
)
from spdhg_jax.errors import InputError
from spdhg_jax.functionals import Functional, Zero
from spdhg_jax.functionals.base import Composite
from spdhg_jax.functionals.composites import Separate
from spdhg_jax.operators import Operator
from spdhg_jax.operators.base import applied, declared_dtype, float_type, natural_dtype
from spdhg_jax.problem.blocks import Blocks, stack_alike
from spdhg_jax.problem.linearity import closure_checksum, with_checked_operators
from spdhg_jax.problem.parallel.division import Division
from spdhg_jax.problem.prox import ProxMethod, ProxPolicy, choose_prox


class Problem(Pytree):
    """min_x Σ f_i(A_i x) + g(x).

    Args:
        blocks: `(operator, f)` pairs, `Blocks`, or both. The blocks are numbered in this order.
        g: The functional of x itself; 0 by default. If the operators take a pytree of unknowns, a
            matching pytree of functionals.
        dtype: That of x. By default float32, or double where an array of the problem is. It is
            complex if the data are, or if an operator gives complex results.

    Examples:
        >>> A, b = jnp.array([[1.0, 0.0], [0.0, 2.0]]), jnp.array([1.0, 2.0])
        >>> problem = sj.Problem([(sj.Matrix(A), sj.SquaredError(b))], g=sj.L1(0.5))
        >>> problem.count, problem.shape
        (1, (2,))
    """

    blocks: tuple[Blocks, ...]
    g: Functional
    shape: Shape = static()
    dtype: jnp.dtype = static()
    mesh: Mesh | None = static()
    """The devices among which `shard_blocks` divided the blocks."""
    division: Division | None = static()
    """How `shard_slabs` divided x."""
    prox_policy: ProxPolicy
    has_background: bool = static()
    """Whether the entries of x that no operator sees are of no interest."""
    closures: int = static()
    """A checksum of what the user's operators read from outside, so a change compiles again."""

    def __init__(
        self, blocks: Iterable[Any], g: Any = None, *, dtype: DTypeLike | None = None
    ) -> None:
        entries = list(blocks) if _is_collection(blocks) else [blocks]
        stacks = stack_alike(entries)
        g = Zero() if g is None else g
        if not stacks:
            raise InputError("blocks is empty; give at least one (operator, f) pair")
        shape = shape_of(_zero_x.eval_shape(stacks[0]))
        if not is_shape(shape) and not isinstance(g, Separate):
            g = Separate.of(g, shape)
        if not isinstance(g, Functional):
            raise InputError(f"g must be a Functional, such as TotalVariation(0.01), not {g!r}")
        # Under `jit` the checks run once for each shape of problem, and nothing is computed.
        check = partial(_checked_x.eval_shape, stacks, g, _given_dtype(dtype), _arrays(entries, g))
        closures = closure_checksum(stacks, g, shape, dtype_of(check(0)))
        dtype = dtype_of(check(closures))
        stacks, g = with_checked_operators(stacks, g, shape, dtype, closures)
        self._set(blocks=stacks, g=g, shape=shape, dtype=dtype, mesh=None, division=None)
        self._set(prox_policy=ProxPolicy(), has_background=False, closures=closures)

    @property
    def count(self) -> int:
        """n, the number of blocks."""
        return sum(stack.count for stack in self.blocks)

    @property
    def prox_method(self) -> ProxMethod:
        return choose_prox(self.g, self.shape, self.prox_policy)


def check_problem(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem must be a Problem, not {type(problem).__name__}; "
            "make one with Problem(blocks, g) or mri.sense(kspace, maps, g)"
        )


def checked_problem(problem: Problem) -> Problem:
    """With the values that its operators read from outside now."""
    check_problem(problem)
    if not problem.closures:
        return problem
    now = closure_checksum(problem.blocks, problem.g, problem.shape, problem.dtype)
    return problem.replace(closures=now)


def _arrays(entries: list, g: Functional) -> jnp.dtype:
    """The type of the arrays, in which the operators' count only by their precision."""

    def is_operator(node: Any) -> bool:
        return isinstance(node, Operator)

    others = [node for node in jax.tree.leaves((entries, g), is_operator) if not is_operator(node)]
    return jnp.result_type(float_type(others), jnp.finfo(float_type(entries)).dtype)


def _is_collection(blocks: Any) -> bool:
    return isinstance(blocks, Iterable) and not isinstance(blocks, Blocks)


def _given_dtype(dtype: DTypeLike | None) -> jnp.dtype | None:
    if dtype is None:
        return None
    checks.one_of("dtype", jnp.dtype(dtype).name, ("float32", "float64", "complex64", "complex128"))
    return jnp.result_type(dtype)


@jax.jit
def _zero_x(stack: Blocks) -> Vector:
    return zeros(checked_shape(stack[0][0].shape), jnp.float32)


@jax.jit(static_argnames=("dtype", "of_arrays", "closures"))
def _checked_x(
    stacks: tuple[Blocks, ...],
    g: Functional,
    dtype: jnp.dtype | None,
    of_arrays: jnp.dtype,
    closures: int,
) -> Vector:
    samples = [stack[0] for stack in stacks]
    shapes = [checked_shape(A.shape) for A, _ in samples]
    if other := next((shape for shape in shapes if shape != shapes[0]), None):
        raise InputError(
            f"the operators in blocks take x of shapes {shapes[0]} and {other}; they must all agree"
        )
    declared = next(filter(None, [dtype, *(declared_dtype(A) for A, _ in samples)]), None)
    if any(jnp.issubdtype(natural_dtype(A), jnp.complexfloating) for A, _ in samples):
        of_arrays = jnp.result_type(of_arrays, jnp.complex64)
    x = zeros(shapes[0], declared or of_arrays)
    images = [applied(A, x) for A, _ in samples]
    if not declared and any(map(jnp.iscomplexobj, jax.tree.leaves(images))):
        x = zeros(shapes[0], jnp.result_type(of_arrays, jnp.complex64))
    step = jnp.ones((), jnp.finfo(dtype_of(x)).dtype)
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
    except (TypeError, ValueError, AttributeError) as error:
        raise misfit from error
    if jax.tree.map(jnp.shape, result) != shapes:
        raise misfit


def has_valid_fields(problem: Problem) -> Array:
    """For use under `jit`, where a functional's checks make NaN of what they would refuse.

    They are run again, since `replace` and `jax.tree.map` go past them.
    """
    verdicts = [jnp.asarray(True)]

    def check(f: Functional) -> None:
        for part in f.children if isinstance(f, Composite) else ():
            check(part)
        if type(f).__module__.startswith("spdhg_jax.") and hasattr(f, "__post_init__"):
            checked = f.replace()
            checked.__post_init__()
            changed = (new for name, new in vars(checked).items() if new is not vars(f)[name])
            floats = [new for new in changed if isinstance(new, Array)]
            verdicts.extend(~jnp.isnan(new).any() for new in floats)

    for f in (problem.g, *(stack.f for stack in problem.blocks)):
        check(f)
    return jnp.stack(verdicts).all()


def in_precision(problem: Problem) -> Problem:
    """The problem with every float an array of x's precision, so that no loop changes type."""
    return with_precision(problem, problem.dtype)


def as_primal(problem: Problem, v: Vector) -> Vector:
    """v in the space of x: the adjoint of a complex operator on a real x is its real part."""
    is_complex = jnp.issubdtype(problem.dtype, jnp.complexfloating)
    return jax.tree.map(lambda leaf: (leaf if is_complex else leaf.real).astype(problem.dtype), v)


def laid_out_like_x(problem: Problem, tree: Any) -> Any:
    """Arrays that a program makes from nothing would otherwise be whole on every device."""
    return tree if (division := problem.division) is None else division.laid_out(tree)


def checked_start(problem: Problem, x0: Vector) -> Vector:
    # One unknown may be given as nested lists.
    check = partial(checks.finite, "x0")
    x0 = check(x0) if is_shape(problem.shape) else jax.tree.map(check, x0)
    if shape_of(x0) != problem.shape:
        raise InputError(f"x0 has shape {shape_of(x0)}, but x has shape {problem.shape}")
    if jnp.issubdtype(dtype_of(x0), jnp.complexfloating) > jnp.issubdtype(
        problem.dtype, jnp.complexfloating
    ):
        raise InputError("x0 is complex, but this problem's x is real; pass x0.real")
    return x0
