"""Runs the checks, and prints them as a Markdown table."""

import platform
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import spdhg_jax as sj
from spdhg_jax._core.cores import usable_cores
from spdhg_jax._core.devices import usable_devices
from spdhg_jax._core.text import printable
from spdhg_jax.cli.check.comparison import Check, cpu
from spdhg_jax.cli.check.parts import part_checks
from spdhg_jax.cli.check.solutions import solution_checks
from spdhg_jax.recon.run import device_name

_TIMED_SHAPE, _TIMED_COILS = (224, 192), 8


def all_checks() -> list[Check]:
    return [*solution_checks(), *part_checks()]


def run_check(is_full: bool) -> bool:
    cpu()  # refuses before any work if there is none to compare with
    versions = f"spdhg_jax {sj.__version__}, JAX {jax.__version__}"
    system = f"Python {platform.python_version()}, {platform.system()}"
    print(f"{versions}, {system}, on {device_name(len(usable_devices()))}\n")
    print("| Check | Against | Error | Limit | |\n|---|---|---|---|---|", flush=True)
    checks, failures = [check for check in all_checks() if is_full or check.is_short], 0
    for check, (passed, found) in _outcomes(checks):
        failures += not passed
        cells = check.name, check.reference, found, f"{check.limit:.0e}"
        print(f"| {' | '.join(cells)} | {'ok' if passed else 'FAILED'} |", flush=True)
    print(f"\n{len(checks) - failures} of {len(checks)} checks passed.", flush=True)
    # After `spdhg recon` has set up this process for a short run, the times would mislead.
    if not failures and not is_full:
        print(_speed())
    return not failures


def _outcomes(checks: list[Check]) -> Iterator[tuple[Check, tuple[bool, str]]]:
    """Most of a check's time is the compiler's, so those that may run side by side do."""
    together = [check for check in checks if not check.runs_alone]
    with ThreadPoolExecutor(usable_cores()) as pool:
        yield from zip(together, pool.map(_outcome, together), strict=True)
    yield from ((check, _outcome(check)) for check in checks if check.runs_alone)


def _outcome(check: Check) -> tuple[bool, str]:
    """Whether it passed; and its error, or else the exception that it raised."""
    try:
        with jax.enable_x64(False):
            error = check.error()
    except Exception as fault:
        first_line = str(fault).partition("\n")[0].replace("|", "\\|")
        return False, printable(f"{type(fault).__name__}: {first_line}", limit=200)
    return error <= check.limit, f"{error:.0e}"


def _speed() -> str:
    key, maps = jax.random.key(0), sj.mri.birdcage_maps(_TIMED_COILS, _TIMED_SHAPE)
    mask = sj.mri.line_mask(_TIMED_SHAPE)
    kspace = sj.mri.simulate(key, sj.mri.brain(_TIMED_SHAPE), maps, mask)
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        np.asarray(sj.solve(sj.mri.sense(kspace, maps, sj.TotalVariation(0.01)), key).x)
        seconds.append(time.perf_counter() - began)
    return (
        f"A brain slice with {_TIMED_COILS} coils and total variation takes {seconds[0]:.1f} s at "
        f"first, and {1e3 * seconds[1]:.0f} ms again."
    )
