"""Plans the transform of a scan: on or off the grid, for one image, frames or a basis."""

import functools
import math
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spdhg_jax._core import checks
from spdhg_jax._core.kernels import map_over
from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import EXACT, AnyArray
from spdhg_jax.mri.fourier import Fourier, Layout, PackedFourier
from spdhg_jax.mri.frames import Each, Subspace
from spdhg_jax.mri.nonuniform.interpolation import width_for
from spdhg_jax.mri.nonuniform.stacked import Planes, StackedFourier, find_planes, plane_waves
from spdhg_jax.mri.nonuniform.transform import Support, norm_squared, preconditioned

Shape = tuple[int, ...]

UNEQUAL_COLUMNS = 3.0  # the longest of a basis over the shortest; less costs few epochs


def on_grid(mask: AnyArray, layout: Layout, frames: bool, basis: AnyArray | None) -> Fourier:
    """With `frames`, the mask's first axis is theirs."""
    if not frames:
        return PackedFourier.of(mask, layout, mask.shape)
    stacked = PackedFourier.of(mask, layout, mask.shape[1:])
    if basis is None:
        return Each(stacked, len(mask))
    return _in_own_units(lambda b: Subspace(stacked, jnp.asarray(b), _largest_gram(mask, b)), basis)


def _in_own_units(measure: Callable[[AnyArray], Subspace], basis: AnyArray) -> Subspace:
    """One bound for columns of unequal length would give the short ones far too short a step."""
    lengths = np.linalg.norm(basis, axis=0) if checks.is_concrete(basis) else np.ones(1)
    if not 0 < UNEQUAL_COLUMNS * lengths.min() < lengths.max():
        return measure(basis)
    fourier = measure(basis / lengths)
    units = np.reshape(lengths**2, (-1, *[1] * len(fourier.transform.shape)))
    return fourier.replace(basis=jnp.asarray(basis), units=jnp.asarray(units))


def off_grid(
    points: AnyArray,
    shape: Shape,
    accuracy: float,
    *,
    frames: int = 0,
    basis: AnyArray | None = None,
    seen: np.ndarray | None = None,
    kept: np.ndarray | None = None,
    crop: bool = True,
    is_measured: bool = True,
) -> Fourier:
    """For points `(sample, axis)`, or with `frames`, `(frame or 1, sample, axis)`.

    `seen` are the pixels that count, and `kept` the samples. With `crop`, only a box around those
    pixels is transformed, so the result's shapes depend on them. Only a solver needs the norm,
    which `is_measured` finds.
    """
    width = width_for(accuracy)
    may_be_stack = len(shape) == 3 and checks.is_concrete(points) and kept is None
    if may_be_stack and basis is None:
        rows = np.asarray(points) if frames else [np.asarray(points)]
        if planes := _alike(map(find_planes, rows)):
            stacks = [_stacked(each, shape, width, seen, crop) for each in planes]
            return Each(jax.tree.map(_joined, *stacks), frames) if frames else stacks[0]
    support = None if seen is None else Support.of(seen, crop)
    if basis is not None:
        every = jnp.broadcast_to(points, (frames, *points.shape[1:]))
        return _in_own_units(lambda b: _subspace(every, b, shape, width, support, kept), basis)
    if frames:
        return _each(points, frames, shape, width, support, kept)
    return preconditioned(points, shape, width, support, kept, is_measured)


def _alike(found: Iterable[Planes | None]) -> list[Planes]:
    """The planes of each frame, if all the frames are stacks of one kind."""
    stacks: list[Planes] = []
    for planes in found:
        if planes is None or (stacks and not planes.is_like(stacks[0])):
            return []
        stacks.append(planes)
    return stacks


def _joined(*leaves: Array) -> Array:
    return jnp.stack(leaves)


@program(static_argnames=("count", "shape", "width"))
def _each(
    points: Array, count: int, shape: Shape, width: int, support: Support | None, kept: Array | None
) -> Each:
    if kept is not None:
        points = jnp.broadcast_to(points, (count, *points.shape[1:]))
    plan = functools.partial(preconditioned, shape=shape, width=width, support=support)
    entries = 3 ** len(shape) * math.prod(shape)  # of the grid on which the density is found
    return Each(map_over(lambda row: plan(row[0], kept=row[1]), (points, kept), entries), count)


@program(static_argnames=("shape", "width"))
def _subspace(
    points: Array,
    basis: Array,
    shape: Shape,
    width: int,
    support: Support | None,
    kept: Array | None,
) -> Subspace:
    transform = preconditioned(points, shape, width, support, kept, is_measured=False)
    fourier = Subspace(transform, basis)
    return fourier.replace(norm_squared=norm_squared(fourier, points))


def _stacked(
    planes: Planes, shape: Shape, width: int, seen: np.ndarray | None, crop: bool
) -> StackedFourier:
    axis, count, depth = planes.axis, len(planes.heights), shape[planes.axis]
    support = None if seen is None else Support.of(np.asarray(seen.any(axis)), crop)
    each = _each(planes.points, count, shape[:axis] + shape[axis + 1 :], width, support, None)
    waves = plane_waves(planes.heights, depth).astype(jnp.result_type(planes.points, 1j))
    repeats = int(np.unique(planes.heights % depth, return_counts=True)[1].max())
    is_whole = len(planes.points) == repeats == 1 and count == depth
    return StackedFourier(
        each, jnp.asarray(waves), jnp.asarray(planes.order), axis, is_whole, repeats
    )


@program
def _largest_gram(mask: AnyArray, basis: AnyArray) -> Array:
    """A bound on the largest eigenvalue of Σ_t mask_t φ_tᴴ φ_t, over all positions in k-space."""
    basis = lax.stop_gradient(basis)
    products = basis.conj()[:, :, None] * basis[:, None]
    grams = jnp.tensordot(mask.astype(basis.real.dtype), products, (0, 0), precision=EXACT)
    gershgorin = jnp.abs(grams).sum(-1).max()
    return jnp.minimum(gershgorin, jnp.linalg.eigvalsh(products.sum(0))[-1])
