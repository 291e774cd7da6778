"""Every solver lowers for CUDA and the TPU. The property suites do the same for the parts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spdhg_jax as sj
from tests.support import accelerator_faults, normal, scan

KEY = jax.random.key(0)
KSPACE, MAPS, _ = scan(4, (8, 6), np.complex64)


def tv(kspace, maps, **options):
    return sj.mri.sense(kspace, maps, sj.TotalVariation(0.1), **options)


def lasso(kspace, maps):
    blocks = sj.split_rows(maps.reshape(-1, 6), sj.SquaredError(kspace[..., 0].ravel()), 4)
    return sj.Problem(blocks, sj.L1(0.1))


def off_the_grid(kspace, maps):
    return tv(kspace, maps, trajectory=normal(0, (8, 6, 2), np.float32) / 2)


class Rotated(sj.Functional):
    rotation: jax.Array

    def __call__(self, x):
        return jnp.sum(jnp.abs(self.rotation @ x))

    def prox(self, v, step):
        return self.rotation.T @ sj.L1().prox(self.rotation @ v, step)


def own_parts(kspace, maps):
    A = sj.LinearFunction(lambda x, matrix: matrix @ x, (6,), maps[0])
    return sj.Problem([(A, sj.SquaredError(kspace[0, :, 0]))], Rotated(jnp.eye(6, dtype="f4")))


CASES = {
    "spdhg": lambda *scan: sj.spdhg(tv(*scan), KEY, 4, history=True),
    "pdhg": lambda *scan: sj.pdhg(tv(*scan), 4),
    "solve": lambda *scan: sj.solve(tv(*scan), KEY),
    "minibatch": lambda *scan: sj.spdhg(tv(*scan), KEY, 4, sampling=sj.sampling.Subsets(2)),
    "matrices": lambda *scan: sj.spdhg(lasso(*scan), KEY, 4, sampling="importance"),
    "non-Cartesian": lambda *scan: sj.pdhg(off_the_grid(*scan), 4),
    "sharded": lambda *scan: sj.spdhg(sj.shard_blocks(tv(*scan), jax.devices()[:1]), KEY, 4),
    "gradient off the grid": jax.grad(lambda *scan: sj.pdhg(off_the_grid(*scan), 2).x.real.sum()),
    "own operator and functional": lambda *scan: sj.spdhg(own_parts(*scan), KEY, 4),
    "gradient": jax.grad(lambda *scan: sj.spdhg(tv(*scan), KEY, 4).x.real.sum(), (0, 1)),
    "espirit": lambda kspace, _: sj.mri.espirit(kspace, sets=2),
}


@pytest.mark.parametrize("name", CASES)
def test_lowers_for_accelerators(name):
    assert accelerator_faults(CASES[name], KSPACE, MAPS) == []


@pytest.mark.parametrize(
    ("fault", "function"),
    [
        ("a 64-bit image", lambda x: (x * np.float64(2)).astype(x.dtype)),
        ("a 64-bit result", lambda x: x.sum() * np.float64(2)),
        ("a complex atomic", lambda x: (1j * x).at[np.zeros(2, int)].add(1)),
        ("an inexact product", lambda x: x @ x),
    ],
)
def test_the_check_finds_each_fault(fault, function):
    assert accelerator_faults(function, jnp.eye(2)) == [fault]


def test_the_check_refuses_a_host_callback():
    with pytest.raises((ValueError, NotImplementedError), match="callback"):
        accelerator_faults(lambda x: jax.pure_callback(np.sin, x, x), jnp.eye(2))
