"""Solves a scan; and if its image does not explain the data, tries the models that might."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spdhg_jax._core.devices import usable_devices
from spdhg_jax._core.scan import Scan
from spdhg_jax.errors import InputError
from spdhg_jax.mri.inspection import image
from spdhg_jax.recon.checkpoint import Checkpoint
from spdhg_jax.recon.misfit import TOO_HIGH, worst_misfit
from spdhg_jax.recon.monitor import Monitor, Results, SliceResult, Update
from spdhg_jax.recon.plan import Plan, make_plan
from spdhg_jax.recon.schedule import in_host_memory
from spdhg_jax.recon.settings import ReconSettings
from spdhg_jax.recon.slices.samples import Index
from spdhg_jax.recon.stack import solve_stack

_BETTER = 0.8  # the most of the misfit that a remedy leaves; any freer model fits a little better
_WIDER = 1.5  # holds arms beside a trunk, at a few times the memory


class Solved(NamedTuple):
    plan: Plan
    images: np.ndarray
    results: Results
    resumed_at: int = 0

    def with_images(self) -> Results:
        return {
            index: result._replace(image=self.images[self.plan.place(index)])
            for index, result in self.results.items()
        }


class Remedy(NamedTuple):
    change: dict[str, Any]
    sentence: str
    highest_misfit: float
    """With a higher one, it has not helped."""


def with_remedies(
    plan: Plan, scan: Scan, settings: ReconSettings, monitor: Monitor, checkpoint: Checkpoint | None
) -> Solved:
    """The plan was made from this scan and these settings, or read from the checkpoint."""
    best = _solve(plan, monitor, "epoch", checkpoint)
    if not plan.settings.is_open or scan.maps is not None:
        return best

    tried = {} if checkpoint is None else checkpoint.remedies
    for name, propose in _REMEDIES.items():
        accepted = list(filter(None, tried.values()))
        for change, _ in accepted:
            settings = replace(settings, **change)
        remedy = propose(best, settings)
        if remedy is None or name in tried or monitor.stop.is_set():
            continue
        if checkpoint is not None:
            checkpoint.save()
        monitor.callback(Update("the image is in doubt; trying another model"))
        sentences = [sentence for _, sentence in accepted] + [remedy.sentence]
        try:
            with in_host_memory(scan, usable_devices()):
                keep_maps = plan.maps.kept is not None
                trial = make_plan(scan, replace(settings, **remedy.change), keep_maps)
            trial = replace(trial, choices=(*trial.choices, *sentences))
            other = _solve(trial, monitor, "second try, epoch", None)
        except (InputError, MemoryError):  # the image that there is must not be lost for it
            continue
        if monitor.stop.is_set():
            break
        tried[name] = None
        if all(result.misfit < remedy.highest_misfit for result in other.results.values()):
            best, tried[name] = other, (remedy.change, remedy.sentence)
            if checkpoint is not None:
                checkpoint.plan, checkpoint.results = trial, other.with_images()
    return best


def _solve(plan: Plan, monitor: Monitor, stage: str, checkpoint: Checkpoint | None) -> Solved:
    def report(index: Index, result: SliceResult) -> None:
        if checkpoint is not None:
            checkpoint.update(index, result)
        monitor.callback(Update(stage, plan, index, result))

    if checkpoint is None:
        return Solved(plan, *solve_stack(plan, monitor, report))
    resumed_at = max((result.epochs for result in checkpoint.results.values()), default=0)
    return Solved(plan, *solve_stack(plan, monitor, report, checkpoint.results), resumed_at)


def _two_sets(best: Solved, given: ReconSettings) -> Remedy | None:
    plan = best.plan
    is_open = given.map_sets is None and plan.maps.sets == 1 and plan.coils.count > 1
    if not is_open or plan.scan.trajectory is not None:
        return None
    if not plan.margins.may_hide_overlap(best.images, image.SMALLEST_SIDE):
        # A second set would also absorb other faults, and hide them. A fold reaches both edges.
        axes = range(-len(plan.scan.image_shape), 0)
        if plan.margins.too_short or not any(
            image.reaches_both_edges(best.images, a) for a in axes
        ):
            return None
        return _for_a_high_misfit(best, {"map_sets": 2}, "it gets two sets of maps (--map-sets 1)")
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


_REMEDIES = {"two sets": _two_sets, "wider": _wider, "refined maps": _refined_maps}
