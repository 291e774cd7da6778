"""The search for a mixture of the blocks' windows under which SPDHG is quick."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spdhg_jax._core.matrices import each_matrix
from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import abs_squared, norm_squared, ratio, scale

_SAMPLES = 512
_BANDS = 12  # neighbouring places differ little, and so share a mixture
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

    There is a unitary for each place along an `axis` of one window, or else one in all.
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
