"""The parallel-beam projector of CT and PET, and its subsets of views."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.indexing import IN_BOUNDS, row_of
from spdhg_jax._core.kernels import compiled_once, sum_over, unfused
from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import AnyArray, checked_shape, is_shape, scale
from spdhg_jax.errors import InputError
from spdhg_jax.operators.base import Composition, Multiple, Operator
from spdhg_jax.operators.windowed import Diagonal, Windowed


class ParallelBeam(Operator):
    """Line integrals through an image, by Joseph's method. It stores no matrix.

    At an angle θ, the pixel in row i and column j lies at j cos θ + i sin θ on the detector. Pixels
    and bins are 1 wide, and each axis is counted from its centre, (n − 1) / 2. The result has the
    axes `(view, bin)`. `split_rows` divides it into interleaved subsets of the views.

    Args:
        shape: That of the image. Any axes before the last two count slices, and lead the result.
        angles: One for each view, in radians.
        bins: How many the detector has. By default they cover the image's diagonal.

    Examples:
        >>> A = sj.ParallelBeam((2, 2), [0.0, jnp.pi / 2], bins=2)
        >>> A(jnp.array([[1.0, 2.0], [3.0, 4.0]])).round().tolist()
        [[4.0, 6.0], [3.0, 7.0]]
    """

    shape: tuple[int, ...] = static()
    angles: AnyArray
    bins: int = static(default=None, kw_only=True)
    _power: int = static(default=1, kw_only=True)
    """To which each entry of its matrix is raised."""

    def __post_init__(self) -> None:
        shape, angles = checked_shape(self.shape), checks.finite("angles", self.angles)
        if not is_shape(shape) or len(shape) < 2:
            raise InputError(f"shape is {shape}; give rows and columns, after any slices")
        if jnp.ndim(angles) == 0 or jnp.size(angles) == 0 or jnp.iscomplexobj(angles):
            raise InputError("angles must be a list of real numbers, one for each view, in radians")
        bins = math.ceil(math.hypot(*shape[-2:])) + 2 if self.bins is None else self.bins
        self._set(shape=shape, angles=angles, bins=checks.whole_number("bins", bins))

    @compiled_once
    def __call__(self, x: ArrayLike) -> Array:
        """A ray takes one sample from each row, or from each column if it is nearer to a row."""
        x = _with_slices_last(jnp.asarray(x), self.shape)
        cos, sin, is_steep = self._directions(x)
        rows, columns = self.shape[-2:]
        side = max(rows, columns)
        lines = unfused(_lines, x)  # fused, x would be computed again, column by column
        major, minor = jnp.where(is_steep, cos, sin), jnp.where(is_steep, sin, cos)
        count = jnp.where(is_steep, rows, columns).astype(cos.dtype)
        length = rows + columns - count
        slope, offset = minor / major, ~is_steep * jnp.int32(side + 3)
        first = _centred(self.bins, cos) / major + slope * (count - 1) / 2 + (length + 1) / 2

        def from_line(k: Array) -> Array:
            before, share = _split(jnp.clip(first - slope * k, 0, side + 1))
            return self._between(lines, k, before + offset, 1 - share, share)

        sums = sum_over(from_line, jnp.arange(side, dtype=jnp.int32), first.size * x.shape[-1])
        sinogram = scale(jnp.abs(major)[..., None] ** -self._power, sums)
        return _with_slices_first(sinogram, self.shape[:-2])

    @compiled_once
    def adjoint(self, y: ArrayLike) -> Array:
        """A pixel takes its two nearest bins from each view, with the same weights."""
        y = _with_slices_last(jnp.asarray(y), (*self.shape[:-2], len(self.angles), self.bins))
        cos, sin, is_steep = self._directions(y)
        stretch = 1 / jnp.abs(jnp.where(is_steep, cos, sin))
        views = jnp.pad(scale(stretch[..., None] ** self._power, y), [(0, 0), (1, 2), (0, 0)])
        rows, columns = (_centred(n, cos) for n in self.shape[-2:])

        def from_view(k: Array) -> Array:
            position = (rows[:, None] * sin[k] + (self.bins + 1) / 2) + columns * cos[k]
            before, share = _split(jnp.clip(position, 0, self.bins + 1))
            weights = (jnp.maximum(1 - away * stretch[k], 0) for away in (share, 1 - share))
            return self._between(views, k, before, *weights)

        x = sum_over(from_view, jnp.arange(len(views), dtype=jnp.int32), math.prod(self.shape))
        return _with_slices_first(x, self.shape[:-2])

    def magnitudes(self, power: int) -> Operator:
        return self.replace(_power=self._power * power)

    def _directions(self, like: Array) -> tuple[Array, Array, Array]:
        """For each view, as a column: cos θ, sin θ, and whether its rays cross the rows."""
        if jnp.ndim(self.angles) != 1:
            raise InputError(
                f"angles has shape {jnp.shape(self.angles)} in one block; give one for each view"
            )
        angles = jnp.asarray(self.angles)[:, None]
        cos, sin = (wave(angles).astype(like.real.dtype) for wave in (jnp.cos, jnp.sin))
        return cos, sin, jnp.abs(cos) >= jnp.abs(sin)

    def _between(self, lines: Array, k: Array, index: Array, first: Array, second: Array) -> Array:
        """The weighted sum of line k's entries at `index` and after it."""
        line = unfused(row_of, lines, k)  # fused with the gathers, it makes them three times slower
        here, after = (part.at[index].get(**IN_BOUNDS) for part in (line[:-1], line[1:]))
        first, second = (weight[..., None] ** self._power for weight in (first, second))
        return scale(first, here) + scale(second, after)


def _split(position: Array) -> tuple[Array, Array]:
    """The whole part, read from the float's bits since a cast is slow; and the fraction."""
    whole, limits = jnp.floor(position), jnp.finfo(position.dtype)
    bits = lax.bitcast_convert_type(whole + 2.0**limits.nmant, jnp.dtype(f"int{limits.bits}"))
    return bits & (2**limits.nmant - 1), position - whole


def _centred(count: int, like: Array) -> Array:
    return lax.iota(like.dtype, count) - (count - 1) / 2


def _lines(x: Array) -> Array:
    """Line k holds row k and then column k, with zeros around each."""
    side = max(x.shape[:2])

    def padded(x: Array) -> Array:
        return jnp.pad(x, [(0, side - x.shape[0]), (1, side + 2 - x.shape[1]), (0, 0)])

    return jnp.concatenate([padded(x), padded(x.swapaxes(0, 1))], 1)


def _with_slices_last(array: Array, shape: tuple[int, ...]) -> Array:
    """One position of all the slices is then read at once."""
    if array.shape != shape:
        raise InputError(f"this ParallelBeam takes shape {shape} here, not {array.shape}")
    return jnp.moveaxis(checks.as_floats(array).reshape(-1, *shape[-2:]), 0, -1)


def _with_slices_first(array: Array, slices: tuple[int, ...]) -> Array:
    return jnp.moveaxis(array, -1, 0).reshape(*slices, *array.shape[:2])


def projector_in(operator: Operator) -> ParallelBeam:
    """The one whose views the operator's result has."""
    match operator:
        case ParallelBeam():
            return operator
        case Composition(outer=Diagonal(), inner=part) | Composition(outer=part):
            return projector_in(part)
        case Multiple(operator=part) | Windowed(transform=part):
            return projector_in(part)
    raise InputError(
        f"a {type(operator).__name__} has no views to split; give a matrix or a ParallelBeam, or "
        "list the blocks as (operator, f) pairs"
    )


def on_views(operator: Any, views: slice) -> Operator:
    """These views of an operator that has a `projector_in` it."""
    match operator:
        case Composition(outer=Diagonal() as factors, inner=inner):
            return Composition(arrays_on_views(factors, views), on_views(inner, views))
        case Composition():
            return operator.replace(outer=on_views(operator.outer, views))
        case Multiple():
            return operator.replace(operator=on_views(operator.operator, views))
        case Windowed():
            return operator.replace(transform=on_views(operator.transform, views))
    return operator.replace(angles=_known(operator.angles)[views])


def arrays_on_views(tree: Any, views: slice) -> Any:
    """Of arrays that broadcast against a sinogram."""

    def of_array(array: Any) -> Any:
        is_shared = jnp.ndim(array) < 2 or array.shape[-2] == 1
        return array if is_shared else _known(array)[..., views, :]

    return jax.tree.map(of_array, tree)


def _known(array: AnyArray) -> AnyArray:
    """NumPy takes a slice without compiling."""
    return np.asarray(array) if checks.is_concrete(array) else array
