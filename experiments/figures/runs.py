"""Single runs of SPDHG and PDHG with the paper's step rule.

Each goes in stages of one length, so that long and short runs share one compiled program.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np
from jax import Array

import spdhg_jax as sj
from experiments.figures.cache import Arrays
from experiments.figures.methods import Method
from experiments.figures.setup import Case, make_problem


def true_norms(case: Case, method: Method) -> np.ndarray:
    """Each ‖A_i‖ for SPDHG and ‖A‖ for PDHG, from above and within 1%."""
    return _norms(replace(case, regulariser="L2", inner_steps=1, noise=0), method)


@functools.cache
def _norms(case: Case, method: Method) -> np.ndarray:
    return np.asarray(sj.operator_norms(make_problem(case), method.sampling, tight=True))


def trial(case: Case, method: Method, gammas: tuple[float, ...], seed: int, epochs: int) -> Arrays:
    """The objective after so many epochs, for each γ."""
    problem = make_problem(case)
    ends = (next(_stages(problem, case, method, gamma, seed, epochs)).x for gamma in gammas)
    return {"objectives": [sj.objective(problem, x) for x in ends]}


def run(case: Case, method: Method, gamma: float, seed: int, epochs: int, stage: int) -> Arrays:
    """The objective after 0 to `epochs` epochs, and x after the first stage and after the last."""
    problem = make_problem(case)
    every = _stages(problem, case, method, gamma, seed, stage, history=True)
    ends = [(each.x, each.history) for each in itertools.islice(every, epochs // stage)]
    images, objectives = zip(*ends, strict=True)
    at_zero = sj.objective(problem, np.zeros_like(images[0]))
    return {"objectives": np.hstack([at_zero, *objectives]), "early_x": images[0], "x": images[-1]}


def target(case: Case, tol: float, max_epochs: int, seed: int) -> Arrays:
    """The minimiser, by SPDHG with adaptive steps, which reach it sooner than the paper's."""
    problem = make_problem(case)
    found = sj.solve(problem, jax.random.key(seed), tol=tol, max_epochs=max_epochs)
    objectives = [sj.objective(problem, x) for x in (0 * found.x, found.x)]
    arrays = {"x": found.x, "objectives": objectives, "epochs": found.epochs}
    arrays["distance"] = found.distance
    if case.regulariser == "TV":
        arrays["dual"] = np.stack(found.state.iterate.prox_state.duals[0])
    return arrays


def _stages(
    problem: sj.Problem,
    case: Case,
    method: Method,
    gamma: float,
    seed: int,
    epochs: int,
    history: bool = False,
) -> Iterator[sj.Run]:
    state, norms = sj.init(problem), true_norms(case, method)
    while True:
        yield (last := _stage(problem, method, gamma, norms, seed, epochs, history, state))
        state = last.state


@jax.jit(static_argnames=("method", "epochs", "history"))
def _stage(
    problem: sj.Problem,
    method: Method,
    gamma: float,
    norms: Array,
    seed: int,
    epochs: int,
    history: bool,
    state: sj.State,
) -> sj.Run:
    key = jax.random.key(seed)
    return method.run(problem, key, epochs, gamma, norms, state=state, history=history)
