"""Low-rank penalties, of a whole matrix and of the patches of a series."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.matrices import singular_values, thin_svd
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import ratio
from spdhg_jax.errors import InputError
from spdhg_jax.functionals.base import Functional, check_step, indicator


class NuclearNorm(Functional):
    """weight · Σ of the singular values of x. Leading axes, if any, count several matrices.

    Args:
        weight: λ ≥ 0, one number.

    Examples:
        >>> float(sj.NuclearNorm(2.0)(jnp.diag(jnp.array([3.0, -1.0]))))
        8.0
    """

    weight: ArrayLike = 1.0
    weight_field = "weight"
    is_finite = is_bounded_below = True

    def __post_init__(self) -> None:
        self._set(weight=checks.nonnegative("weight (λ)", self.weight))

    def __call__(self, x: Array) -> Array:
        return jnp.sum(singular_values(self._matrices(x))) * self.weight

    def prox(self, v: Array, step: ArrayLike) -> Array:
        check_step(self, step)
        return _shrunk(self._matrices(v), jnp.asarray(step * self.weight, v.real.dtype))

    def conjugate_prox(self, v: Array, step: ArrayLike) -> Array:
        check_step(self, step)
        return v - self.prox(v, 1.0)

    def conjugate(self, y: Array) -> Array:
        return indicator(singular_values(self._matrices(y)) - self.weight, 4 * self.weight)

    def _matrices(self, x: Array) -> Array:
        if jnp.ndim(x) < 2 or jnp.ndim(self.weight):
            raise InputError(
                f"NuclearNorm needs a matrix and one weight, not shapes {jnp.shape(x)} and "
                f"{jnp.shape(self.weight)}; give x two axes"
            )
        return x


@jax.custom_jvp
@standard_numerics
def _shrunk(matrix: Array, by: Array) -> Array:
    """The matrix with each singular value lowered by so much, down to 0."""
    U, s, Vh = thin_svd(matrix)
    return U * jnp.maximum(s - by, 0)[..., None, :] @ Vh


@_shrunk.defjvp
@standard_numerics
def _shrunk_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """By divided differences (Candès, Sing-Long and Trzasko, 2013).

    The SVD's own derivative is infinite where two singular values meet, though this one is not.
    """
    (matrix, by), (change, more) = primals, tangents
    U, s, Vh = thin_svd(matrix)
    kept, is_kept = jnp.maximum(s - by, 0), (s > by).astype(s.dtype)
    s_i, s_j, f_i, f_j = s[..., :, None], s[..., None, :], kept[..., :, None], kept[..., None, :]
    apart = jnp.where((f_i > 0) & (f_j > 0), 1, ratio(f_i - f_j, s_i - s_j))
    together, gain = ratio(f_i + f_j, s_i + s_j), ratio(kept, s)[..., None, :]

    V, Uh = Vh.mT.conj(), U.mT.conj()
    inside = Uh @ change @ V
    core = (apart + together) / 2 * inside + (apart - together) / 2 * inside.mT.conj()
    left, right = change @ V - U @ inside, Uh @ change - inside @ Vh
    turned = (U @ core + left * gain - more * U * is_kept[..., None, :]) @ Vh + U * gain @ right
    return U * kept[..., None, :] @ Vh, turned


class LocallyLowRank(Functional):
    """weight · Σ_tiles of the nuclear norm of the tile's matrix of frames by pixels.

    The tiles begin at index 0 and stay where they are, so there is one convex problem to solve.
    Those at the far edges may be smaller.

    Args:
        weight: λ ≥ 0, one number.
        tile: A tile's side, in pixels.
        axis: The axis of the frames. Those after it are tiled, and those before it are apart.

    Examples:
        >>> round(float(sj.LocallyLowRank(tile=2)(jnp.ones((4, 2, 6)))))  # 3 tiles of √(4 · 4)
        12
    """

    weight: ArrayLike = 1.0
    tile: int = static(default=8, kw_only=True)
    axis: int = static(default=0, kw_only=True)
    weight_field = "weight"
    prox_is_costly = True
    is_finite = is_bounded_below = True

    def __post_init__(self) -> None:
        self._set(weight=checks.nonnegative("weight (λ)", self.weight))
        checks.whole_number("tile", self.tile)

    def __call__(self, x: Array) -> Array:
        return NuclearNorm(self.weight)(self._tiles(x))

    def prox(self, v: Array, step: ArrayLike) -> Array:
        check_step(self, step)
        shrunk = NuclearNorm(self.weight).prox(self._tiles(v), step)
        # Tiling only moves and pads, so its transpose undoes it.
        return jax.linear_transpose(self._tiles, v)(shrunk)[0]

    def conjugate_prox(self, v: Array, step: ArrayLike) -> Array:
        check_step(self, step)
        return v - self.prox(v, 1.0)

    def conjugate(self, y: Array) -> Array:
        return NuclearNorm(self.weight).conjugate(self._tiles(y))

    def _tiles(self, x: Array) -> Array:
        """`(…, tile, pixel, frame)`. Padding with 0 changes no singular value."""
        if not -x.ndim <= self.axis < x.ndim - 1 or self.axis == -1:
            raise InputError(
                f"LocallyLowRank needs frames on axis {self.axis} and pixels after it, but x has "
                f"shape {x.shape}; give the frames' axis"
            )
        first = self.axis % x.ndim + 1
        outer, space = x.shape[:first], x.shape[first:]
        x = jnp.pad(x, [(0, 0)] * first + [(0, -n % self.tile) for n in space])
        counts = [n // self.tile for n in x.shape[first:]]
        x = x.reshape(*outer, *(side for n in counts for side in (n, self.tile)))
        tiles, pixels = range(first, x.ndim, 2), range(first + 1, x.ndim, 2)
        x = x.transpose(*range(first - 1), *tiles, *pixels, first - 1)
        return x.reshape(*outer[:-1], math.prod(counts), -1, outer[-1])
