"""Rotating blocks among themselves, so that all of them see every entry of x alike.

For a unitary U, Σ ‖T(w_i x) − b_i‖² is the same function of x when the windows w and the data b
become U w and U b. The step bound is not the same: it is set by the largest |w_i|² at each entry.
One coil may hold most of a pixel's signal, where n rotated ones hold little more than 1 / n each.
"""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import EXACT, abs_squared, norm_squared, ratio, scale
from spdhg_jax.problem.blocks import Blocks
from spdhg_jax.problem.problem import Problem
from spdhg_jax.solvers.adaptive.methods.base import Method, Setting

_SAMPLES = 512
_MOMENTUM = 0.6
# The steps of length 0 at the end leave U unitary to rounding.
_STEP_LENGTHS = np.concatenate([np.linspace(0.3, 0, 20), np.zeros(2)])
_FAINT = 0.2
_ENOUGH_BLOCKS = 4
_MOST_BLOCKS = 512  # the search costs the cube of their number


class Rotation(Method):
    unitaries: tuple[Array | None, ...]
    """One U for each stack of blocks, or None for a stack that cannot be mixed."""

    @classmethod
    def set_up(cls, setting: Setting) -> Self:
        return cls(tuple(_unitary(setting.problem, stack) for stack in setting.problem.blocks))

    def apply(self, setting: Setting) -> Setting:
        blocks = tuple(map(_turned, setting.problem.blocks, self.unitaries))
        return setting.replace(problem=setting.problem.replace(blocks=blocks))


def _unitary(problem: Problem, stack: Blocks) -> Array | None:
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
    return _evening(windows, unshared, jnp.result_type(problem.dtype, windows))


def _turned(stack: Blocks, unitary: Array | None) -> Blocks:
    if unitary is None:
        return stack
    return _with_arrays(stack, *_rotate(unitary, _mixed_arrays(stack)))


def _mixed_arrays(stack: Blocks) -> tuple[Array, Array]:
    A, f = stack.operator, stack.f
    return getattr(A, str(A.window_field)), getattr(f, str(f.data_field))


def _with_arrays(stack: Blocks, windows: Any, data: Any) -> Blocks:
    A, f = stack.operator, stack.f
    return stack.replace(
        operator=A.replace(**{str(A.window_field): windows}),
        f=f.replace(**{str(f.data_field): data}),
    )


@program
def _rotate(rotation: Array, stacks: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(jnp.tensordot(rotation, rows, 1, precision=EXACT) for rows in stacks)


@program(static_argnames="dtype")
def _evening(windows: Array, unshared: list[Array], dtype: jnp.dtype) -> Array:
    """A unitary U for which Σ |U w|⁶ is small, by gradient descent on a sample of the entries.

    It is the identity if the blocks differ in any of their `unshared` arrays, such as a mask.
    """
    count = len(windows)
    samples = _on_lattice(lax.stop_gradient(windows)).astype(dtype)
    samples = scale(ratio(1, jnp.abs(samples).max()), samples)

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

    start, identity = _generic_unitary(count, dtype), jnp.eye(count, dtype=dtype)
    with jax.default_matmul_precision("highest"):
        lengths = jnp.asarray(_STEP_LENGTHS, samples.real.dtype)
        (U, _), _ = lax.scan(descend, (start, jnp.zeros_like(identity)), lengths)
        is_better = unevenness(U) < unevenness(identity)
    are_alike = jnp.array([jnp.all(rows == rows[:1]) for rows in unshared], bool).all()
    return jnp.where(are_alike & is_better & _strong_ones_suffice(samples), U, identity)


def _strong_ones_suffice(samples: Array) -> Array:
    """Faint blocks that x depends on must keep their own σ_i.

    Mixed into a few strong ones, they would act so slowly that `solve` would take x for settled.
    """
    strong = jnp.sum(abs_squared(samples).max(1) >= _FAINT**2)
    return strong >= min(_ENOUGH_BLOCKS, len(samples) // 2 + 1)


def _on_lattice(windows: Array) -> Array:
    """`(block, sample)`. One spacing for all axes, so that their order does not matter."""
    shape = windows.shape[1:]
    rank = max(sum(length > 2 for length in shape), 1)
    spacing = max(int((math.prod(shape) / _SAMPLES) ** (1 / rank)), 1)
    lattice = [slice((length - 1) % spacing // 2, None, spacing) for length in shape]
    return windows[:, *lattice].reshape(len(windows), -1)


def _nearer_unitary(U: Array) -> Array:
    """One Newton–Schulz step, which squares the error in UᴴU = I."""
    return 1.5 * U - 0.5 * U @ U.conj().T @ U


def _generic_unitary(count: int, dtype: jnp.dtype) -> Array:
    """A fixed start that shares no symmetry with a ring of coils, as the DFT would."""
    real, imaginary = np.random.default_rng(0).normal(size=(2, count, count))
    entries = real + 1j * imaginary if jnp.issubdtype(dtype, jnp.complexfloating) else real
    return jnp.asarray(np.linalg.qr(entries)[0], dtype)
