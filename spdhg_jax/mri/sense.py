"""The parallel MRI problem Σ ‖S F C_i x − b_i‖² + g(x), with one block a coil."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spdhg_jax import _checks
from spdhg_jax.errors import InputError
from spdhg_jax.functionals import Functional, SquaredError
from spdhg_jax.mri.coils import Coil
from spdhg_jax.mri.fourier import Layout, PackedFourier, choose_layout
from spdhg_jax.operators import Operator
from spdhg_jax.solvers.blocks import Blocks
from spdhg_jax.solvers.problem import Problem


def sense(
    kspace: Array, maps: Array, g: Functional | None = None, *, mask: Array | None = None
) -> Problem:
    """The problem Σ ‖S F C_i x − b_i‖² + g(x). The data are not rescaled.

    Args:
        kspace: `(coil, *image_shape)`, centred, and zero where it was not sampled.
        maps: `(coil, *image_shape)`; or `(set, coil, *image_shape)`, and x then has one image a
            set.
        g: The regulariser.
        mask: Where k-space was sampled; by default, where any coil is not zero. Whole readouts
            are fastest along the first axis of the image.
    """
    kspace, maps = _checked("kspace", kspace), _checked("maps", maps)
    grid = kspace.shape[1:]
    if kspace.shape not in (maps.shape, maps.shape[1:]):
        raise InputError(
            f"maps has shape {maps.shape} and kspace {kspace.shape}; "
            "both must be (coil, *image_shape)"
        )
    mask = _sampled(kspace, mask)
    layout = choose_layout(mask[None]) if _checks.is_concrete(mask) else Layout()
    return cartesian_problem(kspace, maps, g, PackedFourier.of(mask.reshape(grid), layout))


def cartesian_problem(
    kspace: Array, maps: Array, g: Functional | None, fourier: PackedFourier
) -> Problem:
    data = _pack(fourier, kspace)
    return coil_problem(fourier, SquaredError(0.0).replace(data=data), maps, g)


def coil_problem(fourier: Operator, f: Functional, maps: Array, g: Functional | None) -> Problem:
    """One block a coil, all of which share `fourier`."""
    if maps.ndim > 1 + len(fourier.shape):
        maps = maps.swapaxes(0, 1)
    shared = jax.tree.map(lambda leaf: leaf[None] if jnp.ndim(leaf) else leaf, fourier)
    return Problem(Blocks(Coil(jnp.asarray(maps), shared, maps.shape[1:]), f), g)


@jax.jit
def _pack(fourier: PackedFourier, kspace: Array) -> Array:
    dtype = jnp.result_type(kspace, jnp.complex64)
    return lax.map(lambda coil: fourier.pack(coil.astype(dtype)), kspace)


def _checked(name: str, array: Array) -> Array:
    array = _checks.finite(name, array)
    if jnp.ndim(array) < 2:
        raise InputError(
            f"{name} has shape {jnp.shape(array)}, with no coil axis; for one coil, pass {name}[None]"
        )
    if _checks.is_concrete(array) and not any(coil.any() for coil in np.asarray(array)):
        raise InputError(f"{name} is zero everywhere; check that it is the right array")
    return array


def _sampled(kspace: Array, mask: Array | None) -> Array:
    """The mask on the whole grid, in NumPy when it is known."""
    xp = np if _checks.is_concrete(kspace if mask is None else mask) else jnp
    if mask is None:
        return xp.any(xp.asarray(kspace) != 0, axis=0)
    mask = xp.asarray(_checks.finite("mask", mask)) != 0
    try:
        mask = xp.broadcast_to(mask, (1, *kspace.shape[1:]))[0]
    except ValueError:
        raise InputError(
            f"mask has shape {mask.shape}, but each coil of kspace has {kspace.shape[1:]}; "
            "give a mask of that shape, or one that broadcasts to it"
        ) from None
    if xp is np and not mask.any():
        raise InputError("mask is zero everywhere; mark the sampled locations with 1")
    return mask
