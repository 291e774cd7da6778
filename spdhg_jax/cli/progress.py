"""Showing how a reconstruction is going."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from spdhg_jax._core.progress_bar import LAYOUT, share_done
from spdhg_jax.cli.job import Outputs
from spdhg_jax.io.paths import suffix_of
from spdhg_jax.recon.monitor import Monitor, Update
from spdhg_jax.recon.settings import ReconSettings
from spdhg_jax.recon.slices.samples import Index


class ProgressBar:
    """One bar for `total` scans, which any thread may move."""

    def __init__(self, total: int) -> None:
        self._lock = threading.Lock()
        self._bar: Any = None
        if sys.stderr.isatty():
            from tqdm import tqdm  # only here, so that other runs do not wait for it

            self._bar = tqdm(total=total, bar_format=LAYOUT, leave=False)

    def advance(self, scans: float, text: str | None = None) -> None:
        if self._bar is not None:
            with self._lock:
                self._bar.n = min(self._bar.n + scans, self._bar.total)
                self._bar.set_postfix_str(text or self._bar.postfix or "")

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Lines that are printed meanwhile stay together, and above the bar."""
        with self._lock:
            if self._bar is not None:
                self._bar.clear()
            yield
            if self._bar is not None:
                self._bar.refresh()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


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
