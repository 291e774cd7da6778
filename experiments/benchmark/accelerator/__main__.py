"""Test and time the package on the device that JAX finds, within eight minutes.

It writes accelerator.md and accelerator.json after every result, and accelerator.png after every
case. The checks and each case run in a process of their own, so a crash or a hang costs only that.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from experiments.benchmark.accelerator import report
from experiments.benchmark.accelerator.sizes import LONG_CASES, REAL_SCANS, SHAPES, SIZES

_CHECKS_SHARE = 0.45  # of the time, at most
_OVERRUN = 2  # times its share of the time, after which a case is ended
_LAST_WRITE = 10  # seconds


def main() -> int:
    arguments = _arguments()
    end = time.time() + 60 * arguments.minutes - _LAST_WRITE
    names = [name for name in SHAPES if re.search(arguments.only, name)]
    results: dict[str, Any] = {"version": 1, "checks": [], "cases": {name: {} for name in names}}

    def save() -> None:
        report.write(results, arguments.out)

    save()
    if re.search(arguments.only, "checks"):
        share = _CHECKS_SHARE if names else 1
        _run_checks(results, arguments.quick, share * (end - time.time()), save)
    for done, name in enumerate(names):
        left = end - time.time()
        weights = [2 if later in LONG_CASES else 1 for later in names[done:]]
        share = left * weights[0] / sum(weights)
        _run_case(results["cases"][name], name, arguments, share, min(_OVERRUN * share, left), save)
        report.draw(results["cases"], arguments.out)
    print(f"\n{report.speed_tables(results['cases'])}")
    return 1 if report.failures(results) else 0


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="the folder for the results")
    parser.add_argument("--quick", action="store_true", help="the short checks and small cases")
    parser.add_argument("--data", type=Path, help="the folder of real scans; simulated without it")
    parser.add_argument("--size", choices=SIZES, help="by default medium on a CPU, and else large")
    parser.add_argument("--only", default="", help='a pattern for "checks" and the cases\' names')
    parser.add_argument("--minutes", type=float, default=8, help="the time within which to end")
    arguments = parser.parse_args()
    if arguments.data and not any((arguments.data / name).is_dir() for name in REAL_SCANS):
        parser.error(f"{arguments.data} has none of the folders {', '.join(REAL_SCANS)}")
    if not any(re.search(arguments.only, name) for name in ["checks", *SHAPES]):
        parser.error(f"--only matches none of: checks; {'; '.join(SHAPES)}")
    arguments.size = arguments.size or ("small" if arguments.quick else None)
    return arguments


def _run_checks(results: dict, quick: bool, limit: float, save: Callable[[], None]) -> None:
    def take(line: str) -> None:
        print(line, flush=True)
        results["checks"].append(line)
        save()

    flags = [] if quick else ["--full"]
    results["checks_failure"] = _run(["spdhg_jax", "check", *flags], limit, take)
    save()


def _run_case(
    found: dict,
    name: str,
    arguments: argparse.Namespace,
    share: float,
    limit: float,
    save: Callable[[], None],
) -> None:
    def take(line: str) -> None:
        if line.startswith("{"):  # a library may print too
            new = json.loads(line)
            found.setdefault("peers", {}).update(new.pop("peers", {}))
            found.update(new)
            save()

    print(name, flush=True)
    data = arguments.data and str(arguments.data.resolve())
    task = {"name": name, "size": arguments.size, "data": data, "deadline": time.time() + share}
    # With a cache, the first run would not show the time to compile.
    cold = {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    found["failure"] = _run([f"{__package__}.measuring", json.dumps(task)], limit, take, cold)
    save()


def _run(
    module: list[str], limit: float, take: Callable[[str], None], settings: dict | None = None
) -> str | None:
    """Passes on each line that a Python module prints. Returns why it failed, if it did."""
    # Without this JAX reserves three quarters of a GPU, which CuPy needs too.
    shared = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "PYTHONIOENCODING": "utf-8"}
    began = time.monotonic()
    with (
        tempfile.TemporaryFile() as errors,
        subprocess.Popen(
            [sys.executable, "-m", *module],
            stdout=subprocess.PIPE,
            stderr=errors,
            encoding="utf-8",
            env=shared | os.environ | (settings or {}),
        ) as process,
    ):
        timer = threading.Timer(limit, process.kill)
        timer.start()
        try:
            for line in process.stdout or ():
                take(line.rstrip())
            status = process.wait()
        finally:
            timer.cancel()
            process.kill()
        errors.seek(0)
        complaint = errors.read().decode(errors="replace").strip()
    if complaint:
        print(complaint, file=sys.stderr, flush=True)
    if status == 0:
        return None
    if time.monotonic() - began >= limit:
        return f"out of time after {max(limit, 0):.0f} s"
    return f"exit status {status}. {complaint.rpartition(chr(10))[2]}".strip()


if __name__ == "__main__":
    sys.exit(main())
