"""The ends of an operator's spectrum, from products alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spdhg_jax._core.hashing import noise_like
from spdhg_jax._core.vectors import (
    EXACT,
    Vector,
    inner,
    largest,
    norm,
    ratio,
    scale,
    subtract,
    zeros_like,
)

STEPS = 80
# The estimate comes from below. After k steps from a random start in d dimensions it is short by
# more than a fraction ε with probability at most 1.65 √d exp(−√ε (2k − 1)), whatever the spectrum
# (Kuczyński and Woźniakowski, 1992). For this margin on the norm, that is 4e-10 √d.
SAFETY = 1.01
_SQUARINGS = 18  # eigenvalues that differ by more than 2⁻¹⁸ are told apart
_TRIAL_VALUES = np.append(2 ** -np.arange(0, 50, 1 / 8), 0)  # as shares of an upper bound
_DENSE_SAFETY = 1.0001  # for what the squarings and rounding leave
_POWER_STEPS = 3
_TIGHT = 1.15  # a bound this near the norm costs fewer epochs than Lanczos would
_ROUNDINGS = 30  # a part of a vector below so many roundings is taken for noise


def measured_norm(A: Any, like: Vector) -> Array:
    """An upper bound on ‖A‖, over x that are `like` this. It is a constant to `jax.grad`.

    For any positive v, ‖A‖² ≤ max(|A|ᵀ|A| v / v) (Collatz and Wielandt). With no negative entry, as
    in tomography, a few power steps make that tight, and spare Lanczos's many.
    """

    def by_lanczos() -> Array:
        return SAFETY * jnp.sqrt(largest_eigenvalue(lambda v: A.adjoint(A(v)), like))

    if (absolute := A.magnitudes(1)) is None:
        return by_lanczos()
    real, y = jnp.finfo(like.dtype).dtype, jax.eval_shape(A, like)
    if min(like.size, y.size) <= STEPS:  # Lanczos would then span the whole space
        return _dense_norm(A, like) if like.size <= y.size else _dense_norm(A.H, y)

    def power_step(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        w = lax.stop_gradient(absolute.adjoint(absolute(carry[0]))).astype(real)
        return jnp.maximum(ratio(w, w.max()), jnp.finfo(real).eps), jnp.max(w / carry[0])

    v, bound = lax.fori_loop(
        0, _POWER_STEPS, power_step, (jnp.ones(like.shape, real), jnp.zeros((), real))
    )
    above, below = jnp.sqrt(bound), lax.stop_gradient(norm(A(v.astype(like.dtype))) / norm(v))
    return lax.cond(
        above <= _TIGHT * below, lambda: above * (1 + _ROUNDINGS * jnp.finfo(real).eps), by_lanczos
    )


def _dense_norm(A: Any, like: Array) -> Array:
    basis = jnp.eye(like.size, dtype=like.dtype).reshape(-1, *like.shape)
    gram = lax.stop_gradient(lax.map(lambda v: A.adjoint(A(v)).ravel(), basis))
    return _DENSE_SAFETY * jnp.sqrt(_top_eigenvalue(gram))


def _top_eigenvalue(matrix: Array) -> Array:
    """A high power projects onto its eigenvector. `eigvalsh` would first have to load LAPACK."""

    def squared(_: int, power: Array) -> Array:
        power = scale(ratio(1, jnp.trace(power).real), power)
        return jnp.matmul(power, power, precision=EXACT)

    projection = lax.fori_loop(0, _SQUARINGS, squared, matrix)
    return ratio(inner(projection, matrix), jnp.trace(projection).real)


def largest_eigenvalue(gram: Callable[[Vector], Vector], like: Vector, steps: int = STEPS) -> Array:
    """Lanczos's estimate, from a fixed start. It is a constant to `jax.grad`."""
    start = noise_like(0, like)
    start = scale(1 / norm(start), start)
    # Working on gram / unit keeps squares of very large or small operators in range.
    unit = lax.stop_gradient(largest(jax.tree.map(jnp.abs, gram(start))))

    def extend(carry: tuple, _: None) -> tuple[tuple, tuple[Array, Array]]:
        previous, current, beta = carry
        w = subtract(scale(ratio(1, unit), lax.stop_gradient(gram(current))), scale(beta, previous))
        alpha = inner(current, w)
        w = subtract(w, scale(alpha, current))
        beta = norm(w)
        return (current, scale(ratio(1, beta), w), beta), (alpha, beta)

    carry: tuple = (zeros_like(start), start, jnp.zeros_like(unit))
    _, (alphas, betas) = lax.scan(extend, carry, length=steps)
    tridiagonal = jnp.diag(alphas) + jnp.diag(betas[:-1], 1) + jnp.diag(betas[:-1], -1)
    return unit * _top_eigenvalue(tridiagonal)


def least_eigenvalue(gram: Callable[[Array], Array], start: Array) -> Array:
    """Lanczos's estimate, to within 9%, of the least eigenvalue whose vector is part of `start`.

    Lanczos's tridiagonal matrix, less a trial value, has a negative pivot if it has an eigenvalue
    below that value (Sturm). The search ends once conjugate gradients would have solved
    gram(v) = start, since no small eigenvalue is then left unseen. Infinite if `start` is 0.
    """
    real = start.real.dtype
    trials = jnp.asarray(_TRIAL_VALUES, real)

    def extend(carry: tuple) -> tuple:
        k, previous, current, (beta, first, residual), pivots = carry
        w = gram(current) - scale(beta, previous)
        alpha = inner(current, w)
        w, first = w - scale(alpha, current), jnp.where(k == 0, alpha, first)
        pivots = jnp.where(pivots > 0, alpha - first * trials - beta * (beta / pivots), 0)
        length = norm(w)
        residual = residual * ratio(length, jnp.maximum(pivots[-1], 0))
        scalars = jnp.stack([length, first, residual])
        return k + 1, current, scale(ratio(1, length), w), scalars, pivots

    def unsolved(carry: tuple) -> Array:
        return (carry[0] < STEPS) & (carry[3][-1] > _ROUNDINGS * jnp.finfo(real).eps)

    length, scalars = norm(start), jnp.array([0, 0, 1], real)
    carry = 0, jnp.zeros_like(start), scale(ratio(1, length), start), scalars, jnp.ones_like(trials)
    *_, (_, first, _), pivots = lax.while_loop(unsolved, extend, carry)
    return jnp.where(length > 0, first * jnp.max(jnp.where(pivots > 0, trials, 0)), jnp.inf)
