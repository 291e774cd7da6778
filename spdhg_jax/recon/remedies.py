"""Solves a scan; and if its image does not explain the data, tries the models that might."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spdhg_jax._core.devices import usable_devices
from spdhg_jax._core.scan import Scan
from spdhg_jax.errors import InputError
from spdhg_jax.mri.inspection import folding
from spdhg_jax.recon.misfit import TOO_HIGH, worst_misfit
from spdhg_jax.recon.monitor import Monitor, Results
from spdhg_jax.recon.plan import Plan, make_plan
from spdhg_jax.recon.schedule import in_host_memory
from spdhg_jax.recon.settings import ReconSettings
from spdhg_jax.recon.stack import solve_stack

_BETTER = 0.8  # the most of the misfit that a remedy leaves; any freer model fits a little better
_WIDER = 1.5  # holds arms beside a trunk, at a few times the memory


class Solved(NamedTuple):
    plan: Plan
    images: np.ndarray
    results: Results


class Remedy(NamedTuple):
    change: dict[str, Any]
    sentence: str
    highest_misfit: float
    """With a higher one, it has not helped."""


def with_remedies(scan: Scan, settings: ReconSettings, keep_maps: bool, monitor: Monitor) -> Solved:
    def solved(settings: ReconSettings, monitor: Monitor) -> Solved:
        with in_host_memory(scan, usable_devices()):
            plan = make_plan(scan, settings, keep_maps)
        monitor.announce("calibrating and compiling")
        return Solved(plan, *solve_stack(plan, monitor))

    best, taken = solved(settings, monitor), []
    may_choose = settings.is_open and settings.is_recent and scan.maps is None
    for propose in (_two_sets, _wider, _refined_maps) if may_choose else ():
        if monitor.stop.is_set() or (remedy := propose(best, settings)) is None:
            continue
        changed = replace(settings, **remedy.change)
        try:
            other = solved(changed, follower := monitor.for_another_try())
        except (InputError, MemoryError):  # the image that there is must not be lost for it
            continue
        if all(result.misfit < remedy.highest_misfit for result in other.results.values()):
            taken.append(remedy.sentence)
            best = other._replace(plan=replace(other.plan, choices=(*other.plan.choices, *taken)))
            settings = changed
            monitor.adopt(follower)
    return best


def _two_sets(best: Solved, given: ReconSettings) -> Remedy | None:
    plan = best.plan
    is_open = given.map_sets is None and plan.maps.sets == 1 and plan.coils.count > 1
    if not (is_open and plan.margins.may_hide_overlap(best.images, folding.SMALLEST_SIDE)):
        return None
    sentence = "the object fills the field of view, so it gets two sets of maps (--map-sets 1)"
    return Remedy({"map_sets": 2}, sentence, max(TOO_HIGH, worst_misfit(best.results)[1]))


def _wider(best: Solved, given: ReconSettings) -> Remedy | None:
    if best.plan.scan.trajectory is None or best.plan.settings.fov_factor is not None:
        return None
    action = f"a field of view {_WIDER:g} times as wide is solved and cropped (--fov-factor 1)"
    return _for_a_high_misfit(best, {"fov_factor": _WIDER}, action)


def _refined_maps(best: Solved, given: ReconSettings) -> Remedy | None:
    plan = best.plan
    # No held-out sample can check what is filled in on the missing side of a near-half echo.
    if plan.scan.coils == 1 or plan.settings.refine_maps is not None or plan.margins.too_short:
        return None
    action = "the maps are refined with the image (--no-refine-maps)"
    return _for_a_high_misfit(best, {"refine_maps": True}, action)


def _for_a_high_misfit(best: Solved, change: dict[str, Any], action: str) -> Remedy | None:
    figure = worst_misfit(best.results)[1]
    sentence = f"the misfit was {figure:.1f}, so {action}"
    return Remedy(change, sentence, _BETTER * figure) if figure > TOO_HIGH else None
