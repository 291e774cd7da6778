"""The JSON report of `spdhg recon`."""

import json
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

from spdhg_jax import __version__
from spdhg_jax.io import Scan
from spdhg_jax.io.atomic import atomic_write
from spdhg_jax.recon.run import Reconstruction
from spdhg_jax.recon.settings import Settings

VERSION = 1
_FIGURES = ("distance", "primal_residual", "dual_residual", "gap")
_FLAGS = {"trajectory": "traj", "trajectory_units": "traj-units", "max_epochs": "epochs"}


def write_report(
    path: Path,
    reading: dict[str, Any],
    settings: Settings,
    scan: Scan,
    result: Reconstruction,
    reason: str,
    seconds: float,
) -> None:
    # With every default spelled out, the run can be repeated under a release with other defaults.
    options = reading | vars(settings) | {"lam": result.lam, "scale": result.scale}
    report = {
        "version": VERSION,
        "converged": result.converged,
        "reason": reason,
        "epochs": result.epochs,
        **{name: _number(getattr(result, name)) for name in _FIGURES},
        "fell_back": result.fell_back,
        "seconds": round(seconds, 3),
        "device": result.device,
        **options,
        "flags": [
            _flag(*item) for item in options.items() if item[0] != "input" and item[1] is not None
        ],
        "notes": scan.notes,
        "warnings": result.warnings,
        "software": {"spdhg_jax": __version__, "jax": jax.__version__, "numpy": np.__version__},
    }
    with atomic_write(path) as file:
        file.write(f"{json.dumps(report, indent=2)}\n".encode("ascii"))


def _flag(name: str, value: Any) -> str:
    text = ",".join(map(str, value)) if isinstance(value, tuple) else value
    return f"--{_FLAGS.get(name, name.replace('_', '-'))}={text}"


def _number(value: float) -> float | None:
    """JSON has no infinity and no NaN."""
    return value if math.isfinite(value) else None
