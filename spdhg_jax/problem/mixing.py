"""Mixing the coils, or any blocks with windows, so that all of them see every entry of x alike.

For a unitary U, Σ ‖T(w_i x) − b_i‖² is the same function of x when the windows w and the data b
become U w and U b. The step bound is not the same: it is set by the largest |w_i|² at each entry.
One coil may hold most of a pixel's signal, where n rotated ones hold little more than 1 / n each.

Many coils span few dimensions. Those are then gathered into the first few blocks, and the faint
rest are seldom drawn. None is dropped.
"""

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spdhg_jax._core.devices import by_platform
from spdhg_jax._core.matrices import each_matrix
from spdhg_jax._core.programs import program
from spdhg_jax._core.pytree import Pytree
from spdhg_jax._core.vectors import EXACT, Vector, abs_squared, norm_squared, ratio, scale
from spdhg_jax.problem.blocks import Blocks
from spdhg_jax.problem.problem import Problem

# The search for a mixture of the blocks' windows under which SPDHG is quick.


_SAMPLES = 512
_BANDS = 12  # neighbouring positions differ little, and so share a mixture
_SAMPLES_A_COMPONENT = 24
_MOMENTUM = 0.6
# The steps of length 0 at the end leave U unitary to rounding.
_STEP_LENGTHS = np.concatenate([np.linspace(0.3, 0, 20), np.zeros(2)])
_FAINT = 0.2
_ENOUGH_BLOCKS = 4
_STRONG = 0.15  # of the first principal component; at 0.25, some arrays take many more epochs


@program(static_argnames="dtype")
def equalising(windows: Array, unshared: list[Array], dtype: jnp.dtype) -> Array:
    """A unitary U for which Σ |U w|⁶ is small, by gradient descent on a sample of the entries.

    It is the identity if the blocks differ in any of their `unshared` arrays, such as a mask.
    """
    samples = _normalised(_on_lattice(lax.stop_gradient(windows)).astype(dtype))
    return jnp.where(
        _may_mix(samples, unshared), _even(samples), jnp.eye(len(windows), dtype=dtype)
    )


@program(static_argnames=("dtype", "axis", "most"))
def concentration(
    windows: Array, unshared: list[Array], dtype: jnp.dtype, axis: int | None, most: int
) -> tuple[Array, Array, Array]:
    """The principal components, with the strong ones evened out; whether they may mix; and the
    count of the strong ones, which is the rank of the windows, up to `most`.

    There is a unitary for each position along an `axis` of one window, or else one in all.
    """
    count, windows = len(windows), lax.stop_gradient(windows)
    wanted = _SAMPLES_A_COMPONENT * most
    if axis is None:
        bands = _on_lattice(windows, wanted)[None]
    else:
        places = windows.shape[axis + 1]
        width = math.ceil(places / _BANDS)
        rows = jax.vmap(lambda w: _on_lattice(w, math.ceil(wanted / width)), axis + 1, 1)(windows)
        rows = jnp.pad(rows, [(0, 0), (0, -places % width), (0, 0)])
        bands = rows.reshape(count, -1, width * rows.shape[-1]).swapaxes(0, 1)
    bands = _normalised(bands.astype(dtype))

    powers, vectors = each_matrix(jnp.linalg.eigh, bands @ bands.conj().mT)
    principals, power = vectors[..., ::-1].conj().mT, powers.sum(0)[::-1]
    strong = jnp.clip(jnp.sum(power > _STRONG**2 * power[0], dtype=jnp.int32), _ENOUGH_BLOCKS, most)
    is_strong = jnp.arange(most) < strong

    def of_band(samples: Array, principal: Array) -> Array:
        seen = jnp.where(is_strong[:, None], principal[:most] @ samples, 0)
        return principal.at[:most].set(_even(_normalised(seen), strong) @ principal[:most])

    may_mix = _may_mix(bands.swapaxes(0, 1).reshape(count, -1), unshared)
    unitaries = jnp.where(
        may_mix, jax.vmap(of_band)(bands, principals), jnp.eye(count, dtype=dtype)
    )
    return (
        unitaries[0] if axis is None else jnp.repeat(unitaries, width, 0)[:places],
        may_mix,
        strong,
    )


def _even(samples: Array, mixed: Array | None = None) -> Array:
    """Only the first so many rows are `mixed`; by default all."""
    count, dtype = len(samples), samples.dtype

    def descend(carry: tuple[Array, Array], length: Array) -> tuple[tuple[Array, Array], None]:
        U, velocity = carry
        V = U @ samples
        slope = scale(abs_squared(V) ** 2, V) @ V.conj().T
        turn = slope - slope.conj().T
        # This norm is at least the spectral one, so no step is too long for `_nearer_unitary`.
        velocity = _MOMENTUM * velocity + ratio(turn, norm_squared(turn @ turn) ** 0.25)
        return (_nearer_unitary(_nearer_unitary(U - length * velocity @ U)), velocity), None

    def unevenness(U: Array) -> Array:
        return jnp.sum(abs_squared(U @ samples) ** 3)

    start, identity = (
        jnp.asarray(_generic_unitary(count, count, dtype)),
        jnp.eye(count, dtype=dtype),
    )
    if mixed is not None:
        start = jnp.asarray(
            np.stack([_generic_unitary(n + 1, count, dtype) for n in range(count)])
        )[mixed - 1]
    lengths = jnp.asarray(_STEP_LENGTHS, samples.real.dtype)
    (U, _), _ = lax.scan(descend, (start, jnp.zeros_like(identity)), lengths)
    is_better = unevenness(U) < unevenness(identity)
    return jnp.where(is_better, U, identity)


def _normalised(samples: Array) -> Array:
    return scale(ratio(1, jnp.abs(samples).max()), samples)


def are_alike(unshared: list[Array]) -> Array:
    return jnp.array([jnp.all(rows == rows[:1]) for rows in unshared], bool).all()


def _may_mix(samples: Array, unshared: list[Array]) -> Array:
    return are_alike(unshared) & _strong_ones_suffice(samples)


def _strong_ones_suffice(samples: Array) -> Array:
    """Faint blocks that x depends on must keep their own σ_i.

    Mixed into a few strong ones, they would act so slowly that `solve` would take x for settled.
    """
    strong = jnp.sum(abs_squared(samples).max(1) >= _FAINT**2)
    return strong >= min(_ENOUGH_BLOCKS, len(samples) // 2 + 1)


def _on_lattice(windows: Array, count: int = _SAMPLES) -> Array:
    """`(block, sample)`. One spacing for all axes, so that their order does not matter."""
    shape = windows.shape[1:]
    rank = max(sum(length > 2 for length in shape), 1)
    spacing = max(int((math.prod(shape) / count) ** (1 / rank)), 1)
    lattice = [slice((length - 1) % spacing // 2, None, spacing) for length in shape]
    return windows[:, *lattice].reshape(len(windows), -1)


def _nearer_unitary(U: Array) -> Array:
    """One Newton–Schulz step, which squares the error in UᴴU = I."""
    return 1.5 * U - 0.5 * U @ U.conj().T @ U


def _generic_unitary(count: int, size: int, dtype: jnp.dtype) -> np.ndarray:
    """A fixed start that shares no symmetry with a ring of coils, as the DFT would.

    It is the corner of a matrix of this size, which is otherwise the identity.
    """
    real, imaginary = np.random.default_rng(0).normal(size=(2, count, count))
    entries = real + 1j * imaginary if jnp.issubdtype(dtype, jnp.complexfloating) else real
    unitary = np.eye(size, dtype=dtype)
    unitary[:count, :count] = np.linalg.qr(entries)[0]
    return unitary


# Mixing the coils, or any blocks with windows, so that all of them see every entry of x alike.


_MOST_BLOCKS = 512  # the search costs the cube of their number
_MOST_AT_ONCE = 2**22  # entries of a stack; a copy of more would show in the peak memory
_MANY_BLOCKS, _MANY_IN_ONE_PIECE = 12, 20  # with fewer, gathering them saved no time
# At most so many principal components hold a coil array along a line, and over a plane.
_RANK_ON_A_LINE, _RANK_ON_A_PLANE = 8, 20


class Mixing(Pytree):
    unitaries: tuple[Array | None, ...]
    """One U for each stack of blocks, or None for a stack that cannot be mixed.

    With a leading axis, it has one for each position along the operator's `separate_axes`.
    """
    is_concentrated: Array | None = None
    """For one stack of many blocks: whether the `strong` first ones now hold most of it."""
    strong: Array | None = None

    def apply(self, problem: Problem, donate: bool = False) -> Problem:
        """With `donate`, the mixed windows and data take the memory of the problem's own."""
        rotate = _rotate_in_place if donate else _rotate

        def turned(stack: Blocks, unitary: Array | None) -> Blocks:
            if unitary is None:
                return stack
            axes = _axes(stack, unitary)
            return _with_arrays(stack, *rotate(unitary, _mixed_arrays(stack), axes))

        return problem.replace(blocks=tuple(map(turned, problem.blocks, self.unitaries)))

    def unmixed(self, problem: Problem, y: tuple[Vector, ...]) -> tuple[Vector, ...]:
        """The dual variables of the blocks as they were."""

        def of_stack(stack: Blocks, unitary: Array | None, rows: Vector) -> Vector:
            if unitary is None:
                return rows
            return _rotate(unitary.mT.conj(), (rows,), _axes(stack, unitary))[0]

        return tuple(map(of_stack, problem.blocks, self.unitaries, y))

    def fits(self, problem: Problem) -> Array:
        """Whether it keeps the objective of this problem, which may not be the one it was for."""
        fits = jnp.asarray(True)
        for stack, unitary in zip(problem.blocks, self.unitaries, strict=True):
            if unitary is not None:
                inputs = _search_inputs(problem, stack)
                is_identity = jnp.all(unitary == jnp.eye(stack.count))
                fits &= inputs is not None and (are_alike(inputs[1]) | is_identity)
        return fits


def find_mixing(problem: Problem, may_concentrate: bool = True) -> Mixing:
    inputs, first = [_search_inputs(problem, stack) for stack in problem.blocks], problem.blocks[0]
    axes = first.operator.separate_axes
    is_many = first.count == problem.count >= (_MANY_BLOCKS if axes else _MANY_IN_ONE_PIECE)
    if not (is_many and inputs[0] and may_concentrate):
        return Mixing(tuple(given and equalising(*given) for given in inputs))
    rank = sum(length > 2 for length in inputs[0][0].shape[1:]) - bool(axes)
    most = min(_RANK_ON_A_LINE if rank < 2 else _RANK_ON_A_PLANE, first.count)
    unitary, is_concentrated, strong = concentration(*inputs[0], axes and axes[0], most)
    return Mixing((unitary,), is_concentrated, strong)


def _search_inputs(problem: Problem, stack: Blocks) -> tuple[Array, list[Array], Any] | None:
    """The windows, the arrays in which the blocks may differ, and U's type; if they can mix."""
    # Rotating sharded blocks would gather them all on every device.
    if not (stack.operator.window_field and stack.f.data_field) or problem.mesh is not None:
        return None
    windows, data = _mixed_arrays(stack)
    if not 1 < stack.count <= _MOST_BLOCKS:
        return None
    if not jnp.shape(windows)[:1] == jnp.shape(data)[:1] == (stack.count,):
        return None
    rest = [leaf for leaf in jax.tree.leaves(_with_arrays(stack, None, None)) if jnp.ndim(leaf)]
    unshared = [leaf for leaf in rest if len(leaf) > 1]
    return windows, unshared, jnp.result_type(problem.dtype, windows)


def _axes(stack: Blocks, unitary: Array) -> tuple[int, int] | None:
    return stack.operator.separate_axes if unitary.ndim > 2 else None


def _mixed_arrays(stack: Blocks) -> tuple[Array, Array]:
    A, f = stack.operator, stack.f
    return operator.attrgetter(str(A.window_field))(A), operator.attrgetter(str(f.data_field))(f)


def _with_arrays(stack: Blocks, windows: Any, data: Any) -> Blocks:
    A, f = stack.operator, stack.f
    return stack.replace(
        operator=_with_field(A, str(A.window_field), windows),
        f=_with_field(f, str(f.data_field), data),
    )


def _with_field(tree: Any, path: str, value: Any) -> Any:
    """A wrapper names the field of what it wraps, as in "f.data"."""
    name, _, rest = path.partition(".")
    return tree.replace(**{name: _with_field(getattr(tree, name), rest, value) if rest else value})


def _rotated(
    unitary: Array, stacks: tuple[Array, ...], axes: tuple[int, ...] | None
) -> tuple[Array, ...]:
    def along(rows: Array, axis: int | None) -> Array:
        rows = rows.astype(jnp.result_type(unitary, rows))
        at_once = functools.partial(_rotated_at_once, unitary, rows, axis)
        is_small = axis is None and (rows.size <= _MOST_AT_ONCE or rows.ndim < 3)
        # With several devices the axis may be sharded, and a loop would move each of its slices.
        if is_small or jax.device_count() > 1:
            return at_once()
        return by_platform(functools.partial(_rotated_in_turn, unitary, rows, axis), at_once)

    return tuple(map(along, stacks, axes or [None] * len(stacks)))


def _rotated_at_once(unitary: Array, rows: Array, axis: int | None) -> Array:
    if axis is None:
        return jnp.tensordot(unitary, rows, 1, precision=EXACT)
    mixed = jnp.einsum("pij,jp...->ip...", unitary, rows.swapaxes(1, axis + 1), precision=EXACT)
    return mixed.swapaxes(1, axis + 1)


def _rotated_in_turn(unitary: Array, rows: Array, axis: int | None) -> Array:
    """One position at a time, since a single product would need a copy or two of the stack."""
    along = 1 + (int(np.argmax(rows.shape[1:-1])) if axis is None else axis)

    def at(position: Array, rows: Array) -> Array:
        part = lax.dynamic_index_in_dim(rows, position, along)
        matrix = unitary if axis is None else unitary[position]
        part = jnp.tensordot(matrix, part, 1, precision=EXACT)
        return lax.dynamic_update_index_in_dim(rows, part, position, along)

    return lax.fori_loop(0, rows.shape[along], at, rows)


_rotate = program(_rotated, static_argnames="axes")
_rotate_in_place = program(_rotated, static_argnames="axes", donate_argnames="stacks")
