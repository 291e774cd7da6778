"""The norm that makes a matrix low-rank."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.matrices import singular_values, thin_svd
from spdhg_jax._core.numerics import standard_numerics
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
