"""One test for a wrong model: the data's residual, over what the noise and the weight explain.

At a solution y = 2 w (A x − b) and z = Aᴴ y, so the solver's state holds all that it needs.
"""

import math

import numpy as np

from spdhg_jax.problem.problem import Problem
from spdhg_jax.recon.monitor import Results
from spdhg_jax.recon.plan import Plan
from spdhg_jax.recon.slices.samples import Index
from spdhg_jax.solvers.step import State

TOO_HIGH = 2.0
NEAR_ENOUGH = 0.05  # the distance from the minimiser, beyond which y does not tell the residual
# Of the data's norm: what the model leaves of real scans whose images are sound. Off the grid, eddy
# currents and off-resonance turn the phase of each shot, which shows little in the image.
_USUAL_ON_THE_GRID, _USUAL_OFF_THE_GRID = 0.03, 0.15


def misfit(plan: Plan, index: Index, problem: Problem, state: State) -> float:
    """About 1 or less if the model is right."""
    coils = problem.blocks[0]
    weight, data = np.asarray(coils.f.weight), np.asarray(coils.f.data)  # type: ignore[attr-defined]
    weight = weight[0] if weight.ndim else weight
    residual = sum(_energy(y, 1 / (4 * weight)) for y in np.asarray(state.y[0]))
    share = _USUAL_ON_THE_GRID if plan.scan.trajectory is None else _USUAL_OFF_THE_GRID
    usual = share**2 * sum(_energy(b, weight) for b in data)

    images = [image for image in plan.samples.images(index) if image in plan.samples.masks]
    count = sum(np.count_nonzero(plan.samples.masks[image]) for image in images)
    if plan.settings.density_cap:
        plain = np.asarray(coils[0][0].transform.error_weight())  # type: ignore[attr-defined]
        count *= np.mean(weight / plain)
    noise = (plan.noise / plan.scale) ** 2 * count * plan.coils.count
    # The regulariser holds back z, which a residual of this size makes at AᴴA's mean eigenvalue.
    eigenvalue = count / math.prod(problem.shape) * plan.maps.peak**2 * plan.maps.sets
    held_back = _energy(np.asarray(state.z), np.ones(())) / (4 * eigenvalue)
    return math.sqrt(residual / (noise + held_back + usual or 1))


def worst_misfit(results: Results) -> tuple[Index, float]:
    index = max(results, key=lambda index: np.nan_to_num(results[index].misfit, nan=-1))
    return index, results[index].misfit


def _energy(array: np.ndarray, weight: np.ndarray) -> float:
    if weight.ndim:
        return float(np.vdot(array, weight * array).real)
    return float(weight * np.vdot(array, array).real)
