"""x divided among devices, a slab each, along an axis that the operators leave separate.

x keeps its shape. The blocks' arrays and y are padded to equal slabs, and y is 0 in the padding.
An operator runs on each device alone. All else is left to JAX's own sharding. Axes here count from
the end, so that they are the same for one block and for a stack.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from spdhg_jax._core.indexing import along
from spdhg_jax._core.pytree import static
from spdhg_jax._core.vectors import Vector, where, zeros_like
from spdhg_jax.errors import InputError
from spdhg_jax.functionals.base import Composite, Functional
from spdhg_jax.operators import Operator
from spdhg_jax.problem.blocks import Blocks
from spdhg_jax.problem.parallel.shares import AXIS, WHOLE

Axes = tuple[int | None, ...]
"""For each array of a pytree, the axis along which it is divided; or None if it is whole."""


@dataclass(frozen=True)
class Division:
    mesh: Mesh
    axes: tuple[int, ...]
    """That of x, and then that of each stack's y."""
    length: int

    @classmethod
    def of(cls, mesh: Mesh, axes: tuple[int, ...], length: int) -> "Division":
        """A program returns an uneven x in as many equal parts as it can, which need a name."""
        if 1 < (parts := math.gcd(length, mesh.size)) < mesh.size:
            mesh = Mesh(mesh.devices.reshape(parts, -1), (AXIS, "within a part"))
        return cls(mesh, axes, length)

    @property
    def thickness(self) -> int:
        return math.ceil(self.length / self.mesh.size)

    @property
    def is_even(self) -> bool:
        return self.length % self.mesh.size == 0

    def spec(self, leaf: Any, axis: int | None) -> PartitionSpec:
        if axis is None:
            return WHOLE
        return PartitionSpec(*[None] * (jnp.ndim(leaf) + axis), self.mesh.axis_names)

    def specs(self, tree: Any, axes: Axes) -> Any:
        leaves, structure = jax.tree.flatten(tree)
        return jax.tree.unflatten(structure, map(self.spec, leaves, axes))

    def axes_in(self, tree: Any, axis: int) -> Axes:
        """An array that broadcasts along the axis is whole."""
        lengths = self.length, self.thickness * self.mesh.size
        leaves = jax.tree.leaves(tree)
        return tuple(
            axis if jnp.ndim(a) >= -axis and a.shape[axis] in lengths else None for a in leaves
        )

    def axes_in_stack(self, stack: Any, axis: int) -> Axes:
        """The first axis of a stacked array counts the blocks, whatever its length."""
        pairs = zip(jax.tree.leaves(stack), self.axes_in(stack, axis), strict=True)
        return tuple(found if jnp.ndim(leaf) > -axis else None for leaf, found in pairs)

    def padded(self, tree: Any, axes: Axes, value: ArrayLike = 0) -> Any:
        def pad(leaf: Array, axis: int) -> Array:
            widths = [(0, 0)] * leaf.ndim
            widths[axis] = 0, self.thickness * self.mesh.size - leaf.shape[axis]
            return jnp.pad(leaf, widths, constant_values=value)

        return tree if self.is_even else map_divided(pad, axes, tree)

    def cropped(self, tree: Any, axes: Axes) -> Any:
        def crop(leaf: Array, axis: int) -> Array:
            return lax.slice_in_dim(leaf, 0, self.length, axis=axis)

        return tree if self.is_even else map_divided(crop, axes, tree)

    def laid_out(self, tree: Any, axis: int | None = None) -> Any:
        """Along the axis of x, unless another is given."""

        def lay_out(leaf: Array, axis: int) -> Array:
            return lax.with_sharding_constraint(
                leaf, NamedSharding(self.mesh, self.spec(leaf, axis))
            )

        return map_divided(lay_out, self.axes_in(tree, axis or self.axes[0]), tree)

    def laid_out_like_y(self, y: tuple[Vector, ...]) -> tuple[Vector, ...]:
        """The stacks that `dualize` has added are like x."""
        return tuple(map(self.laid_out, y, self.axes[1:] + self.axes[:1] * len(y)))


def map_divided(function: Any, axes: Axes, tree: Any, *others: Any) -> Any:
    """`function(leaf, *other leaves, axis)` in the place of each array that is divided."""
    leaves, structure = jax.tree.flatten(tree)
    rows = zip(leaves, *map(jax.tree.leaves, others), axes, strict=True)
    return jax.tree.unflatten(structure, [r[0] if r[-1] is None else function(*r) for r in rows])


class Divided(Operator):
    """Under `shard_map`, since JAX would gather x for an FFT, even one along the other axes."""

    whole: Operator
    shape: tuple[int, ...] = static()
    division: Division = static()
    axes: Axes = static()
    """Those of the arrays of `whole`."""
    result_axis: int = static()

    @property
    def window_field(self) -> str | None:  # type: ignore[override]
        return self.whole.window_field and f"whole.{self.whole.window_field}"

    @property
    def separate_axes(self) -> tuple[int, int] | None:
        return self.whole.separate_axes

    @property
    def _units(self) -> Array | None:
        return self.division.cropped(self.whole, self.axes)._units

    def __call__(self, x: Array) -> Vector:
        axis = self.division.axes[0]
        x = self.division.padded(x, (axis,))
        return self._on_devices(lambda A, x: A(x), x, axis, self.result_axis)

    def adjoint(self, y: Vector) -> Array:
        axis = self.division.axes[0]
        x = self._on_devices(lambda A, y: A.adjoint(y), y, self.result_axis, axis)
        return self.division.cropped(x, (axis,))

    def gram_bound(self) -> ArrayLike | None:
        return self.division.cropped(self.whole, self.axes).gram_bound()

    def on_device(self) -> Operator:
        """Where its arrays are a device's parts. `on_slab` gives the shapes and the shared ones."""
        positions = jnp.arange(self.division.thickness, dtype=jnp.int32)
        part = self.whole.on_slab(self.division.axes[0], positions)
        return map_divided(lambda _, own, __: own, self.axes, part, self.whole)

    def _on_devices(self, apply: Any, v: Vector, axis: int, result_axis: int) -> Vector:
        division = self.division

        def on_device(A: Divided, v: Vector) -> Vector:
            return apply(A.on_device(), v)

        def specs(tree: Vector, axis: int) -> Any:
            return jax.tree.map(lambda leaf: division.spec(leaf, axis), tree)

        def part(leaf: Array, axis: int) -> Array:
            return lax.slice_in_dim(leaf, 0, division.thickness, axis=axis)

        def first_part(A: Divided, v: Vector) -> Vector:
            return on_device(map_divided(part, A.axes, A), jax.tree.map(lambda a: part(a, axis), v))

        return jax.shard_map(
            on_device,
            mesh=division.mesh,
            in_specs=(division.specs(self, self.axes), specs(v, axis)),
            out_specs=specs(jax.eval_shape(first_part, self, v), result_axis),
            check_vma=False,
        )(self, v)


def axes_of_positions(stack: Blocks, division: Division) -> Axes:
    """Those of the operator's arrays that differ from slab to slab."""
    axis, found = division.axes[0], []

    @jax.custom_batching.custom_vmap
    def probe(part: Any) -> Any:
        return part

    @probe.def_vmap
    def note_what_varies(_: int, varies: list, part: Any) -> tuple[Any, Any]:
        found.extend(jax.tree.leaves(varies))
        return part, varies[0]

    def cut(stack: Blocks, positions: Array) -> Any:
        return probe((positions, jax.tree.leaves(stack[0][0].on_slab(axis, positions))))[1]

    positions = jax.ShapeDtypeStruct((2, 1), jnp.int32)
    parts = jax.eval_shape(jax.vmap(cut, (None, 0)), stack, positions)
    wholes = jax.eval_shape(lambda stack: jax.tree.leaves(stack[0][0]), stack)

    def axis_of(whole: Array, part: Array, varies: bool) -> int | None:
        if not varies or division.length == 1:
            return None
        pairs = zip(whole.shape[::-1], part.shape[:0:-1], strict=False)
        changed = [-1 - k for k, pair in enumerate(pairs) if pair == (division.length, 1)]
        if len(changed) != 1:
            raise _not_taken(stack)
        return changed[0]

    if len(parts) != len(wholes):
        raise _not_taken(stack)
    return tuple(map(axis_of, wholes, parts, found[1:]))


def _not_taken(stack: Blocks) -> InputError:
    return InputError(
        f"problem cannot be cut into slabs: the on_slab of {type(stack.operator).__name__} makes "
        "new arrays from the positions; let it only take those positions of the arrays that it has"
    )


class Padded(Composite):
    """f of the positions that are not padding."""

    f: Functional
    division: Division = static()
    axis: int = static()

    @property
    def data_field(self) -> str | None:  # type: ignore[override]
        return self.f.data_field and f"f.{self.f.data_field}"

    def __call__(self, y: Vector) -> Array:
        return self._cropped(self.f)(self._cropped(y))

    def conjugate(self, y: Vector) -> Array:
        return self._cropped(self.f).conjugate(self._cropped(y))

    def prox(self, v: Vector, step: ArrayLike) -> Vector:
        return where(self._is_real, self.f.prox(v, step), v)

    def conjugate_prox(self, v: Vector, step: ArrayLike) -> Vector:
        return where(self._is_real, self.f.conjugate_prox(v, step), zeros_like(v))

    def curvature(self) -> ArrayLike:
        return self.f.curvature()

    def convexity(self) -> ArrayLike:
        return self.f.convexity()

    def smoothness(self) -> ArrayLike:
        return self.f.smoothness()

    @property
    def _is_real(self) -> Array:
        positions = jnp.arange(self.division.thickness * self.division.mesh.size)
        return along(self.axis, positions < self.division.length)

    def _cropped(self, tree: Any) -> Any:
        return self.division.cropped(tree, self.division.axes_in(tree, self.axis))
