"""What `--checkpoint` keeps of a run, and when it writes it."""

import math
import time
from pathlib import Path

import numpy as np

from spdhg_jax.recon.checkpoint.file import VERSION, read_checkpoint, write_checkpoint
from spdhg_jax.recon.checkpoint.fingerprint import fingerprint
from spdhg_jax.recon.monitor import SliceResult
from spdhg_jax.recon.plan import Plan
from spdhg_jax.recon.slices.samples import Index

_SAVE_SECONDS = 2.0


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
