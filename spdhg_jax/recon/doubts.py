"""The warnings that a finished image may be wrong, although its solve converged."""

import numpy as np

from spdhg_jax._core.scan import Scan
from spdhg_jax.mri.calibration.refining import ENOUGH_FOR_ESPIRIT
from spdhg_jax.recon.misfit import TOO_HIGH, worst_misfit
from spdhg_jax.recon.monitor import Results
from spdhg_jax.recon.plan import Plan
from spdhg_jax.recon.slices.samples import slice_name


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
