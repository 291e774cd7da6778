"""Python hears Ctrl-C only on its main thread, and not while that waits for XLA."""

import os
import sys
from collections.abc import Callable
from concurrent.futures import wait
from typing import TypeVar

from spdhg_jax._core.threads import in_background
from spdhg_jax.cli.messages import INTERRUPTED, complain
from spdhg_jax.cli.recon.monitor import CommandMonitor
from spdhg_jax.cli.recon.progress import ProgressBar

Result = TypeVar("Result")

_BETWEEN_LOOKS = 0.2  # seconds
_PATIENCE = 5  # looks, for a calibration to end by itself once it is to stop


def attended(work: Callable[[], Result], monitor: CommandMonitor, bar: ProgressBar) -> Result:
    """The result of the work, which another thread does while this one keeps the bar's clock."""
    future, looks = in_background(work), 0
    while wait([future], _BETWEEN_LOOKS).not_done:
        bar.advance(0)
        looks += monitor.stop.is_set() and not monitor.has_epochs
        if looks > _PATIENCE:
            # There is nothing to write yet, and no way to end a program of XLA but this.
            bar.close()
            complain("interrupted")
            sys.stderr.flush()
            os._exit(INTERRUPTED)
    return future.result()
