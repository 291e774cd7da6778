"""What the package does otherwise on an accelerator, run on the CPU or lowered for CUDA."""

import inspect
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax._core import devices
from spdhg_jax._core.matrices import svd_by_eigh
from spdhg_jax.cli.messages import explained
from spdhg_jax.mri.nonuniform import transform
from spdhg_jax.mri.nonuniform.transform import NonUniformFourier
from spdhg_jax.mri.sense import coil_problem
from spdhg_jax.solvers import slabs
from tests.support import (
    as_on_a_gpu,
    centred_fft,
    direct_dft,
    distance,
    for_cuda,
    golden_spokes,
    normal,
)

pytestmark = pytest.mark.accelerator

MAPS = sj.mri.birdcage_maps(4, (14, 12))
KSPACE = centred_fft(MAPS * sj.mri.brain((14, 12)), 2).astype("c8")


def test_all_coils_and_frames_at_once_give_the_same_image():
    frames = np.stack([KSPACE, 2 * KSPACE]) * (normal(0, (2, 1, 1, 12), "f4") > -0.5)

    def solve():
        maps = sj.mri.espirit(KSPACE)
        problem = sj.mri.sense(frames, maps, sj.TotalVariation(0.05), frames=True)
        return sj.solve(problem, jax.random.key(0), 0.0, 6).x

    in_turn = solve()
    with as_on_a_gpu():
        at_once = solve()
    assert distance(at_once, in_turn) < 1e-4


@pytest.mark.parametrize("shape", [(3, 40, 6), (3, 5, 40), (6, 6)])
@pytest.mark.parametrize("dtype", ["f4", "c8"])
def test_the_svd_of_a_batch_is_as_exact_as_lapacks(shape, dtype):
    U, s, Vh = np.linalg.svd(normal(0, shape, dtype), full_matrices=False)
    s = np.broadcast_to(np.float32([1, 1, 0.1, 1e-4, 0, 0])[: s.shape[-1]], s.shape)
    matrices = U * s[..., None, :] @ Vh
    found_U, found_s, found_Vh = jax.device_get(jax.jit(svd_by_eigh)(matrices))
    np.testing.assert_allclose(found_s, s, atol=2e-6)
    shrunk = found_U * np.maximum(found_s - 0.05, 0)[..., None, :] @ found_Vh
    np.testing.assert_allclose(shrunk, U * np.maximum(s - 0.05, 0)[..., None, :] @ Vh, atol=3e-6)


def test_low_rank_tiles_call_no_svd_on_cuda():
    g = sj.LocallyLowRank(0.1)
    text = for_cuda(lambda x: (g.prox(x, 1.0), g(x)), jnp.ones((12, 64, 64), "c8"))
    assert "cusolver_syevd" in text and "gesvd" not in text


def test_the_non_uniform_adjoint_has_no_loop_over_a_batch_on_cuda():
    fourier = NonUniformFourier.of(jnp.asarray(4 * normal(0, (100, 2), "f4")), (16, 16), 5)
    assert "stablehlo.while" not in for_cuda(jax.vmap(fourier.adjoint), jnp.ones((20, 100), "c8"))


def test_a_large_problem_takes_slabs_on_a_cpu_alone(monkeypatch):
    monkeypatch.setattr(slabs, "_SLAB_ENTRIES", 32)
    monkeypatch.setattr(slabs, "_FEWEST_SLABS", 5)
    monkeypatch.setattr(slabs, "_THINNEST", 4)
    problem = sj.mri.sense(KSPACE, MAPS, sj.SquaredNorm(0.1))

    def lowered(platform):
        solve = jax.jit(lambda problem: sj.solve(problem, jax.random.key(0)).x)
        return jax.export.export(solve, platforms=[platform])(problem).mlir_module()

    assert "@_slab_epoch" in lowered("cpu") and "@_slab_epoch" not in lowered("cuda")


def test_committed_arrays_decide_the_platform_and_else_the_default_device(monkeypatch):
    cpu = jax.devices("cpu")[0]
    with jax.default_device(cpu):
        assert devices.platform_of([np.ones(2), jnp.ones(2)]) == "cpu"
    monkeypatch.setattr(devices, "default_platform", lambda: "gpu")
    assert devices.platform_of([np.ones(2), jnp.ones(2)]) == "gpu"
    assert devices.platform_of([np.ones(2), jax.device_put(np.ones(2), cpu)]) == "cpu"


def radial(order=slice(None)):
    """The density's sums are taken in this order of the samples, as on a GPU they are in any."""
    points = golden_spokes(20, 12).reshape(-1, 2).astype("f4")
    density = transform.density

    def in_order(points, *rest):
        return jnp.zeros(len(points)).at[order].set(density(points[order], *rest))

    with mock.patch.object(transform, "density", in_order):
        plan = jax.jit(lambda points: inspect.unwrap(transform.preconditioned)(points, (14, 12), 5))
        fourier = plan(points)
    data = jax.vmap(fourier.pack)(
        direct_dft(MAPS * sj.mri.brain((14, 12)), points, 12).astype("c8")
    )
    return coil_problem(data, MAPS, sj.SquaredNorm(0.01), fourier)


def test_a_run_goes_on_when_its_problem_differs_by_rounding():
    key, problem = jax.random.key(0), radial()
    again = radial(np.random.default_rng(0).permutation(480))
    assert np.any(problem.blocks[0].f.data != again.blocks[0].f.data)
    half, whole = (sj.solve(problem, key, 0.0, epochs) for epochs in (4, 8))
    assert distance(sj.solve(again, key, 0.0, 8, state=half.state).x, whole.x) < 1e-5
    other = sj.solve(again.replace(g=sj.SquaredNorm(0.01001)), key, 0.0, 2, state=half.state)
    assert other.epochs == 2

    rule = sj.rules.PrimalAccelerated()
    half, whole = (sj.spdhg(problem, key, epochs, rule=rule) for epochs in (4, 8))
    assert distance(sj.spdhg(again, key, 4, rule=rule, state=half.state).x, whole.x) < 1e-5


def test_a_change_that_a_huge_entry_hides_is_not_taken_for_converged():
    data, key = np.linspace(2, 3, 12, dtype="f4"), jax.random.key(0)

    def denoising(lam):
        weights = np.float32([1e9] + 11 * [lam])
        return sj.Problem([(sj.Identity((12,)), sj.SquaredError(data))], sj.L1(weights))

    first = sj.solve(denoising(1.0), key)
    second = sj.solve(denoising(3.0), key, state=first.state)
    assert second.converged and distance(second.x[1:], data[1:] - 1.5) < 3e-3


def test_maps_do_not_depend_on_the_phase_of_an_eigenvector():
    eigh, expected = jnp.linalg.eigh, sj.mri.espirit(KSPACE, sets=2)
    jax.clear_caches()
    with mock.patch("jax.numpy.linalg.eigh", lambda m: (eigh(m)[0], 1j * eigh(m)[1])):
        found = sj.mri.espirit(KSPACE, sets=2)
    jax.clear_caches()
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_running_out_of_memory_names_the_memory():
    error = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
    with mock.patch("spdhg_jax._core.devices.default_platform", return_value="cpu"):
        assert "the scan does not fit" in explained(error)
    with mock.patch("spdhg_jax._core.devices.default_platform", return_value="gpu"):
        assert "the GPU has too little free memory" in explained(error)
        assert "the scan does not fit" in explained(MemoryError())
