"""`spdhg recon`, from the scan that has been read to the summary line."""

import math
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from spdhg_jax._core.text import counted, dimensions, printable
from spdhg_jax.cli.monitor import CommandMonitor
from spdhg_jax.cli.process import say, warn
from spdhg_jax.cli.report import write_report
from spdhg_jax.io import Scan
from spdhg_jax.recon import run as recon
from spdhg_jax.recon.settings import Settings

_FLOAT32_FLOOR = 1e-5  # about the least distance that rounding allows


class Outputs(NamedTuple):
    image: Path
    maps: Path | None
    report: Path | None
    checkpoint: Path | None


def run_recon(scan: Scan, reading: dict[str, Any], settings: Settings, outputs: Outputs) -> None:
    began, monitor = time.perf_counter(), CommandMonitor(outputs.checkpoint)
    for warning in scan.warnings:
        warn(warning)
    try:
        with _stop_on_interrupt(monitor.stop):
            result = recon.run(scan, settings, outputs.image, outputs.maps, monitor)
            monitor.save()
    finally:
        monitor.close()
    seconds = time.perf_counter() - began

    for warning in result.warnings[len(scan.warnings) :]:
        warn(warning)
    reason = "interrupted" if result.reason == "stopped" else result.reason
    if reason == "interrupted":
        again = "; run the same command to resume" if outputs.checkpoint else ""
        warn(f"interrupted, so the output is the image so far{again}")
    elif not result.converged:
        warn(_not_converged(result.distance, settings.tol))
    if outputs.report is not None:
        write_report(outputs.report, reading, settings, scan, result, reason, seconds)

    size = dimensions(n for n in result.image.shape if n > 1)
    lams = ",".join(f"{lam:g}" for lam in result.lam)
    resumed = f" (resumed at {monitor.resumed_at})" if monitor.resumed_at else ""
    coils = counted(scan.coils, "coil")
    if settings.virtual_coils is not None:
        coils += f" as {settings.virtual_coils}"
    summary = (
        f"{printable(outputs.image)}: {size} from {coils}, {settings.reg} at "
        f"{lams}, {reason} at epoch {result.epochs}{resumed}, {seconds:.1f} s on {result.device}"
    )
    stalled = ["fell back to the proven setting"] if result.fell_back else []
    say("; ".join([summary, *stalled, *scan.guesses]), sys.stdout)


def _not_converged(distance: float, tol: float) -> str:
    if math.isfinite(distance):
        cause = f"the estimated distance is {distance:.1e}, above --tol {tol:g}"
        remedy = "raise --epochs or --tol"
    else:
        cause, remedy = "the run ended with no estimate of the distance", "raise --epochs"
    if tol < _FLOAT32_FLOOR:
        remedy = f"single precision cannot reach a --tol below about {_FLOAT32_FLOOR:g}"
    return f"not converged: {cause}; {remedy}"


@contextmanager
def _stop_on_interrupt(stop: threading.Event) -> Iterator[None]:
    """The first Ctrl-C or SIGTERM ends the run after its chunk of epochs. A second ends it now."""

    def handle(number: int, _: object) -> None:
        stop.set()
        signal.signal(number, signal.SIG_DFL)

    is_main = threading.current_thread() is threading.main_thread()
    previous = {n: signal.signal(n, handle) for n in (signal.SIGINT, signal.SIGTERM) if is_main}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
