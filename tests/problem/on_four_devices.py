"""Tests that need JAX_NUM_CPU_DEVICES=4. `test_sharding.py` runs them."""

import jax
import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax.recon import run as recon
from spdhg_jax.recon.monitor import Monitor
from spdhg_jax.recon.settings import ReconSettings
from spdhg_jax.solvers.sampling import as_sampling
from tests.support import (
    coil_matrices,
    collectives,
    compiled_text,
    copies_in_loops,
    distance,
    normal,
    scan,
    small_scan,
)

KEY = jax.random.key(0)


def problem_of(coils, g=None):
    return sj.mri.sense(*scan(coils, dtype=np.complex64)[:2], g or sj.TotalVariation(0.1))


@pytest.mark.parametrize(
    ("make", "sampling"),
    [
        (lambda: problem_of(8), "uniform"),
        (lambda: sj.dualize(problem_of(5)), "shuffled"),
        (lambda: sj.dualize(problem_of(5)), "full"),
        (lambda: problem_of(3), "uniform"),
        (lambda: problem_of(7), sj.sampling.Subsets(3)),
    ],
    ids=["even", "uneven with a gradient", "pdhg", "fewer blocks than devices", "minibatch"],
)
def test_sharded_blocks_give_the_one_device_result(make, sampling):
    problem = make()
    sharded = sj.shard_blocks(problem)
    many = sj.spdhg(sharded, KEY, 9, sampling=sampling, history=True)
    one = sj.spdhg(problem, KEY, 9, sampling=as_sampling(sampling, sharded), history=True)
    assert distance(many.x, one.x) < 1e-5
    assert distance(many.history, one.history) < 1e-5
    coils, y = problem.blocks[0].count, np.asarray(many.state.y[0])
    assert distance(y[:coils], one.state.y[0]) < 1e-5
    assert not y[coils:].any()


@pytest.mark.parametrize(
    "rule", [sj.rules.Diagonal(), sj.rules.LinearRate()], ids=["diagonal", "linear"]
)
def test_rules_and_the_gap_on_sharded_blocks(rule):
    A, b = normal(0, (18, 5), "f4"), normal(1, (18,), "f4")
    problem = sj.Problem(sj.split_rows(A, sj.SquaredError(b), 6), sj.L1() + sj.SquaredNorm())
    sharded = sj.shard_blocks(problem)
    many = sj.spdhg(sharded, KEY, 9, rule=rule)
    one = sj.spdhg(problem, KEY, 9, rule=rule, sampling=as_sampling("uniform", sharded))
    assert distance(many.x, one.x) < 1e-5
    gaps = [float(sj.duality_gap(*pair, passes=0)) for pair in [(sharded, many), (problem, one)]]
    assert gaps[0] == pytest.approx(gaps[1], rel=1e-2)
    with_tv = sharded.replace(g=sj.TotalVariation())
    solution = sj.solve(with_tv, KEY, 1e-4)
    assert 0 < solution.gap < 0.01 * sj.objective(with_tv, solution.x)
    assert sj.duality_gap(with_tv, sj.spdhg(with_tv, KEY)) < np.inf


def test_each_device_holds_a_quarter_and_a_run_resumes():
    sharded = sj.shard_blocks(problem_of(8), jax.make_mesh((2, 2), ("a", "b")))
    first = sj.spdhg(sharded, KEY, 9, history=True)
    second = sj.spdhg(sharded, KEY, 9, history=True, state=first.state)
    assert second.epochs == 18
    assert second.history[-1] < first.history[-1]
    coils = sharded.blocks[0]
    for stack in (coils.operator.window, coils.f.data, *sj.init(sharded).y, *second.state.y):
        held = {shard.device: shard.data.shape for shard in stack.addressable_shards}
        assert held == dict.fromkeys(jax.devices(), (2, 7, 6))


@pytest.mark.parametrize("make", [lambda: problem_of(12), lambda: sj.dualize(problem_of(10))])
def test_the_loop_has_one_all_reduce_and_copies_no_stack(make):
    text = compiled_text(lambda p: sj.spdhg(p, KEY, 4, norms=1.0), sj.shard_blocks(make()))
    assert collectives(text) == ["all-reduce"]
    assert "c64[3,7,6]" in text
    assert "c64[12,7,6]" not in text
    assert copies_in_loops(text, (3, 7, 6)) == []


def test_solve_reaches_the_dense_solution():
    kspace, maps, mask = scan(6, dtype=np.complex64)
    A = np.vstack(coil_matrices(maps, mask))
    exact = np.linalg.solve(A.conj().T @ A + 0.1 * np.eye(mask.size), A.conj().T @ kspace.ravel())
    result = sj.solve(sj.shard_blocks(problem_of(6, sj.SquaredNorm(0.1))), KEY, tol=1e-4)
    assert result.converged
    assert distance(np.ravel(result.x), exact) < 3e-4


def test_solve_falls_back_on_sharded_blocks():
    problem = problem_of(6)
    sharded = sj.shard_blocks(problem)
    stalled = sj.solve(sharded, KEY, max_epochs=0).state.replace(fell_back=np.True_)
    result = sj.solve(sharded, KEY, tol=1e-4, state=stalled)
    assert result.converged
    assert result.fell_back
    assert distance(result.x, sj.pdhg(problem, 2500).x) < 3e-4


def test_gradients_pass_through_sharded_blocks():
    kspace, maps, mask = scan(6, dtype=np.complex64)
    sampling = as_sampling("uniform", sj.shard_blocks(problem_of(6)))

    def gradients(place):
        def loss(lam, maps):
            problem = place(sj.mri.sense(kspace, maps, sj.L1(lam), mask=mask))
            return sj.spdhg(problem, KEY, 4, sampling=sampling, norms=2.0).x.real.sum()

        return jax.jit(jax.grad(loss, (0, 1)))(0.1, maps)

    for many, one in zip(gradients(sj.shard_blocks), gradients(lambda p: p), strict=True):
        assert distance(many, one) < 1e-5


def test_a_concrete_problem_can_be_sharded_under_jit():
    problem, x = problem_of(6), np.ones((7, 6), np.complex64)
    value = jax.jit(lambda x: sj.objective(sj.shard_blocks(problem), x))(x)
    assert float(value) == pytest.approx(float(sj.objective(problem, x)), rel=1e-5)


def test_reconstruct_runs_on_the_default_device_of_its_caller():
    chosen, used = jax.devices()[2], set()

    def watch(update):
        if update.result is not None:
            used.update(update.result.state["iterate.x"].devices())

    kspace, maps = small_scan()
    with jax.default_device(chosen):
        recon.run(sj.io.as_scan(kspace, maps=maps), ReconSettings(max_epochs=1), Monitor(watch))
    assert used == {chosen}


def solve_slice(kspace, maps, key):
    return sj.spdhg(sj.mri.sense(kspace, maps, sj.TotalVariation(0.1)), key, 4).x


def slices(count):
    kspace, maps, _ = zip(*(scan(dtype=np.complex64, seed=i) for i in range(count)), strict=True)
    return np.stack(kspace), np.stack(maps), jax.random.split(KEY, count)


@pytest.mark.parametrize(("count", "batch_size"), [(8, 2), (5, None)])
def test_sharded_slices_give_the_one_device_result(count, batch_size):
    stacks = slices(count)
    images = np.asarray(sj.shard_batch(solve_slice, batch_size=batch_size)(*stacks))
    for image, *row in zip(images, *stacks, strict=True):
        assert distance(image, solve_slice(*row)) < 1e-5


def test_sharded_slices_do_not_communicate():
    problems = jax.vmap(sj.mri.sense)(*slices(8)[:2])
    compiled = jax.jit(sj.shard_batch(lambda p: sj.pdhg(p, 4).x)).lower(problems).compile()
    assert collectives(compiled.as_text()) == []
    assert compiled.output_shardings.shard_shape((8, 7, 6)) == (2, 7, 6)
