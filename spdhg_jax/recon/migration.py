"""Checkpoints of versions 1 to 3. They hold images, iterates and epochs, but no λ and no maps.

So the plan is made anew, and the run continues to the minimiser of today's model. A file of
version 3 whose digest matches that plan keeps its whole state. Any other may be of another model,
or even of another scan. Its x is a first guess, its image and epochs count only if they fit the
data, and a copy of the file is kept.
"""

import dataclasses
import hashlib
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from spdhg_jax import Blocks, adaptive
from spdhg_jax._core.scan import central_box, hash_arrays
from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.atomic import atomic_write
from spdhg_jax.recon.monitor import Results, SliceResult
from spdhg_jax.recon.plan import Plan
from spdhg_jax.recon.settings import ReconSettings
from spdhg_jax.recon.slices.samples import Index
from spdhg_jax.recon.stack import as_arrays

# An image of this scan leaves at most so many times the zero-filled image's residual, or else at
# most this share of the data's norm.
_OVER_ZERO_FILLED, _USUAL_RESIDUAL = 2.0, 0.15


def as_they_were_meant(settings: ReconSettings) -> ReconSettings:
    """When these files were written, to give λ was to ask for the plain model."""
    return settings if settings.lam is None else dataclasses.replace(settings, plain=True)


def migrated(
    path: Path, plan: Plan, version: int, fingerprint: str, stored: Results
) -> tuple[Plan, Results]:
    """The results as version 4 has them; and the plan, with a warning if they are only guesses."""
    if version == 3 and fingerprint == _fingerprint_of_version_3(plan):
        return plan, {index: _with_digest(plan, index, result) for index, result in stored.items()}
    guesses = {index: _as_first_guess(plan, index, stored) for index in plan.slices}
    results = {index: guess for index, guess in guesses.items() if guess is not None}
    if not results:
        raise InputError(
            f"{printable(path)} is a checkpoint of another problem (its arrays do not fit this "
            "scan); remove it, or name another file"
        )
    content = path.read_bytes()
    name = f"{path.name}.version-{version}-{hashlib.sha256(content).hexdigest()[:12]}"
    with atomic_write(path.with_name(name)) as file:
        file.write(content)
    warning = (
        f"{printable(path.name)} is from an earlier release and may be of another model, so its "
        f"image is the first guess for this one; the file as it was is now {printable(name)}"
    )
    return dataclasses.replace(plan, warnings=(*plan.warnings, warning)), results


def _fingerprint_of_version_3(plan: Plan) -> str:
    settings = plan.settings
    choices: list = [settings.reg, plan.lams, settings.scale, settings.seed, plan.maps.sets]
    choices += [settings.virtual_coils, plan.scan.image_shape]
    for name in ("noise_level", "whiten", "despike", "phase_weight"):
        if getattr(settings, name) is not None:
            choices.append((name, float(getattr(settings, name))))
    for name in ("density_cap", "normalise_basis", "refine_maps"):
        if getattr(settings, name):
            choices.append((name, float(getattr(settings, name))))
    return hash_arrays(plan.scan, repr(choices))


def _with_digest(plan: Plan, index: Index, result: SliceResult) -> SliceResult:
    """With the fields that version 3 lacks, such as the digest of the problem."""
    if result.state is None:
        return result
    fresh = as_arrays(adaptive.init(plan.problem(index), jax.random.key(0))[1])
    state = fresh | result.state
    if plan.scan.maps is not None and plan.scan.trajectory is None:
        return result._replace(state=state)
    # The maps or the NUFFT are made anew, so z is too, and the run has to converge again.
    for name in [name for name in fresh if name.startswith("checked.")]:
        source = name.replace("checked.inner", "checked.prox_state.duals")
        state[name] = state[source.replace("checked", "iterate")]
    state["seen"] = fresh["seen"]
    state["restarts.is_due"] = np.asarray(True)
    state["termination.distance"] = np.asarray(np.inf, np.float32)
    return result._replace(state=state)


def _as_first_guess(plan: Plan, index: Index, stored: Results) -> SliceResult | None:
    """Frames that are now solved together may have been solved apart."""
    parts = [index] if index in stored else plan.samples.images(index)
    found = [stored[part] for part in parts if part in stored]
    if not found:
        return None
    problem = plan.problem(index, whole=True)
    shape = problem.shape[1:] if plan.maps.sets > 1 else problem.shape
    if parts == [index]:
        x = _stored_x(plan, found[0], problem.shape)
    else:
        frames = [_stored_x(plan, stored.get(part), shape[1:]) for part in parts]
        x = _padded(np.stack(frames), problem.shape)
    if not (np.isfinite(x).all() and x.any()):
        return None
    # The scale of the data and the phase of the maps may both have changed.
    factor, residual = _best_fit(problem.blocks[0], x)
    state = {"iterate.x": x * complex(factor)}
    zero_filled = adaptive.init(problem, jax.random.key(0))[1].iterate.x
    limit = _OVER_ZERO_FILLED * float(_best_fit(problem.blocks[0], zero_filled)[1])
    if not residual <= max(limit, _USUAL_RESIDUAL):
        return SliceResult(0, math.inf, state=state)
    latest = max(found, key=lambda result: result.epochs)
    image = latest.image if getattr(latest.image, "shape", None) == plan.image_shape else None
    return latest._replace(distance=math.inf, reason="out of epochs", image=image, state=state)


def _stored_x(plan: Plan, result: SliceResult | None, shape: tuple[int, ...]) -> np.ndarray:
    if result is not None and result.state is not None:
        return _padded(result.state["iterate.x"], shape)
    if result is not None and result.image is not None and result.image.ndim <= len(shape):
        return _padded(plan.unknowns(result.image), shape)
    return np.zeros(shape, np.complex64)


def _padded(x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """x on a wider grid, or with a second set of maps. It is zero if x does not fit."""
    padded = np.zeros(shape, np.complex64)
    if x.ndim == len(shape) + 1 and len(x) == 2:
        x = x[0]
    target = padded[0] if x.ndim == len(shape) - 1 else padded
    if x.ndim == target.ndim and all(np.less_equal(x.shape, target.shape)):
        target[central_box(target.shape, x.shape)] = x
    return padded


@jax.jit
def _best_fit(coils: Blocks, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The complex c for which c x fits the data best, and the relative residual that it leaves."""

    def of_coil(i: jax.Array) -> tuple[jax.Array, ...]:
        A, f = coils[i]
        Ax, b = A(x), f.data  # type: ignore[attr-defined]
        return jnp.sum(Ax.conj() * b), jnp.sum(jnp.abs(Ax) ** 2), jnp.sum(jnp.abs(b) ** 2)

    product, of_x, of_data = map(jnp.sum, jax.lax.map(of_coil, jnp.arange(coils.count)))
    factor = jnp.nan_to_num(product / of_x)
    explained = jnp.abs(factor) ** 2 * of_x / of_data
    return factor, jnp.sqrt(jnp.maximum(1 - explained, 0))
