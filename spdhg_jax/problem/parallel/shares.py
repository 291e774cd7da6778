"""Each device's share of the blocks.

On a mesh of D devices, every stack is padded to D equal runs of rows, and device d holds run d.
`on_shares` is the only place where devices talk. Without a mesh, the one share is everything.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from spdhg_jax._core.vectors import Vector
from spdhg_jax.problem.blocks import Blocks

AXIS = "devices"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()


class Share(NamedTuple):
    """The rows of one stack that one device holds."""

    stack: Blocks
    first: int | Array
    """The number, in the whole problem, of the block in row 0."""
    held: int | Array
    """How many of the rows are blocks. The rest are padding."""

    @property
    def rows(self) -> Array:
        return jnp.arange(self.stack.count, dtype=jnp.int32)

    def unless_padding(self, row: Array, value: Vector) -> Vector:
        """`value`, or zeros if `row` is padding."""
        if isinstance(self.held, int):
            return value
        return jax.tree.map(lambda leaf: jnp.where(row < self.held, leaf, 0), value)


def on_shares(
    stacks: tuple[Blocks, ...],
    mesh: Mesh | None,
    function: Callable[[list[Share], Any], tuple[Any, Vector]],
    y: Any = None,
) -> tuple[Any, Vector]:
    """Run `function(shares, y) -> (y, term)` on every device, and add up the terms."""
    if mesh is None:
        return function(shares_of(stacks, 0, 1), y)

    def on_device(stacks: tuple[Blocks, ...], y: Any) -> tuple[Any, Vector]:
        y, term = function(shares_of(stacks, lax.axis_index(AXIS), mesh.size), y)
        return y, lax.psum(term, AXIS)

    def pad(rows: Array) -> Array:
        missing = padded_count(len(rows), mesh) - len(rows)
        return jnp.pad(rows, [(0, missing)] + [(0, 0)] * (rows.ndim - 1))

    # `init` pads y once and for all. Rows from elsewhere are padded for this call alone.
    new_y, total = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(jax.tree.map(stacked_spec, stacks), SPLIT),
        out_specs=(SPLIT, WHOLE),
        # The check would make every loop in a user's operator declare what varies by device.
        check_vma=False,
    )(stacks, jax.tree.map(pad, y))
    return jax.tree.map(lambda new, old: new[: len(old)], new_y, new_y and y), total


def shares_of(stacks: tuple[Blocks, ...], device: int | Array, devices: int) -> list[Share]:
    shares, offset = [], 0
    for stack in stacks:
        rows = math.ceil(stack.count / devices)
        left = stack.count - device * rows
        held = min(max(left, 0), rows) if isinstance(left, int) else jnp.clip(left, 0, rows)
        shares.append(Share(stack.replace(count=rows), offset + device * rows, held))
        offset += stack.count
    return shares


def stacked_spec(leaf: Array) -> PartitionSpec:
    """An array of a stack is split by rows, unless all the blocks share it."""
    return SPLIT if jnp.ndim(leaf) and len(leaf) > 1 else WHOLE


def padded_count(count: int, mesh: Mesh | None) -> int:
    return count if mesh is None else math.ceil(count / mesh.size) * mesh.size


def zero_rows(count: int, row: jax.ShapeDtypeStruct, mesh: Mesh | None) -> Array:
    """A stack of zeros, of which no device ever holds more than its share."""
    zeros = jnp.zeros((padded_count(count, mesh), *row.shape), row.dtype)
    return (
        zeros if mesh is None else lax.with_sharding_constraint(zeros, NamedSharding(mesh, SPLIT))
    )
