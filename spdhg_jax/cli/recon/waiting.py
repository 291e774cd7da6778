"""Python hears Ctrl-C only on its main thread, and not while that waits for XLA."""

import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import wait
from typing import TypeVar

from spdhg_jax._core.threads import BETWEEN_LOOKS, in_background, unfinished
from spdhg_jax.cli.messages import INTERRUPTED, complain
from spdhg_jax.cli.process import on_interrupt
from spdhg_jax.cli.recon.monitor import CommandMonitor
from spdhg_jax.cli.recon.progress import ProgressBar

Result = TypeVar("Result")

_PATIENCE = 5  # looks, for a calibration to end by itself once it is to stop


def attended(work: Callable[[], Result], monitor: CommandMonitor, bar: ProgressBar) -> Result:
    """The result of the work, which another thread does while this one keeps the bar's clock."""
    interrupted, looks = threading.Event(), 0  # an error sets the monitor's `stop` too

    def interrupt() -> None:
        interrupted.set()
        monitor.stop.set()

    with on_interrupt(interrupt):
        future = in_background(work)
        # Work that was stopped may leave the calibration running.
        while not future.done() or (interrupted.is_set() and unfinished):
            wait(unfinished.copy() if future.done() else [future], BETWEEN_LOOKS)
            bar.advance(0)
            looks += interrupted.is_set()
            if looks > _PATIENCE and not monitor.has_begun:
                # There is nothing to write yet, and no way to end a program of XLA but this.
                bar.close()
                complain("interrupted")
                sys.stderr.flush()
                os._exit(INTERRUPTED)
    return future.result()
