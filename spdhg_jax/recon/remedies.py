"""Solves a scan; and if its image does not explain the data, tries the models that might."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spdhg_jax._core.scan import Scan
from spdhg_jax.errors import InputError
from spdhg_jax.recon.misfit import TOO_HIGH
from spdhg_jax.recon.monitor import Monitor, SliceResult
from spdhg_jax.recon.plan import Plan, make_plan
from spdhg_jax.recon.schedule import in_host_memory, usable_devices
from spdhg_jax.recon.settings import ReconSettings
from spdhg_jax.recon.slices.samples import Index
from spdhg_jax.recon.stack import solve_stack

Results = dict[Index, SliceResult]

_BETTER = 0.8  # the most of the misfit that a remedy leaves; any freer model fits a little better
_WIDER = 1.5  # holds arms beside a trunk, at a few times the memory


class Solved(NamedTuple):
    plan: Plan
    images: np.ndarray
    results: Results


def with_remedies(scan: Scan, settings: ReconSettings, keep_maps: bool, monitor: Monitor) -> Solved:
    def solved(settings: ReconSettings, monitor: Monitor) -> Solved:
        with in_host_memory(scan, usable_devices()):
            plan = make_plan(scan, settings, keep_maps)
        monitor.announce("calibrating and compiling")
        return Solved(plan, *solve_stack(plan, monitor))

    best, taken = solved(settings, monitor), []
    for change, action in _remedies(best.plan, settings):
        figure = worst_misfit(best.results)[1]
        if not figure > TOO_HIGH or monitor.stop.is_set():
            break
        try:
            other = solved(replace(settings, **change), follower := monitor.for_another_try())
        except (InputError, MemoryError):  # the image that there is must not be lost for it
            continue
        if all(result.misfit < _BETTER * figure for result in other.results.values()):
            taken.append(f"the misfit was {figure:.1f}, so {action}")
            choices = (*other.plan.choices, *taken)
            best = other._replace(plan=replace(other.plan, choices=choices))
            settings = replace(settings, **change)
            monitor.adopt(follower)
    return best


def worst_misfit(results: Results) -> tuple[Index, float]:
    index = max(results, key=lambda index: np.nan_to_num(results[index].misfit, nan=-1))
    return index, results[index].misfit


def _remedies(plan: Plan, given: ReconSettings) -> Iterator[tuple[dict[str, Any], str]]:
    """The settings that the user left open, each with its words."""
    scan, settings = plan.scan, plan.settings
    if not (settings.is_open and settings.is_recent) or scan.maps is not None:
        return
    if scan.trajectory is not None and settings.fov_factor is None:
        wider = f"a field of view {_WIDER:g} times as wide is solved and cropped (--fov-factor 1)"
        yield {"fov_factor": _WIDER}, wider
    # A region so small that its maps are refined may not show that the object overlaps itself.
    may_fold = scan.trajectory is None and settings.refine_maps and plan.coils.count > 1
    if may_fold and given.map_sets is None and plan.maps.sets == 1:
        yield {"map_sets": 2}, "the object gets two sets of maps (--map-sets 1)"
    # No held-out sample can check what is filled in on the missing side of a near-half echo.
    if scan.coils > 1 and settings.refine_maps is None and not plan.margins.too_short:
        yield {"refine_maps": True}, "the maps are refined with the image (--no-refine-maps)"
