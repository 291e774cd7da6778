"""One test for a wrong model: the data's residual, over what the noise and the weight explain.

At a solution y = 2 w (A x − b) and z = Aᴴ y, so the solver's state holds all that it needs.
"""

import math

import numpy as np
from jax import Array

from spdhg_jax import Blocks, Problem, State
from spdhg_jax._core.programs import program
from spdhg_jax._core.scan import Scan
from spdhg_jax.mri.calibration.refining import ENOUGH_FOR_ESPIRIT
from spdhg_jax.recon.monitor import Results
from spdhg_jax.recon.plan import Plan
from spdhg_jax.recon.slices.samples import Index, slice_name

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

    images = plan.samples.images_with_data(index)
    count = sum(np.count_nonzero(plan.samples.masks[image]) for image in images)
    if plan.settings.density_cap:
        count *= np.mean(weight / np.asarray(_uncapped_weight(coils)))
    noise = (plan.noise / plan.scale) ** 2 * count * plan.coils.count
    # The regulariser holds back z, which a residual of this size makes at AᴴA's mean eigenvalue.
    eigenvalue = count / math.prod(problem.shape) * plan.maps.peak**2 * plan.maps.sets
    held_back = _energy(np.asarray(state.z), np.ones(())) / (4 * eigenvalue)
    return math.sqrt(residual / (noise + held_back + usual or 1))


@program
def _uncapped_weight(coils: Blocks) -> Array:
    return coils[0][0].transform.error_weight()  # type: ignore[attr-defined]


def worst_misfit(results: Results) -> tuple[Index, float]:
    index = max(results, key=lambda index: np.nan_to_num(results[index].misfit, nan=-1))
    return index, results[index].misfit


def _energy(array: np.ndarray, weight: np.ndarray) -> float:
    if weight.ndim:
        return float(np.vdot(array, weight * array).real)
    return float(weight * np.vdot(array, array).real)


class Doubt(str):
    """A warning that keeps a run from being shown as a success."""


def doubts(plan: Plan, images: np.ndarray, results: Results) -> tuple[Doubt, ...]:
    found = []
    if not images.any():
        found.append(
            "the image is zero throughout; the data may hold no object, or the maps (--maps) may "
            "miss it, or the weight (--lam, --strength) may be too large"
        )
    elif (worst := worst_misfit(results))[1] > TOO_HIGH:
        found.append(slice_name(worst[0]) + _wrong_model(plan.scan, worst[1]))
    if plan.margins.may_hide_overlap(images, ENOUGH_FOR_ESPIRIT):
        found.append(
            f"the object fills the field of view, and under {ENOUGH_FOR_ESPIRIT} calibration lines "
            "cannot tell where it overlaps itself, so the image may be wrong; pass maps (--maps)"
        )
    return tuple(map(Doubt, found))


def _wrong_model(scan: Scan, figure: float) -> str:
    causes = ["wrong maps (--maps)" if scan.maps is not None else "poor maps (--maps)"]
    if scan.trajectory is None:
        causes += ["an object wider than the field of view (--map-sets 2)", "misplaced lines"]
    else:
        causes += [
            "a wrong trajectory (--delays, --traj-units)",
            "anatomy outside the field of view (--fov-factor)",
        ]
    return (
        f"the image leaves {figure:.1f} times as much of the data unexplained as the noise and "
        f"the weight account for, so it may be wrong; likely causes are {', '.join(causes)} "
        "and motion"
    )
