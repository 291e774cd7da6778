"""Passes the progress of the solving threads on to the bar and the page."""

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

from spdhg_jax._core.progress_bar import share_done
from spdhg_jax.cli.recon.job import Outputs
from spdhg_jax.io.paths import suffix_of
from spdhg_jax.recon.monitor import Monitor, Update
from spdhg_jax.recon.settings import ReconSettings
from spdhg_jax.recon.slices.samples import Index

if TYPE_CHECKING:
    from spdhg_jax.cli.report.diagnostics import Recorder


class Follower:
    """Follows the reconstruction of one scan.

    Attributes:
        monitor: To pass to the reconstruction.
        share: How much of the scan is done.
        has_begun: Whether there is anything to write yet.
        recorders: If a page is wanted, one for each model that is solved.
    """

    def __init__(self, outputs: Outputs, advance: Callable[[float, str], None]) -> None:
        """`advance` is told how much more of the scan is done, and how it stands in words."""
        self._wants_page = outputs.report is not None and suffix_of(outputs.report) == ".html"
        self.monitor = Monitor(
            self.update,
            # So that the page's curve has every estimate of the distance.
            longest_chunk=1 if self._wants_page else Monitor.longest_chunk,
            wants_residuals=outputs.report is not None or outputs.checkpoint is not None,
        )
        self.share, self.has_begun = 0.0, False
        self.recorders: dict[ReconSettings, Recorder] = {}
        self._advance, self._lock = advance, threading.Lock()
        self._shares: dict[Index, float] = {}

    def update(self, update: Update) -> None:
        plan, index, result = update.plan, update.slice_index, update.result
        if plan is None or result is None:
            return self._advance(0, update.stage)
        settings = plan.settings
        with self._lock:
            self.has_begun = True
            if self._wants_page:
                from spdhg_jax.cli.report.diagnostics import Recorder

                if settings not in self.recorders:
                    self.recorders[settings] = Recorder(plan)
                self.recorders[settings].update(index, result)
            before = self._shares.get(index, 0)
            share = share_done(result.epochs, result.distance, settings.goal, settings.max_epochs)
            self._shares[index] = max(before, share)
            gained = (self._shares[index] - before) / len(plan.slices)
            self.share += gained
            self._advance(gained, f"{update.stage} {result.epochs}, distance {result.distance:.1e}")
