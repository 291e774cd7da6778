"""The solver's arrays in checkpoints of versions 1 and 2, under the names of version 3."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from spdhg_jax.mri.fourier import PackedFourier, listed
from spdhg_jax.problem.dualizing import dualize
from spdhg_jax.problem.problem import Problem, in_precision
from spdhg_jax.solvers.rules.first_steps import first_steps
from spdhg_jax.solvers.sampling import Uniform

Arrays = dict[str, Any]

_FIRST_DUAL_STEP = 0.8  # of both releases
# The start of an old name, and what takes its place. The first that fits counts.
_RENAMED = {
    "anchor.duals.0": "checked.y.0",
    "anchor.heading": "restarts.heading",
    "anchor.": "checked.",
    "rotations.": "preprocessing.mixing.unitaries.",
    "concentrated": "preprocessing.mixing.is_concentrated",
    "steps.": "rule.first.",
    "gamma": "rule.gamma",
    "distance": "termination.distance",
    "evidence.apparent": "termination.extrapolated",
    "evidence.known_rate": "termination.rate_from_g",
    "evidence.": "termination.",
    "verdict": "termination.status",
    "agenda.audited_size": "restarts.largest_size",
}


def migrated(arrays: Mapping[str, Any], problem: Problem, expected: Mapping[str, Any]) -> Arrays:
    """Names that version 3 does not have may remain. Version 1 had no `verdict`."""
    old = dict(arrays)
    if "verdict" not in old:
        old = _unconcentrated(_relisted(old, problem), expected)
    new = {_renamed(name): array for name, array in old.items()}
    new |= {name: array[0] for name, array in new.items() if name.startswith("checked.inner")}
    # Only the first steps need the count of strong blocks, and those are stored.
    if "concentrated" in old:
        new["preprocessing.mixing.strong"] = np.int32(len(old["steps.probabilities"]))
        new["rule.first.theta"] = np.ones_like(old["steps.probabilities"])
    # The coefficients of a basis shared their steps.
    for name in {"rule.first.tau", "iterate.prox_state.headroom"} & new.keys() & expected.keys():
        with contextlib.suppress(ValueError):
            new[name] = np.broadcast_to(new[name], expected[name].shape)
    return new | _convergence(old)


def _renamed(name: str) -> str:
    start = next((start for start in _RENAMED if name.startswith(start)), "")
    name = _RENAMED.get(start, "") + name.removeprefix(start)
    if name.startswith("checked.duals."):  # the inner solver's followed the one stack of coils
        term, dot, rest = name.removeprefix("checked.duals.").partition(".")
        return f"checked.inner.{int(term) - 1}{dot}{rest}"
    return name


def _convergence(old: Arrays) -> Arrays:
    """Each rate was stored with its γ, where it now has the mean τ."""

    def row(epoch: str, rate: str, gamma: str) -> np.ndarray:
        tau = old["steps.tau"].mean() / old.get(gamma, old["gamma"])
        return np.stack([old[epoch], old[rate], tau], -1)

    found = {
        "speeds": row("pace.epochs", "pace.speeds", "pace.gammas")[1:],
        "lowest_speed": row("pace.slowest_epoch", "pace.slowest", "pace.slowest_gamma"),
    }
    if "verdict" in old:
        (of_x, of_y), tau = old["agenda.sizes"], old["steps.tau"].mean()
        found["sizes"] = np.stack([of_x * tau, of_y / tau])
        found["measured_rate"] = row("measured.epoch", "measured.rate", "measured.gamma")
    return {f"termination.{name}": array for name, array in found.items()}


def fallback_steps(problem: Problem, arrays: Arrays) -> Arrays:
    """A run that had fallen back took new first steps, which were not stored."""
    steps = first_steps(in_precision(dualize(problem)), Uniform(), None, _FIRST_DUAL_STEP)
    tau, p = arrays["rule.first.tau"], arrays["rule.first.probabilities"]
    return {
        "rule.first.tau": steps.tau if steps.tau.shape == tau.shape else 0 * tau + steps.tau.min(),
        "rule.first.sigma": (steps.sigma / steps.probabilities)[: len(p)] * p,
    }


def _relisted(arrays: Arrays, problem: Problem) -> Arrays:
    """Version 1 listed the samples of whole readouts in one row, and not in a row for each."""
    fourier = getattr(problem.blocks[0].operator, "transform", None)
    if not isinstance(fourier, PackedFourier) or fourier.index is None or not fourier.whole_axes:
        return arrays
    places = np.asarray(fourier.index[0])
    sampled = np.broadcast_to(np.asarray(fourier.sampled[0]), places.shape)
    mask = np.zeros(math.prod(fourier.shape), bool)
    mask[places[sampled]] = True

    def by_readout(rows: np.ndarray) -> np.ndarray:
        result = np.zeros((len(rows), *places.shape), rows.dtype)
        result[:, sampled] = rows[:, mask[listed(mask, rows.shape[1])]]
        return result

    duals = [
        name for name in ("iterate.y.0", "anchor.duals.0") if np.ndim(arrays.get(name, 0)) == 2
    ]
    return arrays | {name: by_readout(arrays[name]) for name in duals}


def _unconcentrated(arrays: Arrays, expected: Mapping[str, Any]) -> Arrays:
    """Version 1 had one rotation, and drew every coil in every epoch, however many there were."""
    if _RENAMED["concentrated"] not in expected or "rotations.0" not in arrays:
        return arrays
    rotations = np.broadcast_to(arrays["rotations.0"], expected[_renamed("rotations.0")].shape)
    return arrays | {"rotations.0": rotations, "concentrated": np.asarray(False)}
