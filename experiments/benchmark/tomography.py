"""The PET and CT examples, beside ODL's SPDHG on ASTRA's projector."""

import contextlib
import importlib.util
import itertools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import spdhg_jax as sj
from experiments import scans
from experiments.benchmark import measure
from experiments.benchmark.python_peers import Block, odl_spdhg, one_step_of_tv, squared_error
from experiments.benchmark.steps import Row
from experiments.examples import ct, pet

GOAL = 1e-3
BEST_GAMMAS = {"CT": 128.0, "PET": 16.0}
"""ODL's, among the powers of 2."""


def tomography_rows(repeats: int) -> list[Row]:
    peak = measure.peak_megabytes([sys.executable, "-m", __name__])
    rows = [("PET, 250² with 200 views: peak memory", f"{peak:.0f} MB")]
    if not all(map(importlib.util.find_spec, ["odl", "astra"])):
        return rows
    problems = {"CT": ct.make_problem(sj.TotalVariation(ct.WEIGHT)), "PET": pet.make_problem()}
    return rows + [_race(name, problem, repeats) for name, problem in problems.items()]


def _race(name: str, problem: Any, repeats: int) -> Row:
    """ODL is given the norms, and stops at the first epoch that is within the goal."""
    target = np.asarray(sj.solve(problem, jax.random.key(1), GOAL / 10).x)
    norms, zero = np.asarray(sj.operator_norms(problem)), np.zeros(problem.shape, np.float32)
    blocks = [_block(A, f, norm) for (A, f), norm in zip(problem.blocks[0], norms, strict=True)]
    epochs = {}

    def ours() -> None:
        solution = sj.solve(problem, jax.random.key(0), GOAL)
        assert scans.distance(solution.x, target) <= GOAL
        epochs["ours"] = int(solution.epochs)

    def theirs() -> None:
        counter = itertools.count(1)

        def watch(x: np.ndarray) -> None:
            epochs["theirs"] = next(counter)
            if scans.distance(x, target) <= GOAL:
                raise TimeoutError

        prox = one_step_of_tv(problem.g.parts[0].weight, zero, lower=0.0)
        with contextlib.suppress(TimeoutError):
            odl_spdhg(zero, blocks, prox, BEST_GAMMAS[name], 2000, watch)

    runs = {"theirs": measure.timed(theirs), "ours": measure.timed(ours)}
    ratio = measure.spread(measure.ratios(measure.interleaved(runs, repeats), "theirs", "ours"))
    title = f"{name}: ODL's SPDHG at its best γ ({BEST_GAMMAS[name]:g}), over ours"
    return title, f"{ratio}; {epochs['theirs']} epochs against {epochs['ours']}"


def _block(A: Any, f: Any, norm: float) -> Block:
    import astra

    is_pet = isinstance(f, sj.KullbackLeibler)
    beam, factors = (A.inner, np.asarray(A.outer.entries)) if is_pet else (A, np.float32(1))
    # ASTRA's rows count upwards.
    geometry = astra.create_proj_geom("parallel", 1.0, beam.bins, -np.asarray(beam.angles, float))
    W = astra.OpTomo(astra.create_projector("linear", geometry, astra.create_vol_geom(*A.shape)))
    pair = lambda x: factors * W.FP(x), lambda y: W.BP(factors * y)
    data = np.asarray(f.counts if is_pet else f.data)
    return Block(pair, data, float(norm), (_poisson if is_pet else squared_error)(data))


def _poisson(counts: np.ndarray) -> Callable:
    def conjugate_prox(v: np.ndarray, sigma: float) -> np.ndarray:
        u = v + sigma * pet.BACKGROUND
        return (u + 1 - np.sqrt((u - 1) ** 2 + 4 * sigma * counts)) / 2

    return conjugate_prox


if __name__ == "__main__":
    pet.main()
