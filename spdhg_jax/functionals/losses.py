"""Data terms for outliers, counts and labels. The last two see only the real part of y."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import kl_div, xlog1py, xlogy
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.vectors import AnyArray, abs_squared, inner, ratio, safe_sqrt, scale
from spdhg_jax.errors import InputError
from spdhg_jax.functionals.base import Functional, indicator
from spdhg_jax.functionals.norms import into_ball

_MOST_NEWTON_STEPS = 100  # each gains at least about 1 in a margin, so this covers any step size
_FAINTEST_MEAN = 0.05  # of the average over the bins
_NEAR = 0.1  # of the counts; nearer than this, their logarithm would lose the misfit's digits


class Huber(Functional):
    """Σ of |r|² / 2 where |r| ≤ width, and else of width · (|r| − width / 2), with r = y − data.

    Args:
        data: The measurements, shaped like y, real or complex.
        width: More than 0: the residual beyond which a measurement counts as an outlier.

    Examples:
        >>> float(sj.Huber(jnp.zeros(2), 1.0)(jnp.array([1.0, 10.0])))
        10.0
    """

    data: AnyArray
    width: ArrayLike
    separable = True
    is_finite = is_bounded_below = True

    def __post_init__(self) -> None:
        self._set(data=checks.finite("data", self.data), width=checks.positive("width", self.width))

    def __call__(self, y: Array) -> Array:
        square = abs_squared(y - self.data)
        beyond = self.width * (safe_sqrt(square) - self.width / 2)
        return jnp.sum(jnp.where(square <= jnp.square(self.width), square / 2, beyond))

    def prox(self, v: Array, step: ArrayLike) -> Array:
        return v - scale(step, self._clipped(scale(1 / (1 + step), v - self.data)))

    def conjugate_prox(self, v: Array, step: ArrayLike) -> Array:
        return self._clipped(scale(1 / (1 + step), v - scale(step, self.data)))

    def conjugate(self, y: Array) -> Array:
        inside = indicator(jnp.abs(y) - self.width, self.width)
        return inner(y, self.data) + jnp.sum(abs_squared(y)) / 2 + inside

    def curvature(self) -> float:
        return 1.0

    def smoothness(self) -> float:
        return 1.0

    def _clipped(self, r: Array) -> Array:
        return scale(into_ball(abs_squared(r), self.width), r)


class KullbackLeibler(Functional):
    """weight · Σ m − counts + counts · log(counts / m), with the mean m = y + background.

    This is the negative Poisson log-likelihood, up to a constant.

    Args:
        counts: The measured counts, 0 or more.
        weight: More than 0.
        background: The known mean of the counts that y does not explain.

    Examples:
        >>> float(sj.KullbackLeibler(jnp.array([3.0]), background=1.0)(jnp.array([2.0])))
        0.0
    """

    counts: AnyArray
    weight: ArrayLike = 1.0
    background: ArrayLike = dataclasses.field(default=0.0, kw_only=True)
    separable = True
    is_bounded_below = True

    def __post_init__(self) -> None:
        self._set(counts=checks.nonnegative("counts", self.counts))
        self._set(background=checks.nonnegative("background", self.background))
        self._set(weight=checks.positive("weight", self.weight))

    def __call__(self, y: Array) -> Array:
        counts = self._counts(y)
        misfit = ratio(y.real + (self.background - counts), counts, 1)
        near = counts * _less_log1p(misfit)
        far = kl_div(counts, y.real + self.background)
        return jnp.sum(self.weight * jnp.where(jnp.abs(misfit) < _NEAR, near, far))

    def prox(self, v: Array, step: ArrayLike) -> Array:
        # The mean solves m (m − u) = pull. Moreau's identity would round it to below 0.
        u = v.real + self.background - step * self.weight
        pull = step * self.weight * self._counts(v)
        real = _positive_root(u, pull) - self.background
        return lax.complex(real, v.imag) if jnp.iscomplexobj(v) else real

    def conjugate_prox(self, v: Array, step: ArrayLike) -> Array:
        # The smaller root of (u − y)(weight − y) = step · weight · counts, free of cancellation.
        u, pull = v.real + step * self.background, step * self.weight * self._counts(v)
        root = safe_sqrt((u - self.weight) ** 2 + 4 * pull)
        middle = u + self.weight
        y = jnp.where(
            middle > 0, ratio(2 * (u * self.weight - pull), middle + root), (middle - root) / 2
        )
        return y.astype(v.dtype)

    def conjugate(self, y: Array) -> Array:
        fraction = jnp.minimum(y.real / self.weight, 1)
        counts = self._counts(y)
        near = y.real * (counts - self.background) + self.weight * counts * _less_log1p(-fraction)
        far = -y.real * self.background - self.weight * xlog1py(counts, -fraction)
        terms = jnp.where(jnp.abs(fraction) < _NEAR, near, far)
        excess = jnp.maximum(y.real - self.weight, jnp.abs(y.imag))
        return jnp.sum(terms) + indicator(excess, self.weight)

    def curvature(self) -> Array:
        # That at a mean near the counts. A bin with no counts is taken for a faint one.
        means = self.counts + self.background
        return ratio(self.weight, means + _FAINTEST_MEAN * jnp.mean(means))

    def _counts(self, like: Array) -> Array:
        """In the precision of `like`."""
        return jnp.asarray(self.counts, like.real.dtype)


def _less_log1p(t: Array) -> Array:
    """t − log(1 + t) for |t| < `_NEAR`, by the series of artanh, in which nothing cancels."""
    t = jnp.clip(t, -_NEAR, _NEAR)
    s = t / (2 + t)
    return t * s - 2 * s**3 * sum(s ** (2 * k) / (2 * k + 3) for k in range(6))


def _positive_root(u: Array, c: ArrayLike) -> Array:
    """The larger root of m² − u m − c, free of cancellation."""
    root = safe_sqrt(u**2 + 4 * c)
    return jnp.where(u > 0, (u + root) / 2, ratio(2 * c, root - u))


class Hinge(Functional):
    """Σ weight · max(0, 1 − labels · y), for labels of −1 and 1.

    Args:
        labels: One for each entry of y.
        weight: 0 or more: one number, or one for each label.

    Examples:
        >>> float(sj.Hinge(jnp.array([1.0, -1.0]))(jnp.array([2.0, 0.5])))
        1.5
    """

    labels: AnyArray
    weight: ArrayLike = 1.0
    separable = True
    weight_field = "weight"
    is_finite = is_bounded_below = True

    def __post_init__(self) -> None:
        self._set(labels=_signs(self.labels))
        self._set(weight=checks.nonnegative("weight", self.weight))

    def __call__(self, y: Array) -> Array:
        return jnp.sum(self.weight * jnp.maximum(0, 1 - self.labels * y.real))

    def conjugate_prox(self, v: Array, step: ArrayLike) -> Array:
        margin = jnp.clip(self.labels * v.real - step, jnp.negative(self.weight), 0)
        return jnp.asarray(self.labels * margin, v.dtype)

    def conjugate(self, y: Array) -> Array:
        margin = self.labels * y.real
        excess = jnp.maximum(jnp.maximum(margin, -margin - self.weight), jnp.abs(y.imag))
        return jnp.sum(margin) + indicator(excess, self.weight)

    def curvature(self) -> Array:
        # The slope changes by the weight, across a margin of about 1.
        return jnp.mean(self.weight)


class Logistic(Functional):
    """Σ log(1 + exp(−labels · y)), for labels of −1 and 1.

    Args:
        labels: One for each entry of y.

    Examples:
        >>> round(float(sj.Logistic(jnp.array([1.0, -1.0]))(jnp.zeros(2))), 3)
        1.386
    """

    labels: AnyArray
    separable = True
    is_finite = is_bounded_below = True

    def __post_init__(self) -> None:
        self._set(labels=_signs(self.labels))

    def __call__(self, y: Array) -> Array:
        return jnp.sum(jax.nn.softplus(-self.labels * y.real))

    def prox(self, v: Array, step: ArrayLike) -> Array:
        real = _margin(v.real * self.labels / step, 1 / step) * self.labels
        return lax.complex(real, v.imag) if jnp.iscomplexobj(v) else real

    def conjugate_prox(self, v: Array, step: ArrayLike) -> Array:
        doubt = jax.nn.sigmoid(-_margin(v.real * self.labels, step))
        return jnp.asarray(-self.labels * doubt, v.dtype)

    def conjugate(self, y: Array) -> Array:
        doubt = -self.labels * y.real
        inside = jnp.clip(doubt, 0, 1)
        excess = jnp.maximum(jnp.abs(doubt - inside), jnp.abs(y.imag))
        return jnp.sum(xlogy(inside, inside) + xlog1py(1 - inside, -inside)) + indicator(
            excess, 1.0
        )

    def curvature(self) -> float:
        # It is 1/4 on the boundary between the classes, and most samples lie further out.
        return 0.1

    def smoothness(self) -> float:
        return 0.25


@jax.custom_jvp
def _margin(a: Array, slope: ArrayLike) -> Array:
    """The u with slope · u = a + sigmoid(−u)."""
    # Mirrored to u ≥ 0 the equation is concave, so Newton's steps never pass the root.
    sign = jnp.where(a < -0.5, -1, 1).astype(a.dtype)
    a = jnp.where(a < -0.5, -1 - a, a)

    def newton(u: Array) -> Array:
        tail = jax.nn.sigmoid(-u)
        return u + (a + tail - slope * u) / (slope + tail * (1 - tail))

    def rising(carry: tuple) -> Array:
        count, before, u = carry
        return (count < _MOST_NEWTON_STEPS) & jnp.any(
            u - before > jnp.finfo(u.dtype).eps ** 0.5 * (1 + u)
        )

    start = jnp.maximum(a / slope, 0)
    root = lax.while_loop(
        rising, lambda c: (c[0] + 1, c[2], newton(c[2])), (1, start, newton(start))
    )
    return sign * newton(root[2])


@_margin.defjvp
@standard_numerics
def _margin_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """By implicit differentiation, which is right at every order."""
    u, slope = _margin(*primals), primals[1]
    return u, (tangents[0] - u * tangents[1]) / (slope + jax.nn.sigmoid(u) * jax.nn.sigmoid(-u))


def _signs(labels: AnyArray) -> AnyArray:
    labels = checks.finite("labels", labels)
    if not checks.is_concrete(labels):
        return checks.nan_unless(jnp.abs(labels) == 1, labels)
    if np.any(np.abs(labels) != 1):
        raise InputError("labels must be -1 or 1; for labels of 0 and 1, pass 2 * labels - 1")
    return labels
