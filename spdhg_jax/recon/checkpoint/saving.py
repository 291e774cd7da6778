"""What `--checkpoint` keeps of a run, when it writes it, and how it knows the run again."""

import hashlib
import math
import time
from pathlib import Path

import numpy as np

from spdhg_jax._core.scan import release_pages
from spdhg_jax.recon.checkpoint.file import VERSION, read_checkpoint, write_checkpoint
from spdhg_jax.recon.monitor import SliceResult
from spdhg_jax.recon.plan import Plan
from spdhg_jax.recon.slices.samples import Index

_SAVE_SECONDS = 2.0
_SINCE_VERSION_2 = ("noise_level", "whiten", "despike", "phase_weight")
# Off, these name the model of version 2. Delays and a wider image show in the trajectory.
_SINCE_VERSION_3 = ("density_cap", "normalise_basis", "refine_maps")


class Saver:
    def __init__(self, path: Path, plan: Plan) -> None:
        self._path, self._plan = path, plan
        self._fingerprint = fingerprint(plan)
        self._next_save = 0.0
        stored = read_checkpoint(path, self._fingerprint) if path.exists() else {}
        self.latest = {index: SliceResult(**fields) for index, fields in stored.items()}

    def update(self, index: Index, result: SliceResult) -> None:
        known = self.latest.get(index)
        if result.image is None and known is not None:
            result = result._replace(image=known.image, distance=math.inf)
        # The states of a whole stack would be several times its k-space.
        is_stack, tol = len(self._plan.slices) > 1, self._plan.settings.goal
        is_done = result.image is not None and result.distance <= tol
        kept = {} if is_stack and is_done else result.state or {}
        state = {name: np.array(array) for name, array in kept.items()}
        self.latest[index] = result._replace(state=state or None)
        if time.monotonic() >= self._next_save:
            self.save()

    def save(self) -> None:
        if self.latest:
            began = time.monotonic()
            slices = {index: result._asdict() for index, result in self.latest.items()}
            first = self._plan.settings.first_version or VERSION
            write_checkpoint(self._path, self._fingerprint, first, slices)
            # Saving takes at most a tenth of the run.
            self._next_save = began + max(_SAVE_SECONDS, 10 * (time.monotonic() - began))


def fingerprint(plan: Plan) -> str:
    """A digest of everything that decides the iterates. When to stop is not part of it."""
    scan, settings = plan.scan, plan.settings
    choices: list = [settings.reg, plan.lams, settings.scale, settings.seed, plan.maps.sets]
    choices += [settings.virtual_coils, scan.image_shape]
    # These count only where they are set, so that the first release's digests stand.
    later = {name: getattr(settings, name) for name in _SINCE_VERSION_2}
    later |= {name: getattr(settings, name) or None for name in _SINCE_VERSION_3}
    choices += [(name, float(value)) for name, value in later.items() if value is not None]
    digest = hashlib.sha256(repr(choices).encode())
    arrays = [scan.kspace, scan.mask, scan.maps, scan.calibration, scan.noise, scan.trajectory]
    for array in arrays + [scan.basis] * (scan.basis is not None):
        digest.update(repr(None if array is None else (array.shape, array.dtype.str)).encode())
        if array is not None:
            for plane in np.ndindex(array.shape[:-2]):
                digest.update(np.ascontiguousarray(array[plane]).tobytes())
                release_pages(array)
    return digest.hexdigest()
