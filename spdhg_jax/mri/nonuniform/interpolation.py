"""From a fine grid to points between its nodes and back, with a Kaiser–Bessel kernel.

The kernel's shape follows Beatty, Nishimura and Pauly (IEEE TMI 24, 2005).
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from spdhg_jax._core.indexing import by_parts
from spdhg_jax._core.kernels import unfused
from spdhg_jax._core.pytree import exportable
from spdhg_jax._core.vectors import add, scale

OVERSAMPLING = 1.5  # a finer grid costs more in its FFT than it saves in the kernel's width
_ERRORS = {4: 3e-3, 5: 5e-4, 6: 1e-4, 7: 1e-5}  # at most, of the transform, for each width
_SERIES_TERMS = 24  # of the Bessel function, which they give to 1e-9 at the widest kernel
_IN_BOUNDS = lax.GatherScatterMode.PROMISE_IN_BOUNDS

Stage = Callable[..., Array]


@exportable
class Taps(NamedTuple):
    """Each point is a weighted sum over a small square, or cube, of the grid."""

    corners: Array
    """`(point, axis)`: its first node."""
    weights: tuple[Array, ...]
    """For each axis, `(point, width)`."""


def width_for(accuracy: float) -> int:
    return next((width for width, error in _ERRORS.items() if error <= accuracy), max(_ERRORS))


def fine_length(pixels: int, width: int) -> int:
    """The least length that is fine enough, and has only the factors that an FFT likes."""
    least = max(math.ceil(OVERSAMPLING * pixels), 2 * width)
    return next(n for n in range(least + least % 2, 2 * least, 2) if 30 ** n.bit_length() % n == 0)


def taps(cycles: Array, shape: tuple[int, ...], width: int) -> Taps:
    """For points `(point, axis)`, in cycles per pixel of an image of this shape."""
    lengths = np.array([fine_length(n, width) for n in shape], np.int32)
    positions = cycles * lengths.astype(cycles.dtype)
    # Computed twice, a point on a node could round one way for its corner and the other way for
    # its weights.
    first = unfused(lambda u: jnp.ceil(u - width / 2), lax.stop_gradient(positions))
    offsets = (first - positions).T[..., None] + np.arange(width, dtype=cycles.dtype)
    weights = tuple(_kernel(offsets[a], _beta(n, width), width) for a, n in enumerate(shape))
    return Taps(first.astype(jnp.int32) % lengths, weights)


def deapodisation(pixels: int, width: int) -> np.ndarray:
    """The factor on the image that undoes the kernel's roll-off: 1 over its Fourier transform."""
    beta = _beta(pixels, width)
    frequency = (np.arange(pixels) - pixels // 2) / fine_length(pixels, width)
    root = np.sqrt(beta**2 - (np.pi * width * frequency) ** 2)
    return 1 / (width * np.sinh(root) / root / np.i0(beta))


def gather(grid: Array, taps: Taps) -> Array:
    """The points' values. The grid repeats its first `width − 1` nodes at the end of each axis."""
    axes, width = tuple(range(grid.ndim)), taps.weights[0].shape[1]
    numbers = lax.GatherDimensionNumbers(tuple(a + 1 for a in axes), (), axes)

    def patches(part: Array) -> Array:
        return lax.gather(part, taps.corners, numbers, (width,) * len(axes), mode=_IN_BOUNDS)

    near = by_parts(patches, grid)
    # XLA writes out what it sums, so the first axis is added up on the way.
    first = jnp.expand_dims(taps.weights[0], range(2, near.ndim))
    near = add(*(scale(first[:, k], near[:, k]) for k in range(width)))
    return scale(jax.vmap(_outer)(taps.weights[1:]), near).sum(axes[1:])


def spread(values: Array, taps: Taps, shape: tuple[int, ...]) -> Array:
    """The transpose of `gather`, onto a grid of this shape."""
    return _spread.bind(values[:, None], taps.corners, *taps.weights, shape=shape)


def _scattered(values: Array, corners: Array, *weights: Array, shape: tuple[int, ...]) -> Array:
    axes = tuple(range(len(shape)))
    numbers = lax.ScatterDimensionNumbers(tuple(a + 1 for a in axes), (), axes)

    def onto_grid(part: Array) -> Array:
        shares = scale(jax.vmap(_outer)(weights), part.reshape(-1, *[1] * len(shape)))
        grid = jnp.zeros(shape, part.dtype)
        return lax.scatter_add(grid, corners, shares, numbers, mode=_IN_BOUNDS)

    return by_parts(onto_grid, values)


def _scattered_singly(
    values: Array, corners: Array, *weights: Array, shape: tuple[int, ...]
) -> Array:
    """For an accelerator: one real number for each index, and a whole batch at once.

    Neighbouring threads then add to neighbouring addresses. On an H100 that takes a third of the
    time of a scatter of cubes.
    """
    batch = jnp.broadcast_shapes(*(a.shape[:-2] for a in (values, corners, *weights)))
    grids, nodes = math.prod(batch), math.prod(shape)
    if not jnp.iscomplexobj(values) or 2 * grids * nodes > np.iinfo(np.int32).max:
        scattered = functools.partial(_scattered, shape=shape)
        return _at_once(scattered, len(batch), values, corners, *weights)

    # The flat grid holds each node's real part, and then its imaginary part.
    strides = np.array([2 * math.prod(shape[axis + 1 :]) for axis in range(len(shape))], np.int32)
    starts = 2 * nodes * jnp.arange(grids, dtype=jnp.int32).reshape(*batch, 1)
    indices = starts + jnp.sum(corners * strides, -1, dtype=jnp.int32)
    shares = jnp.concatenate([values.real, values.imag], -1)
    indices = indices[..., None] + np.arange(2, dtype=np.int32)
    for stride, rows in zip(strides[::-1], weights[::-1], strict=True):
        offsets = stride * jnp.arange(rows.shape[-1], dtype=jnp.int32)
        indices = lax.collapse(indices[..., None, :] + offsets[:, None], -2)
        shares = lax.collapse(shares[..., None, :] * rows[..., None], -2)
    shares = jnp.broadcast_to(shares, indices.shape)
    flat = jnp.zeros(2 * grids * nodes, shares.dtype)
    flat = flat.at[indices].add(shares, mode="promise_in_bounds", wrap_negative_indices=False)
    parts = flat.reshape(*batch, *shape, 2)
    return lax.complex(parts[..., 0], parts[..., 1])


def _looped(values: Array, corners: Array, *weights: Array, shape: tuple[int, ...]) -> Array:
    """Much faster on a CPU, where XLA makes one native loop of a body under a kilobyte."""
    if values.dtype != jnp.complex64:
        return _scattered(values, corners, *weights, shape=shape)
    if len(shape) < 3:
        return _add_points(jnp.zeros(shape, values.dtype), values, corners, weights)

    # A cube is too large a body. So its squares are added in turn, to the planes laid end to end.
    def add_layer(k: Array, planes: Array) -> Array:
        firsts = jnp.stack([(corners[:, 0] + k) * shape[1] + corners[:, 1], corners[:, 2]], 1)
        return _add_points(planes, scale(weights[0][:, k, None], values), firsts, weights[1:])

    planes = jnp.zeros((shape[0] * shape[1], shape[2]), values.dtype)
    width = np.int32(weights[0].shape[1])
    return lax.fori_loop(np.int32(0), width, add_layer, planes).reshape(shape)


def _add_points(grid: Array, values: Array, corners: Array, weights: tuple[Array, ...]) -> Array:
    def add_point(i: Array, grid: Array) -> Array:
        share = scale(_outer(tuple(rows[i] for rows in weights)), values[i, 0])
        near = lax.dynamic_slice(grid, corners[i], share.shape, allow_negative_indices=False)
        return lax.dynamic_update_slice(
            grid, near + share, corners[i], allow_negative_indices=False
        )

    return lax.fori_loop(0, len(values), add_point, grid)


def _in_turn(function: Stage, depth: int, *arrays: Array) -> Array:
    """`lax.map` over so many leading axes, along which a length of 1 broadcasts."""
    if not depth:
        return function(*arrays)

    def row(i: Array) -> Array:
        return _in_turn(function, depth - 1, *(a[0] if a.shape[0] == 1 else a[i] for a in arrays))

    (count,) = jnp.broadcast_shapes(*(a.shape[:1] for a in arrays))
    return lax.map(row, jnp.arange(count))


def _at_once(function: Stage, depth: int, *arrays: Array) -> Array:
    """The same by `vmap`."""
    if not depth:
        return function(*arrays)
    row = functools.partial(_at_once, function, depth - 1)
    axes = [None if a.shape[0] == 1 else 0 for a in arrays]
    rows = (a[0] if a.shape[0] == 1 else a for a in arrays)
    return jax.vmap(row, axes)(*rows) if 0 in axes else row(*rows)[None]


def _over_batch(function: Stage, depth: int, *arrays: Array) -> Array:
    """An accelerator needs the whole batch to be busy. On a CPU that is several times slower."""
    if not depth:
        return function(*arrays)
    in_turn, at_once = (functools.partial(way, function, depth) for way in (_in_turn, _at_once))
    return lax.platform_dependent(*arrays, cpu=in_turn, default=at_once)


def _looped_in_turn(*arrays: Array, shape: tuple[int, ...]) -> Array:
    return _in_turn(functools.partial(_looped, shape=shape), arrays[0].ndim - 2, *arrays)


def _result_type(*arrays: Array, shape: tuple[int, ...]) -> jax.core.ShapedArray:
    batch = jnp.broadcast_shapes(*(a.shape[:-2] for a in arrays))
    return jax.core.ShapedArray(batch + shape, arrays[0].dtype)


def _tangent(primals: tuple, tangents: tuple, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The result is linear in the values, and in each axis's weights."""
    scattered, depth = functools.partial(_scattered, shape=shape), primals[0].ndim - 2
    terms = [
        _spread.bind(tangent, *primals[1:], shape=shape)
        if k == 0
        else _over_batch(scattered, depth, *primals[:k], tangent, *primals[k + 1 :])
        for k, tangent in enumerate(tangents)
        if type(tangent) is not ad.Zero
    ]
    return _spread.bind(*primals, shape=shape), add(*terms)


def _transposed(grid: Array, values: ad.UndefinedPrimal, *planned: Array, shape: object) -> list:
    def gathered(grid: Array, corners: Array, *weights: Array) -> Array:
        return gather(grid, Taps(corners, weights))[:, None]

    batch = values.aval.shape[:-2]
    found = _over_batch(gathered, len(batch), ad.instantiate_zeros(grid), *planned)
    broadcast = tuple(axis for axis, n in enumerate(batch) if n == 1)
    return [found.sum(broadcast, keepdims=True), *[None] * len(planned)]


# A primitive of our own, since `vmap` and `grad` would widen the loop's body and make it crawl.
# Its operands are the values, the corners and each axis's weights, all `(*batch, point, column)`.
# The batch axes broadcast, so JAX's rule for such primitives serves for `vmap`. It puts the new
# axis first unless all the shapes are equal, which the values' single column rules out.
_spread = Primitive("spread")
_spread.def_impl(jax.jit(_spread.bind, static_argnames="shape"))
_spread.def_abstract_eval(_result_type)
mlir.register_lowering(_spread, mlir.lower_fun(_scattered_singly, False))
mlir.register_lowering(_spread, mlir.lower_fun(_looped_in_turn, False), platform="cpu")
ad.primitive_jvps[_spread] = _tangent
ad.primitive_transposes[_spread] = _transposed
batching.defbroadcasting(_spread)


def _outer(weights: tuple[Array, ...]) -> Array:
    return functools.reduce(lambda product, row: product[..., None] * row, weights)


def _beta(pixels: int, width: int) -> float:
    ratio = min(fine_length(pixels, width) / pixels, 2)
    return math.pi * math.sqrt((width * (1 - 0.5 / ratio)) ** 2 - 0.8)


def _kernel(offsets: Array, beta: float, width: int) -> Array:
    """I₀(β √(1 − (2 offset / width)²)) / I₀(β), by a series with no root to differentiate."""
    k = np.arange(_SERIES_TERMS)[::-1]
    terms = (beta / 2) ** (2.0 * k) / np.array([math.factorial(i) for i in k], float) ** 2
    return jnp.polyval((terms / np.i0(beta)).astype(offsets.dtype), 1 - (2 * offsets / width) ** 2)
