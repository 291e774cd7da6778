"""Each feature through each interface, at a usual size and at ten times that, beside its floor."""

import functools
import importlib.util
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import scipy.sparse

import spdhg_jax as sj
from experiments import scans
from experiments.benchmark import measure
from experiments.examples import ct

HEADS = (
    "Feature",
    "Interface",
    "First, s",
    "Warm, ms",
    "Over its floor",
    "10× the size",
    "Peer over it",
)
KEY, BATCH, TOL = jax.random.key(0), 2, 1e-3
_LONG = 1.0  # seconds; a longer call is timed once


class Feature(NamedTuple):
    call: Callable[[Any, Any], Any]
    """Of the `arrays` and a factor near 1, which `vmap` and `grad` vary."""
    arrays: Any
    products: Callable[[], float] | None = None
    """The seconds of the operator's products that it needs: its floor."""
    peer: tuple[str, Callable[[], Any]] | None = None
    interfaces: tuple[str, ...] = ("plain", "jit", "vmap", "grad")


def _solving(problem: sj.Problem, peer: tuple | None = None) -> Feature:
    def call(problem: sj.Problem, factor: Any) -> jax.Array:
        weight = factor * problem.g.weight  # type: ignore[attr-defined]
        return sj.solve(problem.replace(g=problem.g.replace(weight=weight)), KEY, TOL).x

    def products() -> float:
        return int(sj.solve(problem, KEY, TOL).epochs) * _pass(problem)

    return Feature(call, jax.device_put(problem), products, peer)


def _pass(problem: sj.Problem) -> float:
    """The seconds of each A_i and its adjoint, once."""

    @jax.jit
    def normal(stack: sj.Blocks, x: jax.Array) -> jax.Array:
        def add_block(i: int, total: jax.Array) -> jax.Array:
            return total + stack[i][0].adjoint(stack[i][0](x))

        return jax.lax.fori_loop(0, stack.count, add_block, x)

    x, stacks = jnp.ones(problem.shape, problem.dtype), jax.device_put(problem.blocks)
    return _first_and_warm(lambda: [normal(stack, x) for stack in stacks])[1]


def _lasso(is_sparse: bool, scale: int) -> Feature:
    rng, shape = (
        np.random.default_rng(0),
        (10_000 * scale, 1000) if is_sparse else (2000 * scale, 200),
    )
    if is_sparse:
        positions = tuple(rng.integers(n, size=10 * shape[0], dtype=np.int32) for n in shape)
        entries = rng.standard_normal(10 * shape[0], np.float32)
        matrix = scipy.sparse.csr_array((entries, positions), shape)
    else:
        matrix = rng.standard_normal(shape, np.float32)
    truth = rng.standard_normal(shape[1], np.float32) * (rng.random(shape[1]) < 0.05)
    data, weight = matrix @ truth + 0.3 * rng.standard_normal(shape[0], np.float32), 20.0 * scale
    peer = None
    if importlib.util.find_spec("sklearn"):
        from sklearn.linear_model import Lasso

        model = Lasso(weight / 2 / len(data), fit_intercept=False, tol=TOL / 10)
        peer = "scikit-learn", functools.partial(model.fit, matrix, data)
    blocks = sj.split_rows(matrix, sj.SquaredError(data), 20)
    return _solving(sj.Problem(blocks, sj.L1(weight)), peer)


def _side(usual: int, scale: int) -> int:
    return 2 * round(usual * scale**0.5 / 2)


def _mri(scale: int) -> Feature:
    shape = _side(80, scale), _side(64, scale)
    scan = scans.simulated_slice(8, sj.mri.random_mask(KEY, shape, 0.25, 12))
    return _solving(sj.mri.sense(*scan, sj.TotalVariation(0.01)))


def _ct_problem(scale: int) -> sj.Problem:
    A, sinogram = ct.make_data(_side(64, scale), 30)
    return sj.Problem(sj.split_rows(A, sj.SquaredError(sinogram), 10), sj.TotalVariation(10.0))


def _pdhg(scale: int) -> Feature:
    problem = _ct_problem(scale)
    return Feature(lambda p, gamma: sj.pdhg(p, 20, gamma).x, problem, lambda: 20 * _pass(problem))


def _gap(scale: int) -> Feature:
    problem = _ct_problem(scale)
    arrays = problem, sj.solve(problem, KEY, max_epochs=50).state
    return Feature(
        lambda given, _: sj.duality_gap(*given, passes=20),
        arrays,
        lambda: 20 * _pass(problem),
        interfaces=("plain", "jit"),
    )


def _prox(scale: int) -> Feature:
    side = _side(64, scale)
    v = ct.make_truth(side) + 0.1 * np.random.default_rng(0).standard_normal(
        (side, side), np.float32
    )
    f = sj.TotalVariation(0.1)
    return Feature(f.prox, jnp.asarray(v), interfaces=("plain", "jit", "vmap"))


def _operator(make: Callable[[tuple], sj.Operator], peer: tuple | None, scale: int) -> Feature:
    x = ct.make_truth(_side(128, scale))
    A, peer = make(x.shape), peer and (peer[0], functools.partial(peer[1], x))
    return Feature(lambda x, factor: A.adjoint(A(factor * x)), jnp.asarray(x), peer=peer)


_KERNEL = np.ones((11, 11), np.float32)
_SCIPY = "SciPy", lambda x: scipy.ndimage.correlate(scipy.ndimage.convolve(x, _KERNEL), _KERNEL)
FEATURES: dict[str, Callable[[int], Feature]] = {
    "`solve`, dense LASSO, 2,000×200": functools.partial(_lasso, False),
    "`solve`, sparse LASSO, 10⁵ entries": functools.partial(_lasso, True),
    "`solve`, MRI with TV, 80×64": _mri,
    "`solve`, CT with TV, 64²": lambda scale: _solving(_ct_problem(scale)),
    "`pdhg`, 20 epochs of that CT": _pdhg,
    "`duality_gap`, 20 passes of that CT": _gap,
    "`TotalVariation.prox`, 64²": _prox,
    "`ParallelBeam` and its adjoint, 128², 60 views": functools.partial(
        _operator, lambda shape: sj.ParallelBeam(shape, np.pi * np.arange(60) / 60), None
    ),
    "`Convolution` and its adjoint, 128², 11×11": functools.partial(
        _operator, functools.partial(sj.Convolution, _KERNEL), _SCIPY
    ),
    "`Wavelet` and its adjoint, 128²": functools.partial(_operator, sj.Wavelet, None),
}


def feature_rows() -> list[tuple[str, ...]]:
    """A `vmap` has `BATCH` rows, and its warm time is for one of them."""
    rows: list[tuple[str, ...]] = []
    for name, make in FEATURES.items():
        usual, large = make(1), make(10)
        floor = usual.products and usual.products()
        jax.clear_caches()
        for interface in usual.interfaces:
            first, warm = _first_and_warm(_through(interface, usual))
            growth = _first_and_warm(_through(interface, large))[1] / warm
            warm /= BATCH if interface == "vmap" else 1
            peer = ""
            if usual.peer and interface == "jit":
                peer = f"{usual.peer[0]}, {_first_and_warm(usual.peer[1])[1] / warm:.2g}×"
            over = f"{warm / floor:.1f}×" if floor else ""
            label = name if interface == "plain" else ""
            rows.append(
                (
                    label,
                    interface,
                    f"{first:.1f}",
                    f"{1e3 * warm:.3g}",
                    over,
                    f"{growth:.1f}×",
                    peer,
                )
            )
    return rows


def _through(interface: str, feature: Feature) -> Callable[[], Any]:
    def loss(arrays: Any, factor: Any) -> jax.Array:
        return jnp.sum(jnp.abs(feature.call(arrays, factor)) ** 2)

    functions: dict[str, Callable] = {
        "plain": feature.call,
        "jit": jax.jit(feature.call),
        "vmap": jax.jit(jax.vmap(feature.call, (None, 0))),
        "grad": jax.jit(jax.grad(loss, 1)),
    }
    factor = np.linspace(1, 1.1, BATCH, dtype=np.float32) if interface == "vmap" else 1.0
    return functools.partial(functions[interface], feature.arrays, factor)


def _first_and_warm(call: Callable[[], Any]) -> tuple[float, float]:
    timed = measure.timed(lambda: jax.block_until_ready(call()))
    first, began, warm = timed(), time.perf_counter(), [timed()]
    while len(warm) < 5 and time.perf_counter() - began < _LONG:
        warm.append(timed())
    return first, float(np.median(warm))
