"""Tests of `shard_slabs` that need JAX_NUM_CPU_DEVICES=4. `test_sharding.py` runs them."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax import cli
from spdhg_jax.cli import commands
from tests.support import Rows, centred_fft, coil_matrices, compiled_text, distance, normal

KEY, TV = jax.random.key(0), sj.TotalVariation


def lines(length, coils=4):
    """k-space and maps, with whole readouts of this length."""
    shape = (length, 12)
    maps, mask = sj.mri.birdcage_maps(coils, shape), np.arange(12) % 3 != 2
    kspace = centred_fft(maps * sj.mri.brain(shape), 2) + 0.02 * normal(0, maps.shape)
    return (mask * kspace).astype("c8"), maps


def minimiser(problem):
    return sj.pdhg(sj.dualize(problem), 6000, gamma=3.0).x


@pytest.mark.parametrize(
    ("length", "coils", "lams"),
    [(24, 4, [0.01, 0.3]), (22, 16, [0.03])],
    ids=["even", "uneven, with many coils"],
)
def test_solve_reaches_the_minimiser_in_about_as_many_epochs(length, coils, lams):
    for lam in lams:
        problem = sj.mri.sense(*lines(length, coils), TV(lam))
        many, one = sj.solve(sj.shard_slabs(problem), KEY), sj.solve(problem, KEY)
        assert many.converged and distance(many.x, minimiser(problem)) < 2e-3
        assert many.epochs <= 1.2 * one.epochs
        assert not np.asarray(many.state.iterate.y[0])[:, length:].any()


@pytest.mark.parametrize(
    "length", [6, 13, 14], ids=["an empty device", "a slab of one place", "uneven"]
)
def test_spdhg_has_the_same_fixed_point(length):
    weights = np.linspace(0.01, 0.2, length, dtype="f4")[:, None]
    problem = sj.mri.sense(*lines(length), TV(weights, boundary="neumann") + sj.L1(0.02))
    sharded = sj.shard_slabs(problem)
    run = sj.spdhg(sharded, KEY, 900, 2.0)
    assert distance(run.x, minimiser(problem)) < 1e-4
    values = [float(sj.objective(each, np.asarray(run.x))) for each in (sharded, problem)]
    assert values[0] == pytest.approx(values[1], rel=1e-5)


@pytest.mark.parametrize(
    "run",
    [
        lambda p: sj.spdhg(p, KEY, 4),
        lambda p: sj.spdhg(p.replace(g=sj.WaveletL1(0.05, levels=1)), KEY, 4),
        lambda p: sj.spdhg(p, KEY, 4, rule=sj.rules.Adaptive()),
        lambda p: sj.pdhg(sj.dualize(p), 4),
    ],
    ids=["total variation", "wavelets", "a rule that changes the steps", "pdhg"],
)
def test_the_steps_are_those_of_one_device(run):
    problem = sj.mri.sense(*lines(10), TV(0.1))
    assert distance(run(sj.shard_slabs(problem)).x, run(problem).x) < 1e-5


def test_each_device_holds_a_quarter_and_only_planes_travel():
    kspace, maps = lines(24)
    frames = np.stack([kspace, 2 * kspace, 3 * kspace])
    sharded = sj.shard_slabs(sj.mri.sense(frames, maps, TV(0.1), frames=True))
    (coils,), state = sharded.blocks, sj.init(sharded)
    for array in [coils.operator.whole.window, coils.f.data, *jax.tree.leaves(state)]:
        assert not array.ndim or {part.data.shape[-2] for part in array.addressable_shards} == {6}

    text = compiled_text(lambda p, s: sj.spdhg(p, KEY, 4, norms=1.0, state=s).state, sharded, state)
    talk = re.findall(r"\[([\d,]*)\]\S* (all-\w+|collective-permute)\(", text)
    arrays = {(shape[-4:], kind) for shape, kind in talk if set(shape) - set("1,")}  # not scalars
    assert arrays == {("1,12", "collective-permute")}


def test_the_gradient_of_a_ridge_is_that_of_its_closed_form():
    kspace, maps = lines(10)
    mask = kspace[0] != 0
    A = np.vstack(coil_matrices(maps, mask))

    def exact(lam):
        x = np.linalg.solve(A.conj().T @ A + lam * np.eye(mask.size), A.conj().T @ kspace.ravel())
        return np.sum(abs(x) ** 2)

    def energy(lam):
        problem = sj.shard_slabs(sj.mri.sense(kspace, maps, sj.SquaredNorm(lam)))
        return jnp.sum(jnp.abs(sj.solve(problem, KEY, 1e-4).x) ** 2)

    slope = (exact(0.05001) - exact(0.04999)) / 2e-5
    assert float(jax.grad(energy)(0.05)) == pytest.approx(slope, rel=3e-3)


def test_the_gradient_passes_through_the_faces():
    kspace, maps = lines(10)

    def energy(lam, gain):
        problem = sj.mri.sense(gain * kspace, maps, TV(lam), kspace[0] != 0)
        return jnp.sum(jnp.abs(sj.spdhg(sj.shard_slabs(problem), KEY, 9).x) ** 2)

    both = jax.jit(jax.value_and_grad(energy, (0, 1)))
    value, (by_lam, by_gain) = both(0.1, 1.0)
    above, below = (both(lam, 1.0)[0] for lam in (0.101, 0.099))
    assert float(by_lam) == pytest.approx(float(above - below) / 0.002, rel=0.02)
    # x scales with λ and the data together, so Euler's theorem ties the two slopes.
    assert float(0.1 * by_lam + by_gain) == pytest.approx(2 * float(value), rel=1e-3)


def test_a_users_operator_is_divided_if_it_says_how():
    A, b = normal(0, (4, 7, 5, 6), "f4"), normal(1, (4, 7, 5), "f4")
    problem = sj.Problem(sj.Blocks(Rows(A), sj.Huber(b, 1.0)), TV(0.3))
    solution = sj.solve(sj.shard_slabs(problem), KEY, 3e-4)
    assert solution.converged and distance(solution.x, minimiser(problem)) < 1e-3


def test_the_command_divides_a_volume_and_resumes_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "set_up_jax", lambda *_, **__: None)
    shape = (8, 9, 12)
    maps, mask = sj.mri.birdcage_maps(4, shape), normal(0, (8, 9, 1), "f4") > -0.5
    kspace = (mask * centred_fft(maps * sj.mri.brain(shape[1:]), 3)).astype("c8")
    np.save("k.npy", kspace)
    np.save("maps.npy", maps)
    line = "recon k.npy x.npy --maps maps.npy --axes coil,z,y,x --lam 0.02 --scale 1 --checkpoint c"
    line += " --plain"
    assert cli.main([*line.split(), "--epochs", "3"]) == cli.main(line.split()) == 0
    assert re.search(r"converged at .* \(resumed at 3\).* on 4 × cpu", capsys.readouterr().out)
    assert distance(np.load("x.npy"), minimiser(sj.mri.sense(kspace, maps, TV(0.02)))) < 3e-3
