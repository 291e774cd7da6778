"""`spdhg recon`, from the scan that has been read to the summary."""

import sys
import time
from contextlib import closing

from spdhg_jax.cli.messages import say, warn
from spdhg_jax.cli.recon.job import Job
from spdhg_jax.cli.recon.monitor import CommandMonitor
from spdhg_jax.cli.recon.outcome import Outcome
from spdhg_jax.cli.recon.progress import ProgressBar
from spdhg_jax.cli.recon.waiting import attended
from spdhg_jax.cli.report.record import write_record
from spdhg_jax.io import Scan
from spdhg_jax.recon import run as recon
from spdhg_jax.recon.settings import ReconSettings


def run_recon(job: Job, scan: Scan, settings: ReconSettings) -> None:
    for warning in scan.warnings:
        warn(warning)
    with closing(ProgressBar(1)) as bar:
        monitor = CommandMonitor(job.outputs, bar.advance)
        outcome = attended(lambda: carry_out(job, scan, settings, monitor), monitor, bar)
    say(outcome.summary(), sys.stdout)
    for warning in outcome.warnings[len(scan.warnings) :]:
        warn(warning)


def carry_out(job: Job, scan: Scan, settings: ReconSettings, monitor: CommandMonitor) -> Outcome:
    """Solves, and writes every output. It prints nothing."""
    began, outputs = time.perf_counter(), job.outputs
    result = recon.run(scan, settings, outputs.image, outputs.maps, monitor, outputs.phase)
    monitor.save()
    seconds = time.perf_counter() - began
    outcome = Outcome(job, scan, monitor.settings, result, seconds, monitor.resumed_at)
    if outputs.report is None:
        return outcome
    if monitor.witness is None:
        write_record(outputs.report, outcome)
    else:
        from spdhg_jax.cli.report.page import write_page

        write_page(outputs.report, outcome, monitor.witness.evidence())
    return outcome
