"""The ends of an operator's spectrum, from products alone."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spdhg_jax._core.hashing import noise_like
from spdhg_jax._core.vectors import (
    EXACT,
    Vector,
    inner,
    norm,
    ratio,
    scale,
    shape_of,
    size_of,
    subtract,
    zeros_like,
)

STEPS = 80
SAFETY = 1.01
"""An upper bound on a norm is at most this times the norm."""
ROUGH = 1.1
"""The same for a large operator in `solve`, where a nearer bound costs more than it saves."""
_HIDDEN = 1e-4  # the chance that a random start has too little of the top eigenvector to show it
_SQUARINGS = 18  # eigenvalues that differ by more than 2⁻¹⁸ are told apart
_TRIAL_VALUES = np.append(2 ** -np.arange(0, 50, 1 / 8), 0)  # as shares of an upper bound
_DENSE_SAFETY = 1.0001  # for what the squarings and rounding leave
_POWER_STEPS = 3
_TIGHT = 1.15  # a bound this near the norm costs fewer epochs than Lanczos would
_ROUNDINGS = 30  # a part of a vector below so many roundings is taken for noise


def measured_norm(A: Any, like: Vector, margin: float = SAFETY) -> Array:
    """An upper bound on ‖A‖, over x that are `like` this. It is a constant to `jax.grad`.

    For any positive v, ‖A‖² ≤ max(|A|ᵀ|A| v / v) (Collatz and Wielandt). With no negative entry, as
    in tomography, a few power steps make that tight, and spare Lanczos's many.
    """

    def by_lanczos() -> Array:
        return jnp.sqrt(largest_eigenvalue(lambda v: A.adjoint(A(v)), like, margin).upper)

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


class Bounds(NamedTuple):
    lower: Array
    """The Ritz value."""
    upper: Array


class _Lanczos(NamedTuple):
    steps: int | Array
    previous: Vector
    current: Vector
    alphas: Array
    betas: Array
    """The diagonal of the tridiagonal matrix, and the entries before it in each row."""
    unit: Array
    """The first Rayleigh quotient. In this unit, the squares of any operator stay in range."""
    pivots: Array
    """For each trial value: positive while it is above every eigenvalue that has been found."""
    last_square: Array
    squares: Array
    """For each trial value: the sum of the squares of Lanczos's polynomials there."""


def largest_eigenvalue(
    gram: Callable[[Vector], Vector],
    like: Vector,
    margin: float = SAFETY,
    steps: int = STEPS,
    stops_early: bool = True,
) -> Bounds:
    """Lanczos's bounds, which are at most `margin`² apart. They are constants to `jax.grad`.

    If an eigenvector has the share c of the start, the squares of Lanczos's polynomials at its
    eigenvalue add up to at most 1 / c² (Christoffel). That rules out the larger trial values, and
    the search ends once the rest are near the estimate. For a margin of 1%, 80 steps are enough
    whatever the spectrum (Kuczyński and Woźniakowski, 1992).
    """
    start = noise_like(0, like)
    start, size = scale(1 / norm(start), start), size_of(shape_of(start))
    real, spacing = norm(start).dtype, math.log(margin) / 8
    trials = jnp.exp(spacing * jnp.arange(-1, math.log(size / _HIDDEN**2) / spacing, dtype=real))

    def extend(last: _Lanczos) -> _Lanczos:
        k, w = last.steps, lax.stop_gradient(gram(last.current))
        unit = jnp.where(k == 0, inner(last.current, w), last.unit)
        w = subtract(scale(ratio(1, unit), w), scale(last.betas[k], last.previous))
        alpha = inner(last.current, w)
        w = subtract(w, scale(alpha, last.current))
        beta = norm(w)
        pivots = jnp.where(last.pivots > 0, trials - alpha - last.betas[k] ** 2 / last.pivots, 0)
        square = last.last_square * (pivots / beta) ** 2
        return _Lanczos(
            steps=k + 1,
            previous=last.current,
            current=scale(ratio(1, beta), w),
            alphas=last.alphas.at[k].set(alpha),
            betas=last.betas.at[k + 1].set(beta),
            unit=unit,
            pivots=pivots,
            last_square=square,
            squares=last.squares + square,
        )

    def among_trials(found: _Lanczos) -> Bounds:
        is_above = found.pivots > 0
        is_ruled_out = is_above & (found.squares > size / _HIDDEN**2)
        lower = jnp.max(jnp.where(is_above, trials[0], trials))
        return Bounds(lower, jnp.min(jnp.where(is_ruled_out, trials, jnp.inf)))

    def is_open(found: _Lanczos) -> Array:
        lower, upper = among_trials(found)
        return (found.steps < steps) & ((upper > margin**2 * lower) | (not stops_early))

    zeros, ones = jnp.zeros(steps + 1, real), jnp.ones_like(trials)
    first = _Lanczos(0, zeros_like(start), start, zeros, zeros, zeros[0], ones, ones, ones)
    found = lax.while_loop(is_open, extend, first)
    lower, upper = among_trials(found)
    beside = jnp.where(jnp.arange(1, steps + 1) < found.steps, found.betas[1:], 0)
    ritz = _top_eigenvalue(jnp.diag(found.alphas) + jnp.diag(beside, 1) + jnp.diag(beside, -1))
    return Bounds(found.unit * ritz, found.unit * jnp.minimum(upper, margin**2 * lower))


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
