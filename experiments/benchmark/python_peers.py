"""SigPy, and ODL's SPDHG."""

import contextlib
import itertools
import runpy
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from experiments.benchmark.contender import Contender, Curve, Tuning

Pair = tuple[Callable, Callable]
"""An operator and its adjoint."""


class Block(NamedTuple):
    pair: Pair
    data: np.ndarray
    norm: float
    conjugate_prox: Callable[[np.ndarray, float], np.ndarray]


def squared_error(data: np.ndarray) -> Callable[[np.ndarray, float], np.ndarray]:
    """The prox of its conjugate."""
    return lambda v, sigma: (v - sigma * data) / (1 + sigma / 2)


class SigPy(Contender):
    """Its objective has a factor ½, and its total variation is anisotropic."""

    name = "SigPy"

    def settings(self) -> list[Tuning]:
        return [{"sigma": s} for s in (0.1, 0.03, 0.3)] if self.case.reg == "tv" else [{}]

    def minimiser(self) -> np.ndarray:
        return self.case.minimiser("anisotropic tv" if self.case.reg == "tv" else None)

    def iterates(self, **setting: Any) -> Iterator[np.ndarray]:
        from sigpy.mri import app

        case, options = self.case, {"max_iter": 10**6, "show_pbar": False}
        if "sigma" in setting:
            # ‖A‖² + ‖∇‖² ≤ 9 spares it the power method.
            options |= {"sigma": setting["sigma"], "tau": 1 / (9 * setting["sigma"])}
        if case.reg == "tv":
            solver = app.TotalVariationRecon(case.kspace, case.maps, case.lam / 2, **options)
        else:
            solver = app.SenseRecon(case.kspace, case.maps, case.lam, **options)
        while True:
            solver.alg.update()
            yield solver.x


class Odl(Contender):
    """ODL's loop, with shuffled coils, SciPy's FFT, and the same one-step prox of TV as ours."""

    name = "ODL SPDHG"

    def settings(self) -> list[Tuning]:
        return [{"gamma": gamma} for gamma in (4.0, 2.0, 8.0, 1.0)]

    def seconds(self, iterations: int, **setting: Any) -> float:
        began = time.perf_counter()
        self._run(setting["gamma"], iterations, lambda _: None)
        return time.perf_counter() - began

    def _curve(self, setting: Tuning, patience: float) -> Curve:
        curve: Curve = []
        self._run(setting["gamma"], 1, lambda _: None)
        clock = time.perf_counter()

        def record(x: np.ndarray) -> None:
            nonlocal clock
            seconds = time.perf_counter() - clock
            curve.append((seconds, self.distance(x)))
            clock = time.perf_counter() - seconds
            if seconds > patience or not curve[-1][1] > self.case.goal:
                raise TimeoutError

        with contextlib.suppress(TimeoutError):
            self._run(setting["gamma"], 10**6, record)
        return curve

    def _run(self, gamma: float, epochs: int, after_epoch: Callable[[np.ndarray], None]) -> None:
        # With everything shifted once, the FFTs in the loop need no shifts.
        kspace, maps = (np.fft.ifftshift(a, (1, 2)) for a in (self.case.kspace, self.case.maps))
        mask, lam = np.any(kspace != 0, 0), self.case.lam

        def coil(c: np.ndarray) -> Pair:
            return (
                lambda x: mask * scipy.fft.fft2(c * x, norm="ortho"),
                lambda y: c.conj() * scipy.fft.ifft2(y, norm="ortho"),
            )

        zero, is_tv = np.zeros(mask.shape, np.complex64), self.case.reg == "tv"
        odl_spdhg(
            zero,
            [
                Block(coil(c), b, abs(c).max(), squared_error(b))
                for c, b in zip(maps, kspace, strict=True)
            ],
            one_step_of_tv(lam, zero) if is_tv else lambda v, tau: v / (1 + 2 * tau * lam),
            gamma,
            epochs,
            lambda x: after_epoch(np.fft.fftshift(x)),
        )


def odl_spdhg(
    start: np.ndarray,
    blocks: list[Block],
    prox: Callable[[np.ndarray, float], np.ndarray],
    gamma: float,
    epochs: int,
    after_epoch: Callable[[np.ndarray], None],
) -> None:
    """Over shuffled blocks."""
    import odl

    # Read from its file, because its package imports scikit-image, which ODL does not install.
    file = "contrib/solvers/spdhg/stochastic_primal_dual_hybrid_gradient.py"
    spdhg = runpy.run_path(str(Path(odl.__file__).parent / file))["spdhg"]
    n, norms = len(blocks), np.array([block.norm for block in blocks])

    def space_of(array: np.ndarray) -> Any:
        return odl.tensor_space(array.shape, dtype=array.dtype.name)

    class Linear(odl.Operator):
        def __init__(self, pair: Pair, spaces: tuple) -> None:
            super().__init__(*spaces, linear=True)
            self.pair, self.spaces = pair, spaces

        def _call(self, x: Any) -> Any:
            return self.pair[0](x.data)

        @property
        def adjoint(self) -> Any:
            return Linear(self.pair[::-1], self.spaces[::-1])

    rng, steps, space = np.random.default_rng(0), itertools.count(1), space_of(start)
    order = (int(i) for _ in range(epochs) for i in rng.permutation(n))

    def callback(iterate: list) -> None:
        if next(steps) % n == 0:
            after_epoch(iterate[0].data)

    spdhg(
        space.element(start.copy()),
        [SimpleNamespace(convex_conj=_with_prox(block.conjugate_prox)) for block in blocks],
        _with_prox(prox),
        odl.BroadcastOperator(*(Linear(b.pair, (space, space_of(b.data))) for b in blocks)),
        0.99 / float(gamma * norms.max()),
        (gamma / n / norms).tolist(),
        epochs * n,
        fun_select=lambda _: [next(order)],
        callback=callback,
    )


def one_step_of_tv(
    lam: float, like: np.ndarray, lower: float | None = None
) -> Callable[[np.ndarray, float], np.ndarray]:
    """A prox that keeps its dual variable from call to call. x may have a `lower` bound."""
    p = np.zeros((2, *like.shape), like.dtype)

    def primal(v: np.ndarray, tau: float) -> np.ndarray:
        x = v - tau * (p[0] + p[1] - np.roll(p[0], -1, 0) - np.roll(p[1], -1, 1))
        return x if lower is None else np.maximum(x, lower)

    def prox(v: np.ndarray, tau: float) -> np.ndarray:
        u = primal(v, tau) / (8 * tau)
        p[:] += [u - np.roll(u, 1, axis) for axis in (0, 1)]
        p[:] *= lam / np.maximum(np.sqrt(np.sum(p.real**2 + p.imag**2, 0)), lam)
        return primal(v, tau)

    return prox


def _with_prox(prox: Callable[[np.ndarray, float], np.ndarray]) -> SimpleNamespace:
    """As much of an ODL functional as its SPDHG uses."""
    return SimpleNamespace(proximal=lambda s: lambda v, out: np.copyto(out.data, prox(v.data, s)))
