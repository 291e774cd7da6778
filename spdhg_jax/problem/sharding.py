"""Work on several devices: the blocks of one problem, or a batch of separate problems."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from spdhg_jax._core import checks
from spdhg_jax._core.promotion import standard_promotion
from spdhg_jax.errors import InputError
from spdhg_jax.problem.problem import Problem, check_problem
from spdhg_jax.problem.shares import AXIS, SPLIT, WHOLE, padded_count, stacked_spec

Devices = Sequence[Any] | Mesh | None


@standard_promotion
def shard_blocks(problem: Problem, devices: Devices = None) -> Problem:
    """The same problem, with its blocks divided among `devices`; by default among all.

    Each device keeps only its own operators, data and dual variables, and a copy of x. The
    samplings "uniform" and "shuffled" then update one block on every device at each step, and one
    all-reduce joins the updates.

    Args:
        problem: One that is not sharded yet.
        devices: A list of devices or a `Mesh`; by default all.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(jnp.eye(4), sj.SquaredError(jnp.arange(4.0)), 4))
        >>> sj.spdhg(sj.shard_blocks(problem), jax.random.key(0), 200).x.round(2).tolist()
        [0.0, 1.0, 2.0, 3.0]
    """
    check_problem(problem)
    if problem.mesh is not None:
        raise InputError("problem is sharded already; pass the one that it was made from")
    mesh = _mesh(devices)
    blocks = jax.tree.map(lambda leaf: _place(leaf, mesh, stacked_spec(leaf)), problem.blocks)
    g = jax.tree.map(lambda leaf: _place(leaf, mesh, WHOLE), problem.g)
    return problem.replace(blocks=blocks, g=g, mesh=mesh)


@standard_promotion
def shard_batch(
    function: Callable[..., Any], devices: Devices = None, *, batch_size: int | None = None
) -> Callable[..., Any]:
    """Like `jax.vmap(function)`, compiled, with the rows divided among `devices`.

    Every array in the arguments has one row a problem. The devices do not talk while they solve.
    Each takes `batch_size` of its rows at once: by default one on a CPU, where that is faster,
    and all of them on an accelerator, which one small problem cannot fill.

    Args:
        function: Of one row of each argument.
        devices: A list of devices or a `Mesh`; by default all.
        batch_size: How many rows a device takes at once.

    Examples:
        >>> def solve(b):
        ...     return sj.pdhg(sj.Problem([(sj.Identity((1,)), sj.SquaredError(b))])).x
        >>> sj.shard_batch(solve)(jnp.array([[1.0], [2.0], [3.0]])).round(2).tolist()
        [[1.0], [2.0], [3.0]]
    """
    mesh = _mesh(devices)
    if batch_size is not None:
        checks.whole_number("batch_size", batch_size)
    elif mesh.devices[0].platform == "cpu":
        batch_size = 1

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=SPLIT, out_specs=SPLIT, check_vma=False)
    def on_each_device(stacks: tuple[Any, ...]) -> Any:
        size = batch_size or row_count("the arguments", stacks)
        # Even a `vmap` over one row would make `cond` run both of its branches.
        return lax.map(lambda row: function(*row), stacks, batch_size=size if size > 1 else None)

    def sharded(*stacks: Any) -> Any:
        count = row_count("the arguments", stacks)
        results = on_each_device(jax.tree.map(lambda leaf: _place(leaf, mesh, SPLIT), stacks))
        if count == padded_count(count, mesh):
            return results
        return jax.tree.map(lambda leaf: leaf[:count], results)

    return sharded


def _mesh(devices: Devices) -> Mesh:
    given = devices.devices if isinstance(devices, Mesh) else devices
    listed = np.ravel(np.array(jax.devices() if given is None else given, object))
    all_devices = all(isinstance(device, jax.Device) for device in listed)
    if not (listed.size and all_devices and len(set(listed)) == listed.size):
        raise InputError(
            f"devices must be a Mesh or a list of distinct devices, such as jax.devices()[:2], "
            f"not {devices!r}"
        )
    return Mesh(listed, (AXIS,))


def _place(leaf: Any, mesh: Mesh, spec: PartitionSpec) -> Any:
    """`leaf` on the mesh. Rows that are split are padded with copies of the last."""
    if not isinstance(leaf, Array | np.ndarray):
        return leaf
    sharding = NamedSharding(mesh, spec)
    shape = (padded_count(len(leaf), mesh), *leaf.shape[1:]) if spec == SPLIT else leaf.shape

    def cut(rows: slice = slice(None), *_: slice) -> Array | np.ndarray:
        if shape == leaf.shape:
            return leaf[rows] if shape else leaf
        return leaf[np.minimum(np.arange(shape[0], dtype=np.int32)[rows], len(leaf) - 1)]

    if not (checks.is_concrete(leaf) and getattr(leaf, "is_fully_addressable", True)):
        return jax.device_put(cut(), sharding)
    # Share by share, so that a process sends each of its devices their rows and no others.
    with jax.ensure_compile_time_eval():
        return jax.make_array_from_callback(shape, sharding, lambda index: cut(*index or ()))


def row_count(name: str, stacks: Any) -> int:
    """The length of the leading axis that every array in `stacks` has."""
    counts = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(stacks)}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise InputError(
            f"{name} have leading axes of {sorted(counts)}; give every array one row a "
            "problem, and let the function close over what the problems share"
        )
    return counts.pop()[0]
