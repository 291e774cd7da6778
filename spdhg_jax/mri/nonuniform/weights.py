"""Weights that undo the uneven density of a trajectory's samples."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import AnyArray, abs_squared, scale
from spdhg_jax.mri.nonuniform.support import Support
from spdhg_jax.mri.nonuniform.transform import NonUniformFourier
from spdhg_jax.operators import Operator
from spdhg_jax.operators.spectrum import largest_eigenvalue

_ROUGH_WIDTH = 5
# The weights flatten the top of the spectrum, so a few of Lanczos's steps come within 3% of it.
_NORM_STEPS, _NORM_MARGIN = 14, 1.08


@program(static_argnames=("shape", "width", "is_measured"))
def preconditioned(
    points: Array,
    shape: tuple[int, ...],
    width: int,
    support: Support | None = None,
    kept: AnyArray | None = None,
    is_measured: bool = True,
) -> NonUniformFourier:
    """The transform with weights of density^−½, which bring its singular values close together.

    Samples that are not `kept` get a weight of 0.
    """
    points = points.reshape(-1, len(shape))
    weights = lax.rsqrt(density(points, shape, support, kept))
    fourier = NonUniformFourier.of(points, shape, width, support)
    fourier = fourier.replace(weights=weights if kept is None else weights * kept.ravel())
    return fourier.replace(norm_squared=norm_squared(fourier, points)) if is_measured else fourier


def norm_squared(fourier: Operator, like: Array) -> Array:
    x = jax.ShapeDtypeStruct(fourier.shape, jnp.result_type(like, 1j))
    return _NORM_MARGIN * largest_eigenvalue(lambda v: fourier.adjoint(fourier(v)), x, _NORM_STEPS)


def capped(densities: Array, cap: ArrayLike) -> Array:
    """Densities that level off at about `cap` times their median, which stays as it is.

    At the dense centre of k-space, the errors of maps and trajectory outweigh the noise.
    """
    # A sample that is left out has a stand-in of exactly 1.
    median = jnp.nan_to_num(jnp.nanmedian(jnp.where(densities == 1, jnp.nan, densities)), nan=1)
    return densities * (1 + cap) / (densities / median + cap)


def density(
    points: Array,
    shape: tuple[int, ...],
    support: Support | None = None,
    kept: AnyArray | None = None,
) -> Array:
    """Σ_j |⟨a_i, a_j⟩|² / ‖a_i‖² for each row a_i of the transform on this support.

    This is the single-channel preconditioner of Ong, Uecker and Lustig (2020). The sum over pairs
    is a filter by the autocorrelation of the support, which is twice as wide.
    """
    inside = jnp.asarray((support or Support.whole(shape)).inside, points.dtype)
    doubled = tuple(2 * n for n in inside.shape)
    rescaled = lax.stop_gradient(points) * jnp.array(doubled, points.dtype) / jnp.array(shape)
    fourier = NonUniformFourier.of(rescaled, doubled, _ROUGH_WIDTH)
    overlaps = jnp.fft.irfftn(abs_squared(jnp.fft.rfftn(inside, doubled)), doubled)
    factor = math.prod(doubled) / math.prod(shape) / jnp.maximum(inside.sum(), 1)
    ones = jnp.ones_like(fourier.phases)
    spread = fourier.adjoint(ones if kept is None else ones * kept.ravel())
    crowding = fourier(scale(factor * jnp.fft.fftshift(overlaps), spread)).real
    return jnp.maximum(crowding, jnp.maximum(inside.sum(), 1) / math.prod(shape))
