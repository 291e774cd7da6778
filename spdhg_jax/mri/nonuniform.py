"""The Fourier transform off the grid, preconditioned for its uneven density of samples."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import scale
from spdhg_jax.operators import Operator

_ACCURATE = {"eps": 1e-5, "upsampfac": 2.0}
_ROUGH = {"eps": 1e-5, "upsampfac": 1.25}


class NonUniformFourier(Operator):
    """x ↦ weights · Σ_r x_r exp(−2πi k·r / N) / √N, with r counted from index N // 2.

    For whole numbers k and weights of 1, this is the centred, unitary DFT.
    """

    angles: Array
    """2π k / N, as `(axis, sample)`."""
    weights: Array
    norm_squared: Array | None
    shape: tuple[int, ...] = static()

    def __call__(self, x: Array) -> Array:
        samples = _to_samples(self.angles, x, _ACCURATE)
        return scale(self.weights / math.sqrt(math.prod(self.shape)), samples)

    def adjoint(self, y: Array) -> Array:
        weighted = scale(self.weights / math.sqrt(math.prod(self.shape)), y)
        return _to_grid(self.angles, weighted, self.shape, _ACCURATE)

    def gram_bound(self) -> Array | None:
        return self.norm_squared

    def pack(self, kspace: Array) -> Array:
        """One coil's samples, as this operator would give them."""
        return scale(self.weights, kspace.ravel())


@jax.jit(static_argnums=1)
def preconditioned(trajectory: Array, shape: tuple[int, ...]) -> NonUniformFourier:
    """The transform with weights of density^−½, which bring its singular values close together."""
    weights = lax.rsqrt(density(trajectory, shape))
    fourier = NonUniformFourier(angles(trajectory, shape), weights, None, shape)
    return fourier.replace(norm_squared=fourier.norm(jnp.result_type(weights, 1j)) ** 2)


def angles(trajectory: Array, shape: tuple[int, ...]) -> Array:
    points = trajectory.reshape(-1, len(shape))
    return (points * (2 * np.pi / np.array(shape)).astype(points.dtype)).T


def density(trajectory: Array, shape: tuple[int, ...]) -> Array:
    """Σ_j |⟨a_i, a_j⟩|² for each row a_i of the transform: 1 for a sample with no near neighbour.

    This is the single-channel preconditioner of Ong, Uecker and Lustig (2020). The sum over pairs
    is a filter by the autocorrelation of the field of view, a triangle twice as wide.
    """
    points = angles(trajectory, shape)
    ones = jnp.ones(points.shape[1], jnp.result_type(points, 1j))
    spread = _to_grid(points, ones, tuple(2 * n for n in shape), _ROUGH)
    triangles = [((n - np.abs(np.arange(-n, n))) / n**2).astype(points.dtype) for n in shape]
    filtered = functools.reduce(jnp.multiply, np.ix_(*triangles), spread)
    return lax.stop_gradient(jnp.maximum(_to_samples(points, filtered, _ROUGH).real, 1))


def _to_samples(angles: Array, x: Array, accuracy: dict) -> Array:
    import nufftax  # only here, so that Cartesian scans do not wait for it

    transform: Callable = nufftax.nufft2d2 if x.ndim == 2 else nufftax.nufft3d2
    # nufftax lists the axes from last to first.
    return transform(*angles[::-1], x.astype(jnp.result_type(x, 1j)), isign=-1, **accuracy)


def _to_grid(angles: Array, y: Array, shape: tuple[int, ...], accuracy: dict) -> Array:
    import nufftax

    transform: Callable = nufftax.nufft2d1 if len(shape) == 2 else nufftax.nufft3d1
    return transform(*angles[::-1], y, shape[::-1], isign=1, **accuracy)
