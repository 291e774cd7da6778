"""Passes the progress of the solving threads on to the bar, the checkpoint and the page."""

import dataclasses
import threading
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from spdhg_jax.cli.recon.job import Outputs
from spdhg_jax.io.paths import suffix_of
from spdhg_jax.recon.checkpoint.file import first_version
from spdhg_jax.recon.checkpoint.saving import Saver
from spdhg_jax.recon.monitor import Monitor, SliceResult
from spdhg_jax.recon.plan import Plan
from spdhg_jax.recon.settings import ReconSettings
from spdhg_jax.recon.slices.samples import Index
from spdhg_jax.solvers.adaptive.progress_bar import share_done

if TYPE_CHECKING:
    from spdhg_jax.cli.report.diagnostics import Recorder


class CommandMonitor(Monitor):
    def __init__(self, outputs: Outputs, advance: Callable[[float, str], None]) -> None:
        """`advance` is told how much more of the scan is done, and how it stands in words."""
        super().__init__()
        self.resumed_at = 0
        self.share, self.has_begun = 0.0, False
        self.recorder: Recorder | None = None
        self._outputs, self._advance = outputs, advance
        self._wants_page = outputs.report is not None and suffix_of(outputs.report) == ".html"
        self.wants_residuals = outputs.report is not None or outputs.checkpoint is not None
        if self._wants_page:
            self.longest_chunk = 1  # so that the page's curve has every estimate of the distance
        self._lock = threading.Lock()
        self._saver: Saver | None = None
        self._shares: dict[Index, float] = {}

    def announce(self, stage: str) -> None:
        self._advance(0, stage)

    def continued(self, settings: ReconSettings) -> ReconSettings:
        path = self._outputs.checkpoint
        return dataclasses.replace(
            settings, first_version=None if path is None else first_version(path)
        )

    def begin(self, plan: Plan) -> Mapping[Index, SliceResult]:
        self.settings, self._slices = plan.settings, len(plan.slices)
        if self._outputs.checkpoint is not None:
            self._saver = Saver(self._outputs.checkpoint, plan)
        if self._wants_page:
            from spdhg_jax.cli.report.diagnostics import Recorder

            self.recorder = Recorder(plan)
        earlier = dict(self._saver.latest) if self._saver else {}
        self.resumed_at = max((result.epochs for result in earlier.values()), default=0)
        return earlier

    def update(self, index: Index, result: SliceResult) -> None:
        with self._lock:
            self.has_begun = True
            for follower in (self._saver, self.recorder):
                if follower is not None:
                    follower.update(index, result)
            before = self._shares.get(index, 0)
            share = share_done(*result[:2], self.settings.goal, self.settings.max_epochs)
            self._shares[index] = max(before, share)
            gained = (self._shares[index] - before) / self._slices
            self.share += gained
            self._advance(gained, f"epoch {result.epochs}, distance {result.distance:.1e}")

    def for_another_try(self) -> Monitor:
        self.save()
        self.announce("the image is in doubt; trying another model")
        outputs = self._outputs._replace(checkpoint=None)
        other = CommandMonitor(outputs, lambda _, words: self.announce(f"second try, {words}"))
        other.stop, other.wants_residuals = self.stop, self.wants_residuals
        return other

    def adopt(self, other: Monitor) -> None:
        assert isinstance(other, CommandMonitor)
        self.settings, self.recorder, self.resumed_at = other.settings, other.recorder, 0

    def save(self) -> None:
        if self._saver is not None:
            self._saver.save()
