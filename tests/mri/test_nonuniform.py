from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax.mri.nonuniform import interpolation
from spdhg_jax.mri.nonuniform.transform import NonUniformFourier, density
from tests.support import distance, normal

pytestmark = [pytest.mark.accelerator, pytest.mark.usefixtures("quick_compilation")]


def direct_dft(points, shape):
    pixels = np.argwhere(np.ones(shape)) - np.array(shape) // 2
    return np.exp(-2j * np.pi * points @ (pixels / shape).T) / np.sqrt(len(pixels))


def crowded_points(shape, count=300):
    """Denser towards the centre, and with one on each edge of k-space."""
    unit = np.random.default_rng(0).uniform(-1, 1, (count, len(shape)))
    unit[0], unit[1] = 1, -1
    return (unit * abs(unit) * shape / 2).astype("f4")


@pytest.mark.parametrize("shape", [(17, 12), (8, 11, 6)])
def test_the_operator_is_the_direct_transform_and_has_its_adjoint(shape):
    points = crowded_points(shape)
    F = NonUniformFourier.of(points, shape, 6)
    x, y = normal(0, shape, "c8"), normal(1, (len(points),), "c8")
    Fx, Fy = jax.jit(lambda: (F(x), F.adjoint(y)))()
    assert distance(Fx, direct_dft(points, shape) @ x.ravel()) < 1e-4
    assert np.vdot(y, Fx) == pytest.approx(np.vdot(Fy, x), rel=2e-5)


@pytest.mark.parametrize("axes", [(0, None), (None, 0), (0, 0), (1, 0)])
def test_a_batch_of_adjoints_and_its_derivatives_are_the_direct_ones(axes):
    shape = (9, 8)
    points, y = crowded_points(shape, 3 * 20).reshape(3, 20, 2), normal(0, (3, 20), "c8")
    y = y[0] if axes[0] is None else np.moveaxis(y, 0, axes[0])
    points = points[0] if axes[1] is None else points
    pixels = (np.argwhere(np.ones(shape)) - np.array(shape) // 2) / shape

    def direct(y, points):
        return (jnp.exp(2j * np.pi * pixels @ points.T) @ y).reshape(shape) / len(pixels) ** 0.5

    def fast(y, points):
        return NonUniformFourier.of(points, shape, 7).adjoint(y)

    def results(adjoint):
        batched = jax.vmap(adjoint, axes)
        image, pull = jax.vjp(batched, y, points)
        nested = jax.vmap(batched, (0, None))(np.stack([y, 2j * y]), points)
        transposed = jax.linear_transpose(lambda y: batched(y, points), y)(image)
        return (
            image,
            nested,
            jax.jvp(batched, (y, points), (y, points))[1],
            *pull(image),
            *transposed,
        )

    for found, expected in zip(*jax.jit(lambda: (results(fast), results(direct)))(), strict=True):
        assert found.shape == expected.shape and distance(found, expected) < 1e-3


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_only_a_cpu_loops_over_a_batch_and_its_points(platform):
    F = NonUniformFourier.of(crowded_points((16, 16)), (16, 16), 5)

    def loops(function):
        exported = jax.export.export(jax.jit(function), platforms=[platform])
        return exported(np.ones((20, 300), "c8")).mlir_module().count("stablehlo.while")

    assert loops(jax.vmap(F.adjoint)) == 2 * (platform == "cpu")
    assert loops(jax.grad(lambda y: jax.vmap(F.adjoint)(y).real.sum())) == (platform == "cpu")


def test_a_batch_at_once_is_the_batch_in_turn():
    """The tests run on a CPU, so an accelerator's way is called by name."""
    a, b = normal(0, (1, 3, 1, 4), "f4"), normal(1, (1, 1, 2, 4), "f4")
    for way in (interpolation._at_once, interpolation._in_turn):
        np.testing.assert_allclose(
            way(jnp.dot, 3, *jax.device_put((a, b))), (a * b).sum(-1), atol=1e-5
        )


@pytest.mark.accelerator
@pytest.mark.parametrize("shape", [(9, 12), (6, 7, 8)])
def test_an_accelerators_gridding_of_a_batch_is_the_adjoint_of_the_direct_sum(shape):
    points = np.float32(np.random.default_rng(0).uniform(-0.5, 0.5, (2, 40, len(shape))) * shape)
    samples = normal(0, (3, 40), "c8")

    def adjoints(points):
        return jax.vmap(NonUniformFourier.of(points, shape, 7).adjoint)(samples)

    with mock.patch.object(interpolation, "_spread") as spread:
        spread.bind = interpolation._scattered_singly
        found = jax.jit(jax.vmap(adjoints))(points)
    expected = [samples @ direct_dft(each, shape).conj() for each in points]
    assert distance(np.reshape(found, (2, 3, -1)), np.array(expected)) < 1e-4


def test_an_accelerators_gridding_broadcasts_its_batch_axes():
    points = jnp.asarray(0.1 * normal(0, (2, 30, 2), "f4"))
    corners, weights = jax.vmap(lambda each: interpolation.taps(each, (8, 8), 4))(points)
    arrays = jnp.asarray(normal(1, (3, 1, 30, 1), "c8")), *(a[None] for a in (corners, *weights))
    found = interpolation._scattered_singly(*arrays, shape=(15, 15))
    assert distance(found, interpolation._looped_in_turn(*arrays, shape=(15, 15))) < 1e-6


def test_density_is_the_sum_of_squared_overlaps():
    points = crowded_points((17, 12))
    rows = direct_dft(points, (17, 12))
    expected = np.sum(np.abs(rows @ rows.conj().T) ** 2, axis=1)
    np.testing.assert_allclose(
        jax.jit(density, static_argnums=1)(points, (17, 12)), expected, rtol=0.01
    )


def test_preconditioning_leaves_the_model_alone():
    shape = (17, 12)
    points, maps, kspace = (
        crowded_points(shape),
        sj.mri.birdcage_maps(3, shape),
        normal(2, (3, 300), "c8"),
    )
    blocks = [direct_dft(points, shape) * coil.ravel() for coil in maps]
    A = np.vstack(blocks)
    kspace = (0.1 * kspace + (A @ sj.mri.brain(shape).ravel()).reshape(3, -1)).astype("c8")
    b = kspace.ravel()
    minimiser = np.linalg.solve(A.conj().T @ A + 0.1 * np.eye(A.shape[1]), A.conj().T @ b)
    problem = sj.mri.sense(kspace, maps, sj.SquaredNorm(0.1), trajectory=points)

    value = np.linalg.norm(A @ minimiser - b) ** 2 + 0.1 * np.linalg.norm(minimiser) ** 2
    assert sj.objective(problem, minimiser.reshape(shape)) == pytest.approx(value, rel=1e-4)
    assert distance(sj.solve(problem, jax.random.key(0), 1e-4).x.ravel(), minimiser) < 3e-4
    weights = np.asarray(problem.blocks[0][0][0].transform.weights)[:, None]
    assert np.all(
        np.asarray(sj.operator_norms(problem)) >= [np.linalg.norm(weights * B, 2) for B in blocks]
    )


@pytest.mark.parametrize(
    "points", [np.zeros((5, 2)), np.zeros((6, 4)), np.full((6, 2), 9.0), np.zeros((6, 2), "c8")]
)
def test_a_trajectory_that_does_not_fit_is_named(points):
    with pytest.raises(sj.InputError, match="trajectory"):
        sj.mri.sense(np.ones((2, 6)), np.ones((2, 8, 8)), trajectory=points)


def test_a_crowded_centre_whose_samples_disagree_gives_no_false_convergence():
    # The dual variables there are large and slow, and must not draw γ up until x stands still.
    shape, spokes = (24, 24), np.pi * np.arange(12) / 12
    points = np.stack([np.outer(f(spokes), np.arange(-24, 24) / 2) for f in (np.cos, np.sin)], -1)
    points, maps = points.reshape(-1, 2), sj.mri.birdcage_maps(3, shape)
    clean = (maps * sj.mri.brain(shape)).reshape(3, -1) @ direct_dft(points, shape).T
    kspace = (clean * (1 + 0.1 * normal(0, clean.shape))).astype("c8")
    problem = sj.mri.sense(kspace, maps, sj.TotalVariation(0.003), trajectory=points)
    minimiser = sj.pdhg(problem, 1000, 0.5).x
    solution = sj.solve(problem, jax.random.key(0), 3e-3)
    assert solution.converged
    assert distance(solution.x, minimiser) < 9e-3
