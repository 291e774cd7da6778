"""The solver's progress as plain arrays by name: the schema of a checkpoint's `state`.

The names here are stored in users' files. A field of `Progress` may be renamed, by changing only
its place in the table. A name may not.
"""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spdhg_jax._core.vectors import norm
from spdhg_jax.errors import InputError
from spdhg_jax.mri.fourier import PackedFourier, listed
from spdhg_jax.problem.problem import Problem, in_precision
from spdhg_jax.problem.walks import adjoint_of
from spdhg_jax.solvers.adaptive.methods.base import Setting
from spdhg_jax.solvers.adaptive.progress import Progress, begin, resume, unreviewed
from spdhg_jax.solvers.sampling import Sampling
from spdhg_jax.solvers.step import State

# Each stored name, and its place in `Progress`. The arrays of a tuple add their positions to both.
_PLACES = {
    "iterate.x": "iterate.x",
    "iterate.y": "iterate.y",
    "iterate.z": "iterate.z",
    "iterate.z_bar": "iterate.z_bar",
    "iterate.epoch": "iterate.epoch",
    "iterate.prox_state.duals": "iterate.prox_state.duals",
    "iterate.prox_state.subgradient": "iterate.prox_state.subgradient",
    "iterate.prox_state.headroom": "iterate.prox_state.headroom",
    "iterate.prox_state.slope": "iterate.prox_state.slope",
    "iterate.prox_state.skipped": "iterate.prox_state.skipped",
    "rotations": "methods.rotation.unitaries",
    "steps.tau": "methods.preconditioning.steps.tau",
    "steps.sigma": "methods.preconditioning.steps.sigma",
    "steps.probabilities": "methods.preconditioning.steps.probabilities",
    "gamma": "gamma",
    "seen": "seen",
    "anchor.x": "anchor.x",
    "anchor.z": "anchor.z",
    "anchor.duals": "anchor.duals",
    "anchor.epoch": "anchor.epoch",
    "pace.speeds": "pace.speeds",
    "pace.gammas": "pace.gammas",
    "pace.epochs": "pace.epochs",
    "pace.slowest": "pace.slowest",
    "pace.slowest_epoch": "pace.slowest_epoch",
    "distance": "distance",
    "fell_back": "fell_back",
}
_SINCE_VERSION_2 = {
    "pace.slowest_gamma": "pace.slowest_gamma",
    "evidence.apparent": "evidence.apparent",
    "evidence.residual": "evidence.residual",
    "evidence.speed": "evidence.speed",
    "evidence.known_rate": "evidence.known_rate",
    "measured.rate": "measured.rate",
    "measured.gamma": "measured.gamma",
    "measured.epoch": "measured.epoch",
    "best.x": "best.x",
    "best.value": "best.value",
    "best.distance": "best.distance",
    "agenda.audit": "agenda.audit",
    "agenda.examination": "agenda.examination",
    "agenda.audited_size": "agenda.audited_size",
    "agenda.examined_sizes": "agenda.examined_sizes",
    "agenda.examined_epoch": "agenda.examined_epoch",
    "agenda.sizes": "agenda.sizes",
    "anchor.heading": "anchor.heading",
    "verdict": "verdict",
}
_OF_SOME_RUNS = {
    "iterate.prox_state.hidden": "iterate.prox_state.hidden",
    "concentrated": "methods.rotation.is_concentrated",
}
_NAMES = {place: name for name, place in (_PLACES | _SINCE_VERSION_2 | _OF_SOME_RUNS).items()}
_ROUNDING = 3e-5  # of z


def as_arrays(progress: Progress) -> dict[str, Any]:
    """Raises KeyError for a field that the schema lacks, so that none is stored by accident."""
    arrays = {}
    for path, leaf in jax.tree.leaves_with_path(progress):
        whole = jax.tree_util.keystr(path, simple=True, separator=".")
        place = whole.rstrip(".0123456789")
        arrays[_NAMES[place] + whole.removeprefix(place)] = leaf
    return arrays


def from_arrays(
    problem: Problem, sampling: Sampling, arrays: Mapping[str, Any]
) -> tuple[Setting, Progress]:
    """As `resume`. Of a run on another kind of device, whose sampling differs, only x is kept."""

    def layout(named: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
        return {name: (a.shape, a.dtype) for name, a in named.items() if name.startswith(prefix)}

    _, template = jax.eval_shape(begin, problem, sampling)
    expected = as_arrays(template)
    if layout(arrays, "iterate.x") != layout(expected, "iterate.x"):
        raise InputError(
            "the checkpoint's arrays do not fit this problem; remove it to start again"
        )
    if _SINCE_VERSION_2.keys().isdisjoint(arrays):
        arrays = _unconcentrated(_relisted(_from_version_1(arrays), problem), expected)
    # Their sum is the number of blocks that a step selects.
    selected = sampling.probabilities(jnp.ones(problem.count)).sum()
    if layout(arrays) != layout(expected) or not np.isclose(
        arrays["steps.probabilities"].sum(), selected, rtol=1e-3
    ):
        return begin(problem, sampling, arrays["iterate.x"])
    leaves = [arrays[name] for name in expected]
    stored = jax.tree.unflatten(jax.tree.structure(template), leaves)
    setting, progress = resume(problem, sampling, stored)
    return setting, _with_true_z(setting.problem, progress)


@jax.jit(donate_argnames="now")
def _with_true_z(problem: Problem, now: Progress) -> Progress:
    """Off the grid, the transform is as accurate as `tol` needs, and that may have changed."""
    state = now.iterate
    error = adjoint_of(in_precision(problem), state.y) - state.z
    error = jnp.where(norm(error) > _ROUNDING * norm(state.z), error, 0)
    state = state.replace(z=state.z + error, z_bar=state.z_bar + error)
    return now.replace(iterate=state, anchor=now.anchor._replace(z=now.anchor.z + error))


def _relisted(arrays: dict[str, Any], problem: Problem) -> dict[str, Any]:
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


def _unconcentrated(arrays: dict[str, Any], expected: Mapping[str, Any]) -> dict[str, Any]:
    """Version 1 had one rotation, and drew every coil in every epoch, however many there were."""
    if "concentrated" not in expected or "rotations.0" not in arrays:
        return arrays
    rotations = np.broadcast_to(arrays["rotations.0"], expected["rotations.0"].shape)
    return arrays | {"rotations.0": rotations, "concentrated": np.asarray(False)}


def _from_version_1(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Its iterate, steps and pace go on. It had gathered no evidence, and kept no best point."""
    if "gamma" not in arrays:
        return dict(arrays)
    x, gamma = arrays["iterate.x"], arrays["gamma"]
    iterate = State(x, (), x, x, (), arrays["iterate.epoch"])
    blank = as_arrays(unreviewed(iterate, {}, gamma, jnp.asarray(True), np.inf))
    return {name: blank[name] for name in _SINCE_VERSION_2} | {
        "pace.slowest_gamma": gamma,
        **arrays,
    }
