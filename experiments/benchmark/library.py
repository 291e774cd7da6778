"""The gradient of `solve`, and a sparse LASSO beside scikit-learn."""

import functools
import importlib.util
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import spdhg_jax as sj
from experiments import scans
from experiments.benchmark import measure
from experiments.benchmark.steps import Row

GOAL = 1e-3
LASSO_SHAPE, NON_ZEROS, LASSO_WEIGHT = (100_000, 10_000), 10**6, 20.0


def gradient_rows(brain: scans.Slice, repeats: int) -> list[Row]:
    mask = np.any(brain.kspace != 0, axis=0)

    def loss(lam: float, kspace: jax.Array, maps: jax.Array, epochs: int = 2000) -> jax.Array:
        problem = sj.mri.sense(kspace, maps, sj.TotalVariation(lam), mask)
        return jnp.sum(jnp.abs(sj.solve(problem, jax.random.key(0), GOAL, epochs).x) ** 2)

    def memory(epochs: int) -> int:
        gradient = jax.jit(jax.grad(functools.partial(loss, epochs=epochs)))
        sizes = gradient.lower(0.01, *brain).compile().memory_analysis()
        assert sizes is not None
        return sizes.temp_size_in_bytes

    value, gradient = jax.jit(loss), jax.jit(jax.grad(loss))
    assert np.isfinite(gradient(0.01, *brain))
    ratio = _ratio(lambda: gradient(0.01, *brain), lambda: value(0.01, *brain), repeats)
    return [
        ("The gradient of `solve` over a solve, brain slice with TV", ratio),
        ("Its memory with 2,000 epochs over that with 100", f"{memory(2000) / memory(100):.2f}×"),
    ]


def lasso_rows(repeats: int) -> list[Row]:
    rows = [("A LASSO with 10⁶ non-zeros: peak memory", f"{_lasso_peak():.0f} MB")]
    if not importlib.util.find_spec("sklearn"):
        return rows
    from sklearn.linear_model import Lasso

    matrix, data = _lasso()

    def theirs(tol: float) -> np.ndarray:
        return (
            Lasso(LASSO_WEIGHT / 2 / len(data), fit_intercept=False, tol=tol)
            .fit(matrix, data)
            .coef_
        )

    target = theirs(1e-7)
    tol = next(t for t in 0.1 ** np.arange(1, 8) if scans.distance(theirs(t), target) <= GOAL)
    assert scans.distance(_our_lasso(matrix, data), target) <= 3 * GOAL
    ratio = _ratio(lambda: theirs(tol), lambda: _our_lasso(matrix, data), repeats)
    return [*rows, ("scikit-learn's time for it, over ours", ratio)]


def _ratio(over: Callable, under: Callable, repeats: int) -> str:
    def timed(run: Callable) -> Callable[[], float]:
        run()
        return measure.timed(lambda: jax.block_until_ready(run()))

    times = measure.interleaved({"over": timed(over), "under": timed(under)}, repeats)
    return measure.spread(measure.ratios(times, "over", "under"))


def _lasso() -> tuple[scipy.sparse.csr_array, np.ndarray]:
    rng = np.random.default_rng(0)
    places = tuple(rng.integers(n, size=NON_ZEROS, dtype=np.int32) for n in LASSO_SHAPE)
    matrix = scipy.sparse.csr_array(
        (rng.standard_normal(NON_ZEROS, np.float32), places), LASSO_SHAPE
    )
    truth = rng.standard_normal(LASSO_SHAPE[1], np.float32) * (rng.random(LASSO_SHAPE[1]) < 0.05)
    return matrix, matrix @ truth + 0.3 * rng.standard_normal(LASSO_SHAPE[0], np.float32)


def _our_lasso(matrix: scipy.sparse.csr_array, data: np.ndarray) -> jax.Array:
    blocks = sj.split_rows(matrix, sj.SquaredError(data), 20)
    return sj.solve(sj.Problem(blocks, sj.L1(LASSO_WEIGHT)), jax.random.key(0), GOAL).x


def _lasso_peak() -> float:
    return measure.peak_megabytes([sys.executable, "-m", __name__])


if __name__ == "__main__":
    _our_lasso(*_lasso()).block_until_ready()
