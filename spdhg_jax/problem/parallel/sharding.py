"""Work on several devices: the slabs or the blocks of one problem, or a batch of problems."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from spdhg_jax._core import checks
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax.errors import InputError
from spdhg_jax.problem.blocks import Blocks
from spdhg_jax.problem.parallel.cutting import find_cut
from spdhg_jax.problem.parallel.division import Axes, Divided, Division, Padded, axes_of_positions
from spdhg_jax.problem.parallel.shares import AXIS, SPLIT, WHOLE, padded_count, stacked_spec
from spdhg_jax.problem.problem import Problem, check_problem

Devices = Sequence[Any] | Mesh | None


@standard_numerics
def shard_slabs(problem: Problem, devices: Devices = None) -> Problem:
    """The same problem, with x divided among `devices`; by default among all.

    Each device keeps one slab of x, with that part of the operators, data and dual variables.
    The operators must leave an axis separate, as `mri.sense` does for whole readouts along the
    first axis of the image, and for a stack of stars. The steps are those of one device, and
    neighbours exchange only the planes at their boundaries.

    Args:
        problem: One that is not sharded yet.
        devices: A list of devices or a `Mesh`; by default all.

    Examples:
        >>> maps, mask = sj.mri.birdcage_maps(4, (24, 20)), sj.mri.line_mask((24, 20), every=2)
        >>> kspace = sj.mri.simulate(jax.random.key(0), sj.mri.brain((24, 20)), maps, mask)
        >>> problem = sj.shard_slabs(sj.mri.sense(kspace, maps, sj.TotalVariation(0.01)))
        >>> sj.spdhg(problem, jax.random.key(0), 9).x.shape
        (24, 20)
    """
    _check_unsharded(problem)
    mesh, cut = _mesh(devices), find_cut(problem)
    if cut.obstacle:
        raise InputError(
            f"problem cannot be cut into slabs: {cut.obstacle}; use shard_blocks, or for MRI put "
            "whole readouts along the image's first axis and pass a mask that is not traced"
        )
    division = Division.of(mesh, cut.axes, problem.shape[cut.axes[0]])

    def placed(tree: Any, axes: Axes) -> Any:
        specs = division.specs(tree, axes)
        return jax.tree.map(lambda leaf, spec: _place(leaf, division.mesh, spec), tree, specs)

    def divided(stack: Blocks, result_axis: int) -> Blocks:
        axes = axes_of_positions(stack, division)
        A = Divided(placed(stack.operator, axes), problem.shape, division, axes, result_axis)
        f = placed(stack.f, division.axes_in_stack(stack.f, result_axis))
        return stack.replace(
            operator=A, f=f if division.is_even else Padded(f, division, result_axis)
        )

    blocks = tuple(map(divided, problem.blocks, cut.axes[1:]))
    g = jax.tree.map(lambda leaf: _place(leaf, division.mesh, WHOLE), problem.g)
    return problem.replace(blocks=blocks, g=g, division=division)


@standard_numerics
def shard_blocks(problem: Problem, devices: Devices = None) -> Problem:
    """The same problem, with its blocks divided among `devices`; by default among all.

    Each device keeps only its own operators, data and dual variables, and a copy of x. The
    samplings "uniform" and "shuffled" then update one block on every device at each step, and one
    all-reduce joins the updates.

    With D devices and at most m blocks on each, an epoch is m steps and p_i = 1/m. The step bound
    is τ σ_i L_i² < p_i, with L_i² = ‖A_i‖² + (1 − 1/D) ‖A‖² / m, or L_i = ‖A‖ when m = 1.

    Args:
        problem: One that is not sharded yet.
        devices: A list of devices or a `Mesh`; by default all.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(jnp.eye(4), sj.SquaredError(jnp.arange(4.0)), 4))
        >>> sj.spdhg(sj.shard_blocks(problem), jax.random.key(0), 200).x.round(2).tolist()
        [0.0, 1.0, 2.0, 3.0]
    """
    _check_unsharded(problem)
    mesh = _mesh(devices)
    blocks = jax.tree.map(lambda leaf: _place(leaf, mesh, stacked_spec(leaf)), problem.blocks)
    g = jax.tree.map(lambda leaf: _place(leaf, mesh, WHOLE), problem.g)
    return problem.replace(blocks=blocks, g=g, mesh=mesh)


@standard_numerics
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


def _check_unsharded(problem: Problem) -> None:
    check_problem(problem)
    if problem.mesh is not None or problem.division is not None:
        raise InputError("problem is sharded already; pass the one that it was made from")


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
    """`leaf` on the mesh. An axis that is split is padded with copies of its last position."""
    if not isinstance(leaf, Array | np.ndarray):
        return leaf
    sharding = NamedSharding(mesh, spec)
    axis = next((axis for axis, names in enumerate(spec) if names), None)
    shape = tuple(padded_count(n, mesh) if a == axis else n for a, n in enumerate(leaf.shape))

    def cut(index: tuple[slice, ...] | None) -> Array | np.ndarray:
        if axis is None or shape == leaf.shape:
            return leaf[index] if index else leaf
        positions = np.arange(shape[axis], dtype=np.int32)[index[axis] if index else ...]
        return leaf.take(np.minimum(positions, leaf.shape[axis] - 1), axis)

    if not checks.is_concrete(leaf):
        # `device_put` cannot send a traced array to another process.
        send = jax.device_put if sharding.is_fully_addressable else lax.with_sharding_constraint
        return send(cut(None), sharding)
    if not getattr(leaf, "is_fully_addressable", True):
        return jax.device_put(cut(None), sharding)
    # Share by share, so that a process sends each of its devices their rows and no others.
    with jax.ensure_compile_time_eval():
        return jax.make_array_from_callback(shape, sharding, cut)


def row_count(name: str, stacks: Any) -> int:
    """The length of the leading axis that every array in `stacks` has."""
    counts = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(stacks)}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise InputError(
            f"{name} have leading axes of {sorted(counts)}; give every array one row a "
            "problem, and let the function close over what the problems share"
        )
    return counts.pop()[0]
