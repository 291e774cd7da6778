"""The JSON report."""

import json
import math
from pathlib import Path

import jax
import numpy as np

from spdhg_jax import __version__
from spdhg_jax.cli.flags import as_typed
from spdhg_jax.cli.recon.outcome import Outcome
from spdhg_jax.io.atomic import atomic_write

VERSION = 1
SOFTWARE = {"spdhg_jax": __version__, "jax": jax.__version__, "numpy": np.__version__}
_FIGURES = ("distance", "primal_residual", "dual_residual", "gap", "misfit")


def write_record(path: Path, outcome: Outcome) -> None:
    result, options = outcome.result, outcome.options
    report = {
        "version": VERSION,
        "converged": result.converged,
        "reason": outcome.reason,
        "epochs": result.epochs,
        **{name: _number(getattr(result, name)) for name in _FIGURES},
        "fell_back": result.fell_back,
        "seconds": round(outcome.seconds, 3),
        "device": result.device,
        "input": outcome.job.source,
        **options,
        "flags": [as_typed(name, value) for name, value in options.items() if value is not None],
        "notes": outcome.scan.notes,
        "warnings": result.warnings,
        "software": SOFTWARE,
    }
    with atomic_write(path) as file:
        file.write(f"{json.dumps(report, indent=2)}\n".encode("ascii"))


def _number(value: float) -> float | None:
    """JSON has no infinity and no NaN."""
    return value if math.isfinite(value) else None
