"""Compile the solvers with the real TPU compiler, and print each one's memory and collectives.

It needs `jax[tpu]` but no TPU, and runs nothing. `.ci/tpu` makes the environment and calls it.
"""

import os

# Before JAX loads: without these, the TPU library looks for a cloud metadata server.
os.environ["TPU_SKIP_MDS_QUERY"] = "1"
os.environ["JAX_PLATFORMS"] = "cpu"

import argparse
import collections
import functools
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, ShapeDtypeStruct
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import spdhg_jax as sj

EPOCHS = 100
KEY = jax.random.key(0)
COLLECTIVE = r" (all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute)(?:-start)?\("


class Case(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    """Shapes alone: no array of a case is ever made."""
    collectives: dict[str, int] | None = None
    """What the program must hold, if that is fixed."""
    must_fit: bool = True


@functools.cache
def chips(count: int) -> Sequence[Any]:
    layout = "v5e:2x4" if count > 4 else "v5e:2x2"
    return topologies.get_topology_desc(layout, platform="tpu").devices[:count]


def placed(shapes: Any, count: int = 1, rows: int | None = None) -> Any:
    """Shapes on `count` chips: split if they have this many rows, and otherwise copied."""
    mesh = Mesh(chips(count), ("devices",))

    def place(leaf: ShapeDtypeStruct) -> ShapeDtypeStruct:
        spec = PartitionSpec("devices") if leaf.shape[:1] == (rows,) else PartitionSpec()
        return ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=NamedSharding(mesh, spec))

    return jax.tree.map(place, shapes)


def complex_array(*shape: int) -> ShapeDtypeStruct:
    return ShapeDtypeStruct(shape, jnp.complex64)


def scan(*shape: int) -> tuple[ShapeDtypeStruct, ShapeDtypeStruct]:
    """k-space and maps."""
    return complex_array(*shape), complex_array(*shape)


def tv_problem(kspace: Array, maps: Array, lam: Array | float = 0.01, **options: Any) -> sj.Problem:
    return sj.mri.sense(kspace, maps, sj.TotalVariation(lam), **options)


def reconstruct(*arguments: Any, **options: Any) -> Array:
    return sj.spdhg(tv_problem(*arguments, **options), KEY, EPOCHS).x


def on_one_chip(function: Callable[..., Any], *shapes: ShapeDtypeStruct) -> Case:
    return Case(function, placed(shapes), {})


def lines_with_wavelets() -> Case:
    mask = jnp.asarray(sj.mri.line_mask((192, 128)))

    def solve(kspace: Array, maps: Array) -> Array:
        problem = sj.mri.sense(kspace, maps, sj.WaveletL1(0.01, levels=2), mask=mask)
        return sj.spdhg(problem, KEY, EPOCHS, sampling=sj.sampling.Partition(4)).x

    return on_one_chip(solve, *scan(8, 192, 128))


def non_cartesian(size: int) -> Case:
    return on_one_chip(
        lambda kspace, maps, trajectory: reconstruct(kspace, maps, trajectory=trajectory),
        complex_array(8, size // 2, 2 * size),
        complex_array(8, size, size),
        ShapeDtypeStruct((size // 2, 2 * size, 2), jnp.float32),
    )


def frames(basis: np.ndarray | None) -> Case:
    def solve(kspace: Array, maps: Array) -> Array:
        in_time = sj.TotalVariation(0.02, axes=(0,)) if basis is None else sj.LocallyLowRank(0.02)
        g = in_time + sj.TotalVariation(0.004, axes=(1, 2))
        return sj.spdhg(sj.mri.sense(kspace, maps, g, basis=basis), KEY, EPOCHS).x

    return on_one_chip(solve, complex_array(6, 4, 32, 32), complex_array(4, 32, 32))


def sparse_implicit_gradient() -> Case:
    matrix = scipy.sparse.random_array((64, 256), density=0.05, dtype=np.float32, rng=0)

    def loss(data: Array) -> Array:
        blocks = sj.split_rows(matrix, sj.SquaredError(data), 4, shape=(16, 16))
        return sj.solve(sj.Problem(blocks, sj.TotalGeneralizedVariation(0.1)), KEY).x.sum()

    return on_one_chip(jax.grad(loss), ShapeDtypeStruct((64,), jnp.float32))


def gradient() -> Case:
    def loss(kspace: Array, maps: Array, lam: Array) -> Array:
        return jnp.sum(jnp.abs(reconstruct(kspace, maps, lam)) ** 2)

    lam = ShapeDtypeStruct((), jnp.float32)
    return on_one_chip(jax.grad(loss, (0, 1, 2)), *scan(8, 128, 128), lam)


def sharded_slices() -> Case:
    return Case(sj.shard_batch(reconstruct, chips(4)), placed(scan(16, 8, 128, 128), 4, 16), {})


def sharded_problem(count: int, coils: int, *shape: int) -> sj.Problem:
    def build(kspace: Array, maps: Array) -> sj.Problem:
        problem = tv_problem(kspace, maps)
        return problem if count == 1 else sj.shard_blocks(problem, chips(count))

    return placed(jax.eval_shape(build, *scan(coils, *shape)), count, coils)


def sharded_step() -> Case:
    problem = sharded_problem(4, 8, 128, 128)
    steps, state = (
        placed(jax.eval_shape(sj.step_sizes, problem), 4),
        jax.eval_shape(sj.init, problem),
    )
    selection = placed(ShapeDtypeStruct((4, 1), np.int32), 4)
    return Case(sj.step, (problem, steps, placed(state, 4, 8), selection), {"all-reduce": 1})


def volume(count: int) -> Case:
    problem = sharded_problem(count, 32, 256, 256, 256)
    return Case(lambda problem: sj.spdhg(problem, KEY, EPOCHS).x, (problem,), must_fit=count > 1)


def espirit(coils: int) -> Case:
    return on_one_chip(lambda k: sj.mri.espirit(k, (128, 128)), complex_array(coils, 24, 24))


CASES: dict[str, Callable[[], Case]] = {
    "2D spdhg": lambda: on_one_chip(reconstruct, *scan(8, 230, 180)),
    "2D solve": lambda: on_one_chip(lambda *a: sj.solve(tv_problem(*a), KEY).x, *scan(8, 128, 128)),
    "gap and history": lambda: on_one_chip(
        lambda *a: sj.solve(tv_problem(*a), KEY, history=True), *scan(4, 32, 32)
    ),
    "adaptive rule": lambda: on_one_chip(
        lambda *a: sj.spdhg(tv_problem(*a), KEY, rule=sj.rules.Adaptive()).x, *scan(4, 32, 32)
    ),
    "2D pdhg": lambda: on_one_chip(lambda *a: sj.pdhg(tv_problem(*a)).x, *scan(8, 128, 128)),
    "2D lines, wavelets, minibatch": lines_with_wavelets,
    "3D": lambda: on_one_chip(reconstruct, *scan(8, 32, 32, 32)),
    "non-Cartesian": lambda: non_cartesian(32),
    "ESPIRiT": lambda: espirit(4),
    "frames": lambda: frames(None),
    "basis, low rank": lambda: frames(np.ones((6, 2), np.float32)),
    "gradient": gradient,
    "sparse, TGV, gradient of solve": sparse_implicit_gradient,
    "slices, 4 chips": sharded_slices,
    "one step, 4 chips": sharded_step,
}
# The compiler takes about a minute for each of these.
LARGE_CASES: dict[str, Callable[[], Case]] = {
    "256³ × 32 coils, 1 chip": lambda: volume(1),
    "256³ × 32 coils, 4 chips": lambda: volume(4),
    "256³ × 32 coils, 8 chips": lambda: volume(8),
}


def verdict(case: Case) -> tuple[bool, str]:
    """Whether the case is as it should be, and what the compiler says of it."""
    try:
        compiled = jax.jit(case.function).lower(*case.arguments).compile()
    except jax.errors.JaxRuntimeError as error:
        shortage = re.search(r"Ran out of memory on HBM, (.*)", str(error))
        if shortage is None:
            return False, f"refused: {error}"
        return not case.must_fit, f"does not fit: {shortage[1]}"
    memory: Any = compiled.memory_analysis()
    size = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    found = collections.Counter(re.findall(COLLECTIVE, compiled.as_text() or ""))
    listed = ", ".join(f"{count} {kind}" for kind, count in found.items()) or "no collective"
    expected = (
        found.keys() <= {"all-reduce"} if case.collectives is None else found == case.collectives
    )
    return expected, f"{size / 2**20:8,.0f} MiB a chip, {listed}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", default="", help="only cases with this in their name")
    parser.add_argument("--large", action="store_true", help="the 256³ cases, which are slow")
    options = parser.parse_args()
    cases = LARGE_CASES if options.large else CASES
    names = [name for name in cases if options.part in name]
    if not names:
        parser.error(f"no case has {options.part!r} in its name; the cases are {list(cases)}")
    print(f"JAX {jax.__version__}, compiling for the {chips(1)[0].device_kind}")
    failed = []
    for name in names:
        # The package asks this while it traces, and must take the path that a real TPU would.
        with mock.patch("jax.default_backend", return_value="tpu"):
            passed, text = verdict(cases[name]())
        print(f"{name:32}{text}", flush=True)
        if not passed:
            failed.append(name)
    sys.exit(f"Not as expected: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
