"""`spdhg recon`, from the scan that has been read to the summary."""

import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import closing
from typing import TypeVar

from spdhg_jax._core.threads import POLL_SECONDS, in_background
from spdhg_jax.cli.job import Job
from spdhg_jax.cli.messages import INTERRUPTED, complain, say, warn
from spdhg_jax.cli.outcome import Outcome, write_record
from spdhg_jax.cli.process import on_interrupt
from spdhg_jax.cli.progress import Follower, ProgressBar
from spdhg_jax.io import Scan
from spdhg_jax.recon import run as recon
from spdhg_jax.recon.settings import ReconSettings

Result = TypeVar("Result")

_PATIENCE = 5  # looks, for a calibration to end by itself once it is to stop


def run_recon(job: Job, scan: Scan, settings: ReconSettings) -> int:
    """Returns the exit status."""
    for warning in scan.warnings:
        warn(warning)
    with closing(ProgressBar(1)) as bar:
        follower = Follower(job.outputs, bar.advance)
        outcome = _attended(lambda: carry_out(job, scan, settings, follower), follower, bar)
    say(outcome.summary(), sys.stdout)
    for warning in outcome.warnings[len(scan.warnings) :]:
        warn(warning)
    return INTERRUPTED if outcome.reason == "interrupted" else 0


def carry_out(job: Job, scan: Scan, settings: ReconSettings, follower: Follower) -> Outcome:
    """Solves, and writes the outputs. It prints nothing."""
    began, outputs = time.perf_counter(), job.outputs
    files = outputs.image, outputs.maps, outputs.phase, outputs.checkpoint
    result = recon.run(scan, settings, follower.monitor, *files)
    outcome = Outcome(job, scan, result, time.perf_counter() - began)
    if outputs.report is None or not result._is_written:
        return outcome
    if not follower.recorders:
        write_record(outputs.report, outcome)
    else:
        from spdhg_jax.cli.report.page import write_page

        write_page(outputs.report, outcome, follower.recorders[outcome.settings].diagnostics())
    return outcome


def _attended(work: Callable[[], Result], follower: Follower, bar: ProgressBar) -> Result:
    """The result of the work, which another thread does while this one keeps the bar's clock.

    Python hears Ctrl-C only on its main thread, and not while that waits for XLA.
    """
    stop, looks = follower.monitor.stop, 0
    with on_interrupt(stop.set):
        future = in_background(work)
        while not future.done():
            wait([future], POLL_SECONDS)
            bar.advance(0)
            looks += stop.is_set()
            if looks > _PATIENCE and not follower.has_begun:
                # There is nothing to write yet, and no way to end a program of XLA but this.
                bar.close()
                complain("interrupted")
                sys.stderr.flush()
                os._exit(INTERRUPTED)
    return future.result()
