"""Single runs of SPDHG and PDHG with the paper's step rule, in the form that `Cache` stores."""

import functools
from dataclasses import replace

import jax
import numpy as np
from jax import Array

import spdhg_jax as sj
from experiments.figures.cache import Arrays
from experiments.figures.setup import METHODS, Case, make_problem


def true_norms(case: Case, method: str) -> Array:
    """Each ‖A_i‖ for SPDHG and ‖A‖ for PDHG, from above and within 1%."""
    return _norms(replace(case, regulariser="L2", inner_steps=1), method)


@functools.cache
def _norms(case: Case, method: str) -> Array:
    return sj.operator_norms(make_problem(case), METHODS[method], tight=True)


def run(case: Case, method: str, gamma: float, seed: int, epochs: int, stage: int) -> Arrays:
    """The objective after 0 to `epochs` epochs, and x after the first stage and after the last.

    Every run goes in stages of one length, so that long and short runs share one compiled program.
    """
    if epochs % stage:
        raise ValueError(f"epochs is {epochs}, which is not a multiple of the stage, {stage}")
    problem, key = make_problem(case), jax.random.key(seed)
    advance = functools.partial(
        sj.spdhg, sampling=METHODS[method], norms=true_norms(case, method), history=True
    )
    first = last = advance(problem, key, stage, gamma)
    objectives = [sj.objective(problem, np.zeros_like(first.x)), first.history]
    for _ in range(epochs // stage - 1):
        last = advance(problem, key, stage, gamma, state=last.state)
        objectives.append(last.history)
    arrays = {"objectives": np.hstack(objectives), "early_x": first.x, "x": last.x}
    if case.regulariser == "TV":
        arrays["dual"] = np.stack(last.state.prox_state.duals[0])
    return arrays
