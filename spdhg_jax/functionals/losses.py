"""Data terms for counts and for labels. Of a complex argument they see the real part."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import kl_div, xlog1py
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.vectors import AnyArray, ratio, safe_sqrt
from spdhg_jax.errors import InputError
from spdhg_jax.functionals.base import Functional, indicator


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

    def __post_init__(self) -> None:
        self._set(counts=checks.nonnegative("counts", self.counts))
        self._set(background=checks.nonnegative("background", self.background))
        self._set(weight=checks.positive("weight", self.weight))

    def __call__(self, y: Array) -> Array:
        mean = y.real + self.background
        return jnp.sum(self.weight * kl_div(self._counts(y), mean))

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
        terms = -y.real * self.background - self.weight * xlog1py(self._counts(y), -fraction)
        excess = jnp.maximum(y.real - self.weight, jnp.abs(y.imag))
        return jnp.sum(terms) + indicator(excess, self.weight)

    def curvature(self) -> Array:
        return ratio(jnp.mean(self.weight), jnp.mean(self.counts + self.background))

    def _counts(self, like: Array) -> Array:
        """The counts, which are often integers, in the precision of `like`."""
        return jnp.asarray(self.counts, like.real.dtype)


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

    def __post_init__(self) -> None:
        self._set(labels=checks.finite("labels", self.labels))
        self._set(weight=checks.nonnegative("weight", self.weight))
        if checks.is_concrete(self.labels) and np.any(np.abs(self.labels) != 1):
            raise InputError("labels must be -1 or 1; for labels of 0 and 1, pass 2 * labels - 1")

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
