"""The JSON report of `spdhg recon`."""

import json
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

from spdhg_jax import __version__
from spdhg_jax.io import Scan
from spdhg_jax.io.paths import atomic_write
from spdhg_jax.recon.run import Reconstruction
from spdhg_jax.recon.settings import Settings

VERSION = 1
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
        "distance": result.distance if math.isfinite(result.distance) else None,
        "seconds": round(seconds, 3),
        "device": result.device,
        **options,
        "flags": [
            _flag(*item) for item in options.items() if item[0] != "input" and item[1] is not None
        ],
        "notes": scan.notes,
        "warnings": scan.warnings,
        "software": {"spdhg_jax": __version__, "jax": jax.__version__, "numpy": np.__version__},
    }
    with atomic_write(path) as temporary:
        temporary.write_text(json.dumps(report, indent=2) + "\n", encoding="ascii")


def _flag(name: str, value: Any) -> str:
    text = ",".join(map(str, value)) if isinstance(value, tuple) else value
    return f"--{_FLAGS.get(name, name.replace('_', '-'))}={text}"
