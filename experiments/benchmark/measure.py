"""Interleaved timings, and peak memory."""

import contextlib
import re
import statistics
import subprocess
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

Times = dict[str, list[float]]


def interleaved(runs: Mapping[str, Callable[[], float]], repeats: int) -> Times:
    """Each run's seconds, taken in turn, so that a slow spell of the machine hits all alike."""
    rounds = [{name: run() for name, run in runs.items()} for _ in range(repeats)]
    return {name: [times[name] for times in rounds] for name in runs}


def timed(action: Callable[[], object]) -> Callable[[], float]:
    def run() -> float:
        began = time.perf_counter()
        action()
        return time.perf_counter() - began

    return run


def spread(values: list[float], unit: str = "×") -> str:
    """The median, and the range."""
    middle, low, high = (
        f"{v:.0f}" if v >= 100 else f"{v:.3g}"
        for v in (statistics.median(values), min(values), max(values))
    )
    return f"{middle}{unit} ({low}–{high})"


def ratios(times: Times, over: str, under: str) -> list[float]:
    return [a / b for a, b in zip(times[over], times[under], strict=True)]


def peak_megabytes(command: list[str], **options: Any) -> float:
    """The most memory that a command holds; NaN where /proc cannot tell.

    `getrusage` would count the memory of this process, from which the command is forked.
    """
    peak = float("nan")
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, **options) as process:
        while process.poll() is None:
            with contextlib.suppress(OSError):
                status = Path(f"/proc/{process.pid}/status").read_text()
                if found := re.search(r"VmHWM:\s+(\d+)", status):
                    peak = int(found[1]) * 1024 / 1e6
            time.sleep(0.005)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return peak
