"""The programs to compile. They have shapes alone: no array of a case is ever made."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, ShapeDtypeStruct
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import spdhg_jax as sj
from experiments.accelerators.targets import Target

EPOCHS = 100
KEY = jax.random.key(0)


class Case(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    x_bytes: int
    """A device's part of x. A smaller copy does not count."""
    may_talk: Callable[[Mapping[str, int], int], bool] = lambda kinds, largest: not kinds
    """Given the count of each kind of collective, and the bytes of the largest."""
    copies: float = 0
    """How many a step may make on the GPU."""
    round_trips: int = 0
    """How many a step may make to a GPU's host."""
    must_fit: bool = True


def placed(shapes: Any, target: Target, count: int = 1, split: Callable | None = None) -> Any:
    """Shapes on `count` devices, each copied, or divided along the axis that `split` gives."""
    mesh = Mesh(target.devices(count), ("devices",))

    def place(leaf: ShapeDtypeStruct) -> ShapeDtypeStruct:
        axis = split(leaf) if split else None
        spec = PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, "devices")
        return ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=NamedSharding(mesh, spec))

    return jax.tree.map(place, shapes)


def by_rows(rows: int) -> Callable[[ShapeDtypeStruct], int | None]:
    return lambda leaf: 0 if leaf.shape[:1] == (rows,) else None


def complex_array(*shape: int) -> ShapeDtypeStruct:
    return ShapeDtypeStruct(shape, jnp.complex64)


def scan(*shape: int) -> tuple[ShapeDtypeStruct, ShapeDtypeStruct]:
    """k-space and maps."""
    return complex_array(*shape), complex_array(*shape)


def tv_problem(kspace: Array, maps: Array, lam: Array | float = 0.01, **options: Any) -> sj.Problem:
    return sj.mri.sense(kspace, maps, sj.TotalVariation(lam), **options)


def reconstruct(*arguments: Any, **options: Any) -> Array:
    return sj.spdhg(tv_problem(*arguments, **options), KEY, EPOCHS).x


def cartesian(
    solver: Callable, coils: int, *shape: int, **expected: Any
) -> Callable[[Target], Case]:
    def run(kspace: Array, maps: Array) -> Any:
        return solver(tv_problem(kspace, maps))

    return lambda target: Case(
        run, placed(scan(coils, *shape), target), 8 * math.prod(shape), **expected
    )


def by_spdhg(problem: sj.Problem) -> Array:
    return sj.spdhg(problem, KEY, EPOCHS).x


def by_solve(problem: sj.Problem) -> Array:
    return sj.solve(problem, KEY).x


def lines_with_wavelets(target: Target) -> Case:
    mask = sj.mri.line_mask((192, 128))

    def solve(kspace: Array, maps: Array) -> Array:
        problem = sj.mri.sense(kspace, maps, sj.WaveletL1(0.01, levels=2), mask=mask)
        return sj.spdhg(problem, KEY, EPOCHS, sampling=sj.sampling.Partition(3)).x

    return Case(solve, placed(scan(8, 192, 128), target), 8 * mask.size)


def skipped_prox(target: Target) -> Case:
    """`solve` takes a costly prox on some steps only, and branches on that."""

    def solve(kspace: Array, maps: Array) -> Array:
        return by_solve(sj.mri.sense(kspace, maps, sj.WaveletL1(0.01, levels=2)))

    return Case(solve, placed(scan(8, 128, 128), target), 8 * 128**2, round_trips=1)


def listed_samples(target: Target) -> Case:
    mask = np.random.default_rng(0).random((256, 256)) < 0.25
    return Case(partial(reconstruct, mask=mask), placed(scan(8, 256, 256), target), 8 * mask.size)


def many_coils(slices: int, target: Target) -> Case:
    """How many of the faint coils an epoch visits depends on the data, so its loop is open."""
    mask = sj.mri.line_mask((192, 128))

    def solve(kspace: Array, maps: Array) -> Array:
        return by_solve(tv_problem(kspace, maps, mask=mask))

    if slices == 1:
        return Case(solve, placed(scan(32, 192, 128), target), 8 * mask.size, round_trips=1)
    shapes = placed(scan(slices, 32, 192, 128), target)
    return Case(jax.vmap(solve), shapes, 8 * slices * mask.size, round_trips=1)


def non_cartesian(rank: int, target: Target, is_gradient: bool = False) -> Case:
    def solve(kspace: Array, maps: Array, trajectory: Array) -> Array:
        return reconstruct(kspace, maps, trajectory=trajectory)

    def loss(*arguments: Array) -> Array:
        return jnp.sum(jnp.abs(solve(*arguments)) ** 2)

    points = ShapeDtypeStruct((16, 64, rank), jnp.float32)
    shapes = placed((complex_array(8, 16, 64), complex_array(8, *[32] * rank), points), target)
    if is_gradient:
        return Case(jax.grad(loss), shapes, 8 * 32**rank, copies=math.inf)
    return Case(solve, shapes, 8 * 32**rank)


def complex_sparse(target: Target) -> Case:
    matrix = 1j * scipy.sparse.random_array((64, 256), density=0.05, dtype=np.float32, rng=0)

    def solve(data: Array) -> Array:
        return by_spdhg(sj.Problem(sj.split_rows(matrix, sj.SquaredError(data), 4), sj.L1(0.1)))

    return Case(solve, placed((complex_array(64),), target), 8 * 256)


def frames(basis: np.ndarray | None, target: Target) -> Case:
    def solve(kspace: Array, maps: Array) -> Array:
        in_time = sj.TotalVariation(0.02, axes=(0,)) if basis is None else sj.LocallyLowRank(0.02)
        g = in_time + sj.TotalVariation(0.004, axes=(1, 2))
        return by_spdhg(sj.mri.sense(kspace, maps, g, mask, basis=basis))

    mask = np.random.default_rng(0).random((6, 136, 128)) < 0.25
    shapes = complex_array(6, 4, 136, 128), complex_array(4, 136, 128)
    images = 6 if basis is None else basis.shape[1]
    # cuSOLVER's QR overwrites its argument, and so gets a copy of the tiles.
    return Case(solve, placed(shapes, target), 8 * images * 136 * 128, copies=basis is not None)


def sparse_implicit_gradient(target: Target) -> Case:
    matrix = scipy.sparse.random_array((64, 256), density=0.05, dtype=np.float32, rng=0)

    def loss(data: Array) -> Array:
        blocks = sj.split_rows(matrix, sj.SquaredError(data), 4, shape=(16, 16))
        return sj.solve(sj.Problem(blocks, sj.TotalGeneralizedVariation(0.1)), KEY).x.sum()

    return Case(jax.grad(loss), placed((ShapeDtypeStruct((64,), jnp.float32),), target), 4 * 256)


def gradient(target: Target) -> Case:
    def loss(kspace: Array, maps: Array, lam: Array) -> Array:
        return jnp.sum(jnp.abs(reconstruct(kspace, maps, lam)) ** 2)

    shapes = *scan(8, 128, 128), ShapeDtypeStruct((), jnp.float32)
    # Its steps keep what the reverse pass needs.
    return Case(jax.grad(loss, (0, 1, 2)), placed(shapes, target), 8 * 128**2, copies=math.inf)


def espirit(target: Target) -> Case:
    centre = placed((complex_array(4, 24, 24),), target)
    return Case(lambda k: sj.mri.espirit(k, (128, 128)), centre, 8 * 128**2)


def sharded_slices(target: Target) -> Case:
    shapes = placed(scan(16, 8, 128, 128), target, 4, by_rows(16))
    return Case(sj.shard_batch(reconstruct, target.devices(4)), shapes, 8 * 128**2)


def sharded_step(target: Target) -> Case:
    problem = jax.eval_shape(
        lambda *a: sj.shard_blocks(tv_problem(*a), target.devices(4)), *scan(8, 128, 128)
    )
    steps, state = jax.eval_shape(sj.step_sizes, problem), jax.eval_shape(sj.init, problem)
    problem, state = placed((problem, state), target, 4, by_rows(8))
    steps, selection = placed((steps, ShapeDtypeStruct((4, 1), np.int32)), target, 4)
    # Called once and not in a loop, it may not overwrite its arguments. Each device branches on
    # whether it holds the block.
    arguments = problem, steps, state, selection
    return Case(
        sj.step, arguments, 8 * 128**2, lambda kinds, _: kinds == {"all-reduce": 1}, math.inf, 1
    )


def volume(solver: Callable, count: int, coils: int, side: int, target: Target) -> Case:
    """With whole readouts, in a slab for each device."""
    mask = np.random.default_rng(0).random((side, side)) < 0.25

    def build(kspace: Array, maps: Array) -> sj.Problem:
        problem = tv_problem(kspace, maps, mask=mask)
        return problem if count == 1 else sj.shard_slabs(problem, target.devices(count))

    problem = jax.eval_shape(build, *scan(coils, side, side, side))
    problem = placed(problem, target, count, lambda a: 1 if a.shape[:1] == (coils,) else None)
    x_bytes = 8 * side**3
    return Case(
        solver,
        (problem,),
        x_bytes // count,
        lambda _, largest: largest < x_bytes / 4,
        must_fit=count > 1,
    )


CASES: dict[str, Callable[[Target], Case]] = {
    "`spdhg`, 256², 8 coils": cartesian(by_spdhg, 8, 256, 256),
    "`solve`, the same": cartesian(by_solve, 8, 256, 256),
    "`spdhg`, a quarter of the samples": listed_samples,
    "`solve`, lines, 32 coils": partial(many_coils, 1),
    "The same, 8 slices under `vmap`": partial(many_coils, 8),
    "`solve`, wavelets, 128²": skipped_prox,
    "`pdhg`, 128², 8 coils": cartesian(lambda problem: sj.pdhg(problem).x, 8, 128, 128),
    "Gap and history": cartesian(lambda p: sj.solve(p, KEY, history=True), 4, 32, 32),
    "Adaptive rule": cartesian(lambda p: sj.spdhg(p, KEY, rule=sj.rules.Adaptive()).x, 4, 32, 32),
    "Lines, wavelets, 3 coils a step": lines_with_wavelets,
    "32³, 8 coils": cartesian(by_spdhg, 8, 32, 32, 32),
    "Non-Cartesian": partial(non_cartesian, 2),
    "Non-Cartesian, 3D": partial(non_cartesian, 3),
    "A complex sparse matrix": complex_sparse,
    "ESPIRiT": espirit,
    "Frames": partial(frames, None),
    "Basis, low rank": partial(frames, np.ones((6, 2), np.float32)),
    "Gradient of `spdhg`": gradient,
    "The same, off the grid": partial(non_cartesian, 2, is_gradient=True),
    "Gradient of `solve`; sparse, TGV": sparse_implicit_gradient,
    "`shard_batch`, 4 devices": sharded_slices,
    "`shard_blocks`, one step": sharded_step,
    "`shard_slabs`, 32³": partial(volume, by_spdhg, 4, 4, 32),
}
# The TPU compiler takes minutes for each of these.
LARGE_CASES: dict[str, Callable[[Target], Case]] = {
    f"`{name}`, 256³, 32 coils, on {count}": partial(volume, solver, count, 32, 256)
    for name, solver in {"spdhg": by_spdhg, "solve": by_solve}.items()
    for count in (1, 4, 8)
}
