"""Checkpoints of versions 1 to 3. They hold images, iterates and epochs, but no λ and no maps.

So the plan is made anew, and the run continues to the minimiser of today's model. A file of
version 3 whose digest matches that plan keeps its whole state. Any other may be of another model,
or even of another scan: its x is only a first guess, and a copy of the file is kept.
"""

import dataclasses
import hashlib
import math
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spdhg_jax import Blocks, adaptive
from spdhg_jax._core.scan import Scan, central_box, release_pages
from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.atomic import atomic_write
from spdhg_jax.recon.monitor import Results, SliceResult
from spdhg_jax.recon.plan import Plan
from spdhg_jax.recon.slices.samples import Index
from spdhg_jax.recon.stack import as_arrays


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
    original = path.with_name(f"{path.name}.version-{version}-{fingerprint.encode().hex()[:8]}")
    with atomic_write(original) as file:
        file.write(path.read_bytes())
    warning = (
        f"{printable(path)} is from an earlier release and may be of another model, so its image "
        f"is the first guess for this one; the file as it was is now {printable(original)}"
    )
    return dataclasses.replace(plan, warnings=(*plan.warnings, warning)), results


def scan_digest(digest: Any, scan: Scan) -> str:
    """Feeds the scan's arrays to a hash. Versions 3 and 4 both store the result."""
    arrays = [scan.kspace, scan.mask, scan.maps, scan.calibration, scan.noise, scan.trajectory]
    if scan.basis is not None:
        arrays.append(scan.basis)
    for array in arrays:
        digest.update(repr(None if array is None else (array.shape, array.dtype.str)).encode())
        if array is not None:
            for plane in np.ndindex(array.shape[:-2]):
                digest.update(np.ascontiguousarray(array[plane]).tobytes())
                release_pages(array)
    return digest.hexdigest()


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
    return scan_digest(hashlib.sha256(repr(choices).encode()), plan.scan)


def _with_digest(plan: Plan, index: Index, result: SliceResult) -> SliceResult:
    """The maps are estimated anew, so the run restarts and has to converge again."""
    if result.state is None:
        return result
    fresh = as_arrays(adaptive.init(plan.problem(index), jax.random.key(0))[1])
    state = result.state | {name: a for name, a in fresh.items() if name.startswith("owner.")}
    for name in ("x", "y.0", "z", "epoch"):
        state[f"checked.{name}"] = state[f"iterate.{name}"]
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
    x = x * complex(_best_factor(problem.blocks[0], x))
    latest = max(found, key=lambda result: result.epochs)
    image = latest.image if getattr(latest.image, "shape", None) == plan.image_shape else None
    return latest._replace(distance=math.inf, image=image, state={"iterate.x": x})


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
def _best_factor(coils: Blocks, x: jax.Array) -> jax.Array:
    """The complex c for which c x fits the data best."""

    def of_coil(i: jax.Array) -> tuple[jax.Array, jax.Array]:
        A, f = coils[i]
        Ax = A(x)
        return jnp.sum(Ax.conj() * f.data), jnp.sum(jnp.abs(Ax) ** 2)  # type: ignore[attr-defined]

    products, sizes = jax.lax.map(of_coil, jnp.arange(coils.count))
    return jnp.nan_to_num(products.sum() / sizes.sum())
