"""Problems whose frames are solved together, against dense matrices, CVXPY and BART."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import spdhg_jax as sj
from spdhg_jax.cli.demo import beating_heart, changing_lines
from tests.mri.test_nonuniform import direct_dft
from tests.support import centred_fft, coil_matrices, distance, normal

FRAMES, COILS, SHAPE = 4, 3, (4, 6)
MAPS = normal(0, (COILS, *SHAPE), "c8") / 2
MASKS = np.random.default_rng(1).random((FRAMES, *SHAPE)) < 0.5
POINTS = (np.random.default_rng(2).uniform(-0.5, 0.5, (FRAMES, 14, 2)) * SHAPE).astype("f4")
BASIS = normal(3, (FRAMES, 2), "c8") / 2
KEY = jax.random.key(0)


def series(on_grid):
    """k-space, the arguments that say where it is sampled, and the dense matrix of all frames."""
    if on_grid:
        frames = [np.vstack(coil_matrices(MAPS, mask)) for mask in MASKS]
        kspace, where = normal(4, (FRAMES, COILS, *SHAPE), "c8") * MASKS[:, None], {"mask": MASKS}
    else:
        frames = [np.vstack([direct_dft(k, SHAPE) * c.ravel() for c in MAPS]) for k in POINTS]
        kspace, where = normal(4, (FRAMES, COILS, 14), "c8"), {"trajectory": POINTS}
    return kspace, where, scipy.linalg.block_diag(*frames)


@pytest.mark.parametrize("on_grid", [True, False])
@pytest.mark.parametrize("basis", [None, BASIS])
def test_ridge_is_the_closed_form(on_grid, basis):
    kspace, where, A = series(on_grid)
    A = A if basis is None else A @ np.kron(basis, np.eye(MAPS[0].size))
    expected = np.linalg.solve(
        A.conj().T @ A + 0.2 * np.eye(A.shape[1]), A.conj().T @ kspace.ravel()
    )
    problem = sj.mri.sense(kspace, MAPS, sj.SquaredNorm(0.2), basis=basis, **where)
    x = sj.solve(problem, KEY, 1e-4).x
    assert x.shape == (FRAMES if basis is None else 2, *SHAPE)
    assert distance(x.ravel(), expected) < 5e-4


def over_time(x):
    return cp.sum(cp.abs(x[1:] - x[:-1]))


def low_rank(x):
    pixels = np.arange(x.shape[1]).reshape(SHAPE)
    return sum(cp.normNuc(x[:, tile.ravel()]) for tile in (pixels[:, :4], pixels[:, 4:]))


@pytest.mark.parametrize(
    ("g", "value"),
    [
        (sj.TotalVariation(axes=0, boundary="neumann"), over_time),
        (sj.LocallyLowRank(tile=4), low_rank),
    ],
)
def test_a_regulariser_across_frames_gives_cvxpy_s_minimiser(g, value):
    kspace, where, A = series(on_grid=True)
    x = cp.Variable((FRAMES, MAPS[0].size), complex=True)
    misfit = cp.sum_squares(A @ cp.vec(x, "C") - kspace.ravel())
    cp.Problem(cp.Minimize(misfit + 0.5 * value(x))).solve(cp.CLARABEL)
    ours = sj.solve(sj.mri.sense(kspace, MAPS, 0.5 * g, **where), KEY, 1e-4).x
    assert distance(ours.reshape(x.shape), x.value) < 1e-3


def test_the_gradient_through_a_joint_solve_is_the_closed_form():
    kspace, where, A = series(on_grid=True)

    def size(lam):
        problem = sj.mri.sense(kspace, MAPS, sj.SquaredNorm(lam), **where)
        return jnp.sum(jnp.abs(sj.solve(problem, KEY, 1e-5).x) ** 2)

    inverse = np.linalg.inv(A.conj().T @ A + 0.2 * np.eye(A.shape[1]))
    x = inverse @ A.conj().T @ kspace.ravel()
    expected = -2 * np.vdot(x, inverse @ x).real
    assert jax.jit(jax.grad(size))(0.2) == pytest.approx(expected, rel=2e-3)


@pytest.fixture
def cine(tmp_path, save_cfl):
    """k-space and maps, which are also in BART's files k and m, with time on its axis 5."""
    shape = (32, 32)
    maps, masks = sj.mri.birdcage_maps(4, shape), changing_lines(8, shape, 14)
    kspace = centred_fft(maps * beating_heart(8, shape)[:, None], 2) * masks[:, None]
    save_cfl(tmp_path / "k", kspace.transpose(2, 3, 1, 0)[:, :, None, :, None])
    save_cfl(tmp_path / "m", maps.transpose(1, 2, 0)[:, :, None])
    return kspace.astype("c8"), maps


def bart_s_images(folder):
    return np.fromfile(folder / "x.cfl", "c8").reshape(-1, 32, 32).swapaxes(1, 2)


@pytest.mark.slow
def test_tv_over_time_and_space_agrees_with_bart(cine, bart, tmp_path):
    bart("pics -w1 -R T:32:0:0.01 -R T:3:0:0.002 -u 0.1 -C 5 -i 1500 k m x")
    g = sj.TotalVariation(0.02, axes=0) + sj.TotalVariation(0.004, axes=(1, 2))
    assert distance(sj.solve(sj.mri.sense(*cine, g), KEY, 3e-4).x, bart_s_images(tmp_path)) < 3e-3


@pytest.mark.slow
def test_a_subspace_agrees_with_bart(cine, bart, tmp_path, save_cfl):
    basis = np.linalg.qr(normal(0, (8, 3)) + 2)[0]
    save_cfl(tmp_path / "b", basis.reshape(1, 1, 1, 1, 1, 8, 3))
    bart("pics -w1 -B b -R T:3:0:0.002 -u 0.1 -C 5 -i 1500 k m x")
    problem = sj.mri.sense(*cine, sj.TotalVariation(0.004, axes=(1, 2)), basis=basis.astype("c8"))
    assert distance(sj.solve(problem, KEY, 3e-4).x, bart_s_images(tmp_path)) < 3e-3
