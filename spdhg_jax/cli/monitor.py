"""The progress bar and the checkpoint of `spdhg recon`."""

import hashlib
import math
import sys
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from spdhg_jax.io.checkpoint import read_checkpoint, write_checkpoint
from spdhg_jax.mri.monitor import Monitor, SliceResult
from spdhg_jax.mri.preparation import Index, Preparation
from spdhg_jax.mri.schedule import Schedule

_SAVE_SECONDS = 2.0


class CommandMonitor(Monitor):
    def __init__(self, checkpoint: Path | None) -> None:
        super().__init__()
        self.checkpoint = checkpoint
        self.resumed_at = 0
        self._lock = threading.Lock()
        self._latest: dict[Index, SliceResult] = {}
        self._shares: dict[Index, float] = {}
        self._next_save = 0.0
        self._bar: Any = None

    def begin(self, preparation: Preparation, schedule: Schedule) -> Mapping[Index, SliceResult]:
        self._settings, self._count = preparation.settings, len(preparation.slices)
        if self.checkpoint is not None:
            self._fingerprint = fingerprint(preparation)
            if self.checkpoint.exists():
                stored = read_checkpoint(self.checkpoint, self._fingerprint)
                self._latest = {index: SliceResult(**fields) for index, fields in stored.items()}
                self.resumed_at = max((r.epochs for r in self._latest.values()), default=0)
        if sys.stderr.isatty():
            from tqdm import tqdm

            layout = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            self._bar = tqdm(total=self._count, bar_format=layout, leave=False)
        return dict(self._latest)

    def update(self, index: Index, result: SliceResult) -> None:
        with self._lock:
            if self._bar is not None:
                self._show(index, result)
            if self.checkpoint is not None:
                self._keep(index, result)
                if time.monotonic() >= self._next_save:
                    self.save()

    def save(self) -> None:
        if self.checkpoint is not None and self._latest:
            began = time.monotonic()
            slices = {index: result._asdict() for index, result in self._latest.items()}
            write_checkpoint(self.checkpoint, self._fingerprint, slices)
            # Saving takes at most a tenth of the run.
            self._next_save = began + max(_SAVE_SECONDS, 10 * (time.monotonic() - began))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _keep(self, index: Index, result: SliceResult) -> None:
        known = self._latest.get(index)
        if result.image is None and known is not None:
            result = result._replace(image=known.image, distance=math.inf)
        # The states of a whole stack would be several times its k-space.
        is_done = self._count > 1 and result.distance <= self._settings.tol
        state = {} if is_done else {n: np.array(a) for n, a in (result.state or {}).items()}
        self._latest[index] = result._replace(state=state or None)

    def _show(self, index: Index, result: SliceResult) -> None:
        tol, share = self._settings.tol, result.epochs / self._settings.max_epochs
        if 0 < tol < 1 and 0 < result.distance < 1:
            share = max(share, math.log(result.distance) / math.log(tol))
        self._shares[index] = max(self._shares.get(index, 0), min(share, 1))
        self._bar.n = sum(self._shares.values())
        self._bar.set_postfix_str(f"epoch {result.epochs}, distance {result.distance:.1e}")


def fingerprint(preparation: Preparation) -> str:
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
