"""The ends of an operator's spectrum, from products alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from spdhg_jax._core.vectors import (
    Vector,
    inner,
    largest,
    noise_like,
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
    real = jnp.finfo(like.dtype).dtype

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


def largest_eigenvalue(gram: Callable[[Vector], Vector], like: Vector, steps: int = STEPS) -> Array:
    """Lanczos's estimate, from a fixed start. It is a constant to `jax.grad`."""
    is_array = hasattr(like, "shape")
    key = jax.random.key(0)
    start = jax.random.normal(key, like.shape, like.dtype) if is_array else noise_like(key, like)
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
    return unit * jnp.linalg.eigvalsh(tridiagonal)[-1]


def least_eigenvalue(gram: Callable[[Array], Array], start: Array, wanted: Array) -> Array:
    """An estimate, from above, of the least eigenvalue whose vector is part of `start`.

    It ends early once conjugate gradients would have solved gram(v) = start, since no small
    eigenvalue is then left unseen. Infinite if `start` is 0.
    """
    start = scale(ratio(1, norm(start)), start)
    real = start.real.dtype
    faintest = (_ROUNDINGS * jnp.finfo(real).eps) ** 2

    def extend(carry: tuple) -> tuple:
        k, previous, current, alphas, betas, pivot, residual = carry
        beta = betas[k - 1]
        w = gram(current) - scale(beta, previous)
        alpha = inner(current, w)
        w = w - scale(alpha, current)
        length, pivot = norm(w), alpha - beta * (beta / pivot)
        rows = alphas.at[k].set(alpha), betas.at[k].set(length)
        residual = residual * ratio(length, jnp.abs(pivot), 1)
        return k + 1, current, scale(ratio(1, length), w), *rows, pivot, residual

    def unsolved(carry: tuple) -> Array:
        return wanted & (carry[0] < STEPS) & (carry[-1] ** 2 > faintest)

    zeros, one = jnp.zeros(STEPS, real), jnp.ones((), real)
    first = 0, jnp.zeros_like(start), start, zeros, zeros, one, one
    count, _, _, alphas, betas, _, _ = lax.while_loop(unsolved, extend, first)
    betas = jnp.where(jnp.arange(1, STEPS) < count, betas[:-1], 0)
    values, vectors = jnp.linalg.eigh(jnp.diag(alphas) + jnp.diag(betas, 1) + jnp.diag(betas, -1))
    is_part = (vectors[0] ** 2 > faintest) & start.any()
    return jnp.where(is_part, jnp.maximum(values, 0), jnp.inf).min()
