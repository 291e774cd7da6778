"""Total variation: plain, with Huber's smoothing, and of the second order."""

import dataclasses
import itertools
import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import (
    abs_squared,
    add,
    dtype_of,
    inner,
    norm,
    norm_squared,
    ratio,
    safe_sqrt,
    scale,
    subtract,
    whole_numbers,
    zeros_like,
)
from spdhg_jax.functionals import inner_solver
from spdhg_jax.functionals.base import Functional
from spdhg_jax.functionals.inner_solver import InfimalConvolution, Terms
from spdhg_jax.functionals.norms import L1, GroupL1
from spdhg_jax.operators.gradient import BOUNDARIES, Gradient


class TotalVariation(Functional):
    """weight · Σ_pixels (Σ_axes |x − roll(x, 1, axis)|²)^½.

    As g, its prox is an inner solver that goes on where the last prox stopped. `dualize` turns it
    into an exact block.

    Args:
        weight: λ ≥ 0: one number, or one for each pixel.
        isotropic: False sums the moduli of the differences instead.
        boundary: "periodic", or "neumann" for no difference across the edge.
        axes: The axes to take differences along; by default all.
        inner_steps: How many steps the inner solver takes for each prox.

    Examples:
        >>> float(sj.TotalVariation(boundary="neumann")(jnp.array([0.0, 0.0, 3.0, 3.0])))
        3.0
    """

    weight: ArrayLike = 1.0
    isotropic: bool = static(default=True, kw_only=True)
    boundary: str = static(default="periodic", kw_only=True)
    axes: tuple[int, ...] | None = static(default=None, kw_only=True)
    inner_steps: int = static(default=1, kw_only=True)
    takes_step_array = True
    weight_field = "weight"
    is_finite = is_bounded_below = True

    def __post_init__(self) -> None:
        self._set(weight=checks.nonnegative("weight (λ)", self.weight))
        self._set(axes=None if self.axes is None else whole_numbers("axes", self.axes))
        checks.one_of("boundary", self.boundary, BOUNDARIES)
        checks.whole_number("inner_steps", self.inner_steps)

    def linear_terms(self, shape: tuple[int, ...]) -> Terms:
        norm = GroupL1 if self.isotropic else L1
        return ((Gradient(shape, axes=self.axes, boundary=self.boundary), norm(self.weight)),)

    @property
    def least_inner_steps(self) -> int:  # type: ignore[override]
        return self.inner_steps


class HuberTotalVariation(Functional):
    """weight · Σ_pixels h(‖∇x‖), with h(t) = t² / (2 width) up to `width`, and then t − width / 2.

    It keeps edges as total variation does, and does not flatten the slopes below `width`.

    Args:
        weight: λ ≥ 0: one number, or one for each pixel.
        width: More than 0, in the units of x.
        boundary: "periodic", or "neumann" for no difference across the edge.
        axes: The axes to take differences along; by default all.

    Examples:
        >>> float(sj.HuberTotalVariation(1.0, 2.0, boundary="neumann")(jnp.array([0.0, 1.0, 6.0])))
        4.25
    """

    weight: ArrayLike
    width: ArrayLike
    boundary: str = static(default="periodic", kw_only=True)
    axes: tuple[int, ...] | None = static(default=None, kw_only=True)
    takes_step_array = True
    weight_field = "weight"
    is_finite = is_bounded_below = True

    def __post_init__(self) -> None:
        self._set(weight=checks.nonnegative("weight (λ)", self.weight))
        self._set(width=checks.positive("width", self.width))
        self._set(axes=None if self.axes is None else whole_numbers("axes", self.axes))
        checks.one_of("boundary", self.boundary, BOUNDARIES)

    def linear_terms(self, shape: tuple[int, ...]) -> Terms:
        gradient = Gradient(shape, axes=self.axes, boundary=self.boundary)
        return ((gradient, GroupHuber(self.weight, self.width)),)


class GroupHuber(Functional):
    """The Huber function of each pixel's gradient."""

    weight: ArrayLike
    width: ArrayLike
    weight_field = "weight"
    is_finite = is_bounded_below = True

    def __call__(self, d: tuple[Array, ...]) -> Array:
        square = add(*map(abs_squared, d))
        inside, beyond = square / (2 * self.width), safe_sqrt(square) - self.width / 2
        return jnp.sum(self.weight * jnp.where(square <= jnp.square(self.width), inside, beyond))

    def conjugate_prox(self, v: tuple[Array, ...], step: ArrayLike) -> tuple[Array, ...]:
        shrunk = scale(self.weight / (self.weight + step * self.width), v)
        return GroupL1(self.weight).conjugate_prox(shrunk, step)

    def conjugate(self, p: tuple[Array, ...]) -> Array:
        squares = ratio(self.width * add(*map(abs_squared, p)), 2 * self.weight)
        return jnp.sum(squares) + GroupL1(self.weight).conjugate(p)


# Second-order total generalised variation (Bredies, Kunisch and Pock, 2010).


Field = tuple[Array, ...]
"""One array for each axis, or for each pair of axes."""

_SLOPE_STEP = 0.25  # w's step over x's, since a slope is smaller than the image
_ALONE = 0.03  # w's step times that of p, where there is no x
_VALUE_STEPS, _VALUE_ROUNDS, _VALUE_TOL = 100, 200, 1e-6
_TYPICAL_SLOPE = 0.1  # of the gradient's size; it balances the steps that find the value


class TotalGeneralizedVariation(Functional):
    """weight · min_w Σ_pixels ‖∇x − w‖ + ratio · ‖(∇w + ∇wᵀ) / 2‖.

    Like total variation it keeps edges, but it leaves ramps smooth. Every ∇ is that of `Gradient`,
    and the second norm is Frobenius's. The value is found by an iteration, to about 1e-4.

    Args:
        weight: λ ≥ 0: one number, or one for each pixel.
        ratio: The weight of the second order over that of the first.
        boundary: "periodic", or "neumann" for no difference across the edge.
        axes: The axes to take differences along; by default all.

    Examples:
        >>> ramp = jnp.arange(8.0)
        >>> float(sj.TotalGeneralizedVariation(boundary="neumann")(ramp)) < 1e-3
        True
    """

    weight: ArrayLike = 1.0
    ratio: ArrayLike = dataclasses.field(default=2.0, kw_only=True)
    boundary: str = static(default="periodic", kw_only=True)
    axes: tuple[int, ...] | None = static(default=None, kw_only=True)
    takes_step_array = True
    weight_field = "weight"
    is_finite = is_bounded_below = True

    def __post_init__(self) -> None:
        self._set(weight=checks.nonnegative("weight (λ)", self.weight))
        self._set(ratio=checks.positive("ratio", self.ratio))
        self._set(axes=None if self.axes is None else whole_numbers("axes", self.axes))
        checks.one_of("boundary", self.boundary, BOUNDARIES)

    def linear_terms(self, shape: tuple[int, ...]) -> Terms:
        gradient = Gradient(shape, axes=self.axes, boundary=self.boundary)
        return ((gradient, BeyondSlope(self.weight, self.ratio, gradient)),)


class BeyondSlope(Functional, InfimalConvolution):
    """d ↦ weight · min_w ‖d − w‖ + ratio · ‖E w‖. It hides w, and the dual variable q of E w."""

    weight: ArrayLike
    ratio: ArrayLike
    gradient: Gradient
    weight_field = "weight"
    is_finite = is_bounded_below = True

    def __call__(self, d: Field) -> Array:
        fixed, f = lax.stop_gradient((d, self))
        step = ratio(jnp.mean(f.weight) * math.sqrt(d[0].size), norm(fixed), 1)
        step = jnp.where(step > 0, step, 1) / (_TYPICAL_SLOPE * self.gradient.gram_bound())
        step = step.astype(d[0].real.dtype)

        def ascend(_: int, state: tuple) -> tuple:
            return f.auxiliary_step(add(state[0], scale(step, fixed)), step, state[1])

        def improve(carry: tuple) -> tuple:
            count, _, value, state = carry
            state = lax.fori_loop(0, _VALUE_STEPS, ascend, state)
            return count + 1, value, f.value_at(fixed, state[1]), state

        def moving(carry: tuple) -> Array:
            return (carry[0] < _VALUE_ROUNDS) & (jnp.abs(carry[1] - carry[2]) > _VALUE_TOL * first)

        state = zeros_like(fixed), f.first_auxiliary(fixed)
        first = f.value_at(fixed, state[1])
        *_, (_, hidden) = lax.while_loop(moving, improve, (0, 0 * first, first, state))
        # At the best w, the derivative is the one with w held still.
        return self.value_at(d, hidden)

    def conjugate_prox(self, v: Field, step: ArrayLike) -> Field:
        return inner_solver.settle(
            lambda w: self.auxiliary_step(v, step, w), v, self.first_auxiliary(v)
        )[0]

    def first_auxiliary(self, d: Field) -> tuple[Field, Field, Field]:
        """w, q, and the force p − Eᴴq on w."""
        return zeros_like((d, self._strain(d), d))

    def own_step(self, tau: ArrayLike) -> Array:
        return _SLOPE_STEP * jnp.mean(tau)

    def auxiliary_step(
        self, v: Field, step: ArrayLike, hidden: tuple, own_step: ArrayLike | None = None
    ) -> tuple[Field, tuple]:
        """A step of Loris and Verhoeven (2011) on w, like the one that x takes."""
        w, q, force = hidden
        bound, real = self.gradient.gram_bound(), jnp.finfo(dtype_of(v)).dtype
        w_step = jnp.asarray(_ALONE / jnp.max(step) if own_step is None else own_step, real)
        q_step = 1 / (2 * w_step * bound)
        ahead = add(w, scale(w_step, force))
        first, second = self._norms()
        p = first.conjugate_prox(subtract(v, scale(step, self.gradient.inside(ahead))), step)
        q = second.conjugate_prox(add(q, scale(q_step, self._strain(ahead))), q_step)
        force = subtract(self.gradient.inside(p), self._strain_adjoint(q))
        return p, (add(w, scale(w_step, force)), q, force)

    def value_at(self, d: Field, hidden: tuple) -> Array:
        (first, second), w = self._norms(), hidden[0]
        return first(subtract(d, self.gradient.inside(w))) + second(self._strain(w))

    def residuals(self, d: Field, p: Field, hidden: tuple) -> tuple[Array, Array, Array]:
        value = self.value_at(d, hidden)
        return value, jnp.abs(value - inner(p, d)), norm_squared(hidden[2])

    def _norms(self) -> tuple[Functional, Functional]:
        return GroupL1(self.weight), GroupL1(self.weight * self.ratio)

    def _strain(self, w: Field) -> Field:
        """E w. An entry off the diagonal stands for two, so it is multiplied by √2."""
        slopes = [self.gradient(part) for part in w]
        pairs = itertools.combinations(range(len(w)), 2)
        mixed = (scale(0.5**0.5, slopes[a][b] + slopes[b][a]) for a, b in pairs)
        return (*(slopes[a][a] for a in range(len(w))), *mixed)

    def _strain_adjoint(self, q: Field) -> Field:
        rank = len(self.gradient.axes or ())
        entries = {(a, a): q[a] for a in range(rank)}
        for (a, b), part in zip(itertools.combinations(range(rank), 2), q[rank:], strict=True):
            entries[a, b] = entries[b, a] = scale(0.5**0.5, part)
        rows = (tuple(entries[a, b] for b in range(rank)) for a in range(rank))
        return tuple(map(self.gradient.adjoint, rows))
