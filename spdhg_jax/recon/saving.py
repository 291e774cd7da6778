"""What `--checkpoint` keeps of a run, and when it writes it."""

import hashlib
import math
import time
from pathlib import Path

import numpy as np

from spdhg_jax.recon.checkpoint import read_checkpoint, write_checkpoint
from spdhg_jax.recon.monitor import SliceResult
from spdhg_jax.recon.preparation import Index, Preparation

_SAVE_SECONDS = 2.0


class Saver:
    def __init__(self, path: Path, preparation: Preparation) -> None:
        self._path, self._preparation = path, preparation
        self._fingerprint = _fingerprint(preparation)
        self._next_save = 0.0
        stored = read_checkpoint(path, self._fingerprint) if path.exists() else {}
        self.latest = {index: SliceResult(**fields) for index, fields in stored.items()}

    def update(self, index: Index, result: SliceResult) -> None:
        known = self.latest.get(index)
        if result.image is None and known is not None:
            result = result._replace(image=known.image, distance=math.inf)
        # The states of a whole stack would be several times its k-space.
        is_stack, tol = len(self._preparation.slices) > 1, self._preparation.settings.tol
        kept = {} if is_stack and result.distance <= tol else result.state or {}
        state = {name: np.array(array) for name, array in kept.items()}
        self.latest[index] = result._replace(state=state or None)
        if time.monotonic() >= self._next_save:
            self.save()

    def save(self) -> None:
        if self.latest:
            began = time.monotonic()
            slices = {index: result._asdict() for index, result in self.latest.items()}
            write_checkpoint(self._path, self._fingerprint, slices)
            # Saving takes at most a tenth of the run.
            self._next_save = began + max(_SAVE_SECONDS, 10 * (time.monotonic() - began))


def _fingerprint(preparation: Preparation) -> str:
    """A digest of everything that decides the iterates. When to stop is not part of it."""
    scan, settings = preparation.scan, preparation.settings
    choices = [settings.reg, preparation.lams, settings.scale, settings.seed, preparation.sets]
    digest = hashlib.sha256(repr([*choices, settings.virtual_coils, scan.image_shape]).encode())
    for array in (scan.kspace, scan.mask, scan.maps, scan.calibration, scan.noise, scan.trajectory):
        digest.update(repr(None if array is None else (array.shape, array.dtype.str)).encode())
        if array is not None:
            for plane in np.ndindex(array.shape[:-2]):
                digest.update(np.ascontiguousarray(array[plane]).tobytes())
    return digest.hexdigest()
