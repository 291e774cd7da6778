"""Passes the progress of the solving threads on to the progress bar and the checkpoint."""

import sys
import threading
from collections.abc import Mapping
from pathlib import Path

from spdhg_jax.cli.progress import ProgressBar
from spdhg_jax.recon.checkpoint.saving import Saver
from spdhg_jax.recon.monitor import Monitor, SliceResult
from spdhg_jax.recon.slices.plan import Plan
from spdhg_jax.recon.slices.samples import Index


class CommandMonitor(Monitor):
    def __init__(self, checkpoint: Path | None) -> None:
        super().__init__()
        self.resumed_at = 0
        self._checkpoint = checkpoint
        self._lock = threading.Lock()
        self._saver: Saver | None = None
        self._bar: ProgressBar | None = None

    def begin(self, plan: Plan) -> Mapping[Index, SliceResult]:
        if self._checkpoint is not None:
            self._saver = Saver(self._checkpoint, plan)
        if sys.stderr.isatty():
            self._bar = ProgressBar(plan)
        earlier = dict(self._saver.latest) if self._saver else {}
        self.resumed_at = max((result.epochs for result in earlier.values()), default=0)
        return earlier

    def update(self, index: Index, result: SliceResult) -> None:
        with self._lock:
            for follower in (self._bar, self._saver):
                if follower is not None:
                    follower.update(index, result)

    def save(self) -> None:
        if self._saver is not None:
            self._saver.save()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
