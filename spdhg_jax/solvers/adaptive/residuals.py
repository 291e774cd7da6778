"""The optimality (KKT) conditions of the whole problem, as relative residuals.

Each block, and each term of g, is a pair h(K x) with a dual variable p. At a saddle point
Σ Kᴴp = 0, and p is a subgradient of h at K x. One prox gives a p⁺ that is exactly a subgradient at
some u, so what remains to be measured is how far K x is from u.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core.pytree import exportable
from spdhg_jax._core.vectors import (
    Vector,
    abs_squared,
    add,
    inner,
    norm_squared,
    ratio,
    scale,
    shape_of,
    size_of,
    subtract,
    total,
    totals,
)
from spdhg_jax.functionals import Functional
from spdhg_jax.functionals.inner_solver import InfimalConvolution, acts_on_x
from spdhg_jax.operators import Operator
from spdhg_jax.problem.equilibration import column_powers, row_powers
from spdhg_jax.problem.problem import Problem
from spdhg_jax.problem.prox import DualAscent, Skipping
from spdhg_jax.problem.walks import sum_blocks
from spdhg_jax.solvers.step import State, Steps

_ROUNDINGS, _FLAT = 4, 32
_PROBES = 2  # of an operator whose entries are not known
_LEAST_OBJECTIVE = 0.05  # of ‖x‖ times the forces on it, since the minimum may be 0


@exportable
class Residuals(NamedTuple):
    """The relative residuals of the optimality conditions. docs/method.md defines them."""

    stationarity: Array
    complementarity: Array
    infeasibility: Array


class Sums(NamedTuple):
    """What the pairs add up to."""

    forces: Array
    """For each entry of x: the squared size of Kᴴp, if none of its terms cancelled."""
    value: Array
    gap: Array
    """The Bregman distance of h from u to K x, which is the Fenchel–Young gap at (K x, p⁺)."""
    dual_change: Array
    """The squared length of p⁺ − p."""
    dual_size: Array
    violation: Array
    """The mean square of the relative violation of a constraint's entries."""
    auxiliary: Array
    """The squared force on the auxiliary variables."""


def measure(
    problem: Problem, steps: Steps, state: State, seen: Array, rate: Array, steps_an_epoch: Array
) -> tuple[Residuals, Array]:
    """The residuals; and whether x is 0 to rounding, so that it has no relative distance.

    `rate` is the least n τ H, for the Hessian H, as far as that is known. Squared lengths are those
    of `Movement`.
    """
    x, z, tau, eps = state.x, state.z, steps.tau, jnp.finfo(steps.tau.dtype).eps

    def over_x(terms: Callable[..., dict[str, Array]], *arrays: Array) -> dict[str, Array]:
        def counted(seen: Array, *arrays: Array) -> dict[str, Array]:
            return {name: jnp.where(seen, term, 0) for name, term in terms(*arrays).items()}

        return totals(counted, seen, *arrays)

    def sizes(x: Array, tau: Array) -> dict[str, Array]:
        return {"count": jnp.ones_like(x.real), "x": abs_squared(x) / tau}

    size_of_x = over_x(sizes, x, tau)
    count, x_size = size_of_x["count"], size_of_x["x"]

    def of_block(i: Array, A: Operator, f: Functional, y: Vector) -> Sums:
        # The σ of uniform draws, so that a block that is seldom drawn counts in full.
        sigma = steps.sigma[i] / (steps_an_epoch * steps.probabilities[i])
        sums, mismatch = _of_pair(problem, A, f, A(x), y, sigma)
        if not f.has_constraint:
            return sums
        # Each row against its own length, or a few long ones would hide the others.
        typical = jnp.broadcast_to(tau * x_size / count, x.shape)
        rows = row_powers(problem, i, A, typical, _PROBES)
        shares = jax.tree.map(
            lambda r, row: _share((row > 0) * abs_squared(r), row), mismatch, rows
        )
        return sums._replace(violation=total(shares) / size_of(shape_of(shares)))

    blocks = sum_blocks(problem, of_block, state.y)
    subgradient, of_g = _of_g(problem, steps, state, seen, x_size)
    sums = add(blocks, of_g)
    forces = sums.forces + abs_squared(z)
    # Where the forces vanish at the minimiser, the curvature turns a residual into a distance.
    stiffness = jnp.minimum(rate / steps_an_epoch, 1)
    least_size = stiffness**2 * x_size

    def balance(z: Array, s: Array, forces: Array, tau: Array) -> dict[str, Array]:
        unbalanced = _share(abs_squared(z + s), forces + least_size / (count * tau))
        return {"unbalanced": unbalanced, "forces": forces * tau}

    balances = over_x(balance, z, subgradient, forces, tau)
    of_x, force_size = balances["unbalanced"] / count, balances["forces"]
    stationarity = jnp.sqrt(of_x + ratio(tau.mean() * sums.auxiliary, force_size + least_size))

    objective = sums.value + _LEAST_OBJECTIVE * jnp.sqrt(force_size) * jnp.sqrt(x_size)
    gap = jnp.where(sums.gap <= 2 * _ROUNDINGS * eps * objective, 0, sums.gap)
    by_curvature = jnp.sqrt(ratio(gap, stiffness * x_size, jnp.inf))
    complementarity = jnp.minimum(ratio(gap, objective, jnp.sign(gap)), by_curvature)

    is_zero = x_size <= (_ROUNDINGS * eps) ** 2 * force_size
    change, y_size = steps_an_epoch * blocks.dual_change, steps_an_epoch * blocks.dual_size
    change = jnp.where(change <= (_ROUNDINGS * eps) ** 2 * (x_size + y_size), 0, change)
    of_blocks = ratio(change, jnp.where(is_zero, y_size, x_size), jnp.sign(change))
    of_rows = jnp.where(is_zero, 0, blocks.violation / problem.count)
    infeasibility = jnp.sqrt(jnp.maximum(of_blocks, of_rows))
    return Residuals(stationarity, complementarity, infeasibility), is_zero


def _of_g(
    problem: Problem, steps: Steps, state: State, seen: Array, x_size: Array
) -> tuple[Array, Sums]:
    """The subgradient that one more prox gives, and the sums over g's terms."""
    g, method, x, tau = problem.g, problem.prox_method, state.x, steps.tau
    nothing = Sums(*[jnp.zeros((), tau.dtype)] * len(Sums._fields))
    if isinstance(method, Skipping):
        tau = method.every * tau  # the step of the proxes that are taken
    v = x - scale(tau, state.z)
    if not isinstance(method, DualAscent):
        if method.is_exact or isinstance(method, Skipping):
            subgradient = g.conjugate_prox(scale(1 / tau, v), 1 / tau)  # in which nothing cancels
        else:
            subgradient = scale(1 / tau, v - method(v, tau, state.prox_state)[0])
        forces = nothing.forces if g.separable else norm_squared(subgradient) / x.size
        value = _value(g, x) if method.is_exact else nothing.value
        return subgradient, nothing._replace(forces=forces, value=_finite(jnp.abs(value), 0))

    x, found = method(v, tau, state.prox_state)

    def of_term(term: tuple[Operator, Functional], p: Vector, auxiliary: Vector) -> Sums:
        K, h = term
        Kx = K(x)
        if isinstance(h, InfimalConvolution):
            value, gap, force = h.residuals(Kx, p, auxiliary)
            forces = _forces(problem, K, p)
            return nothing._replace(forces=forces, value=value, gap=gap, auxiliary=force)
        if K.is_local and not h.has_constraint and seen.ndim:
            Kx, p = scale(seen, (Kx, p))
        sigma = 1 / (tau.max() * K.norm(problem.dtype).astype(tau.dtype) ** 2)
        sums, _ = _of_pair(problem, K, h, Kx, p, sigma)
        # Under a huge λ, the rounding of a flat x would be a large gap.
        is_rounding = sums.dual_change <= (_FLAT * jnp.finfo(tau.dtype).eps) ** 2 * x_size
        sums = sums._replace(gap=jnp.where(is_rounding, 0, sums.gap))
        return sums._replace(forces=abs_squared(p)) if acts_on_x(K) and h.separable else sums

    return found.subgradient, add(*map(of_term, method.terms, found.duals, found.hidden))


def _of_pair(
    problem: Problem, K: Operator, h: Functional, Kx: Vector, p: Vector, sigma: Array
) -> tuple[Sums, Vector]:
    """Also the mismatch K x − u."""
    p_new = h.conjugate_prox(add(p, scale(sigma, Kx)), sigma)
    mismatch = scale(1 / sigma, subtract(p_new, p))
    value = _value(h, Kx)
    # Outside h's domain, the gap is taken to be the violation at the price of its multiplier.
    gap = total(jax.tree.map(lambda a, b: jnp.abs(a) * jnp.abs(b), p_new, mismatch))
    if not h.has_constraint:
        bregman = value - _value(h, subtract(Kx, mismatch)) - inner(p_new, mismatch)
        gap = _finite(jnp.abs(bregman), gap)
    sums = Sums(
        forces=_forces(problem, K, p),
        value=_finite(jnp.abs(value), 0),
        gap=gap,
        dual_change=sigma * norm_squared(mismatch),
        dual_size=norm_squared(p) / sigma,
        violation=jnp.zeros_like(sigma),
        auxiliary=jnp.zeros_like(sigma),
    )
    return sums, mismatch


def _forces(problem: Problem, K: Operator, p: Vector) -> Array:
    if (bound := K.gram_bound()) is None:
        return column_powers(problem, jnp.int32(0), K, jax.tree.map(abs_squared, p), _PROBES)
    mean_square = norm_squared(p) / size_of(problem.shape)
    return jnp.asarray(bound, mean_square.dtype) * mean_square


def _share(residual: Array, size: Array) -> Array:
    """Both are squares. It is at most 1, so that no single entry decides."""
    return ratio(residual, residual + size)


def _value(h: Functional, Kx: Vector) -> Array:
    """NaN for a denoiser."""
    return h(Kx) if h.has_value else jnp.nan * norm_squared(Kx)


def _finite(value: Array, otherwise: ArrayLike) -> Array:
    return jnp.where(jnp.isfinite(value), value, otherwise)
