"""The contenders in JAX: `solve`, PDHG, and conjugate gradients on the same operators."""

import functools
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

import spdhg_jax as sj
from experiments.benchmark import measure
from experiments.benchmark.contender import Contender, Entry, Tuning


class Solve(Contender):
    """Nothing is tuned. `tol` is the goal, and is lowered only if that run stops short of it."""

    name = "spdhg_jax solve"

    def tune(self, patience: float) -> Entry | None:
        for share in (1, 0.7, 0.5, 0.35, 0.25):
            tol = float(f"{share * self.case.goal:.2g}")
            solution = self._solve(tol)
            if self.distance(solution.x) <= self.case.goal:
                limits = sorted({max(1, int(solution.epochs) * k // 6) for k in range(1, 7)})
                # Each point is a run of its own, so one slow spell would bend the curve back.
                runs = {str(n): functools.partial(self.seconds, tol, n) for n in limits}
                times = measure.interleaved(runs, 3)
                curve = [(min(times[str(n)]), self.distance(self._solve(tol, n).x)) for n in limits]
                return Entry({"tol": tol}, curve)
        return None

    def seconds(self, tol: float, max_epochs: int = 2000) -> float:  # type: ignore[override]
        began = time.perf_counter()
        self._solve(tol, max_epochs)
        return time.perf_counter() - began

    def _solve(self, tol: float, max_epochs: int = 2000) -> sj.Solution:
        solution = sj.solve(self.case.problem(), jax.random.key(0), tol, max_epochs)
        solution.x.block_until_ready()  # its other fields are computed only if they are read
        return solution


class Pdhg(Contender):
    name = "spdhg_jax PDHG"

    def settings(self) -> list[Tuning]:
        # With one prox an epoch, total variation can be worth several inner steps.
        inner: list[Tuning] = [{"inner": n} for n in (3, 1, 6)] if "tv" in self.case.reg else [{}]
        gammas = (0.5, 0.25, 1.0, 0.125, *[2.0, 8.0] * (self.case.trajectory is not None))
        return [{"gamma": gamma} | more for gamma in gammas for more in inner]

    def iterates(self, **setting: Any) -> Iterator[Array]:
        problem = self.case.problem(inner=setting.get("inner", 1))
        steps, state = sj.step_sizes(problem, setting["gamma"], "full"), sj.init(problem)
        while True:
            state = _pdhg_step(problem, steps, state)
            yield state.x

    def seconds(self, iterations: int, **setting: Any) -> float:
        began = time.perf_counter()
        problem = self.case.problem(inner=setting.get("inner", 1))
        jax.block_until_ready(sj.pdhg(problem, iterations, setting["gamma"]))
        return time.perf_counter() - began


@jax.jit
def _pdhg_step(problem: sj.Problem, steps: sj.Steps, state: sj.State) -> sj.State:
    return sj.step(problem, steps, state, None)


class ConjugateGradients(Contender):
    name = "CG in JAX"

    def iterates(self, **setting: Any) -> Iterator[Array]:
        problem = self.case.problem()
        x = jnp.zeros(problem.shape, problem.dtype)
        residual = direction = _back_projection(problem)
        while True:
            x, residual, direction = _cg_step(problem, self.case.lam, x, residual, direction)
            yield x


def _over_coils(problem: sj.Problem, term: Any) -> Array:
    (coils,) = problem.blocks
    zero = jnp.zeros(problem.shape, problem.dtype)
    return lax.fori_loop(0, coils.count, lambda i, total: total + term(*coils[i]), zero)


@jax.jit
def _back_projection(problem: sj.Problem) -> Array:
    return _over_coils(problem, lambda A, f: A.adjoint(f.data))


@jax.jit
def _cg_step(problem: sj.Problem, lam: float, x: Array, r: Array, d: Array) -> tuple[Array, ...]:
    curved = lam * d + _over_coils(problem, lambda A, _: A.adjoint(A(d)))
    size = jnp.vdot(r, r).real
    length = size / jnp.vdot(d, curved).real
    r = r - length * curved
    return x + length * d, r, r + jnp.vdot(r, r).real / size * d
