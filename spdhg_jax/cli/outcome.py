"""How a run ended, in words and as the JSON report."""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from spdhg_jax import __version__
from spdhg_jax._core.text import counted, dimensions, printable
from spdhg_jax.cli.flags import INPUT_FILES, as_typed
from spdhg_jax.cli.job import Job
from spdhg_jax.io import Scan
from spdhg_jax.io.atomic import atomic_write
from spdhg_jax.io.paths import locate
from spdhg_jax.recon.misfit import Doubt
from spdhg_jax.recon.run import PREVIEW, Reconstruction
from spdhg_jax.recon.settings import ReconSettings

_FLOAT32_FLOOR = 1e-5  # about the least distance that rounding allows


class Outcome(NamedTuple):
    """The words for a `Reconstruction`, in the terminal and the reports."""

    job: Job
    scan: Scan
    result: Reconstruction
    seconds: float

    @property
    def settings(self) -> ReconSettings:
        return self.result._settings

    @property
    def reason(self) -> str:
        return "interrupted" if self.result.reason == "stopped" else self.result.reason

    @property
    def options(self) -> dict[str, Any]:
        """With every default spelled out, to repeat the run under a release with other defaults."""
        result, given = self.result, dict(vars(self.settings))
        chosen = {"lam": result.lam, "strength": None, "scale": result.scale, "tol": result.tol}
        reading = self.job.reading
        files = {name: without_folder(reading[name]) for name in INPUT_FILES if reading[name]}
        return reading | files | given | chosen

    @property
    def flags(self) -> list[str]:
        """They name every correction that was made, and `--plain` rules out any other."""
        options = self.options | {"plain": True}
        return [as_typed(name, value) for name, value in options.items() if value is not None]

    @property
    def choices(self) -> tuple[str, ...]:
        """What was decided for the user, each with its flag in parentheses at the end."""
        return (*self.scan.guesses, *self.result.choices)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the scan come first."""
        if self.reason == "interrupted":
            again = "; run the same command to resume" if self.job.outputs.checkpoint else ""
            fate = "the image so far" if self.result._is_written else "left as it was"
            return (*self.result.warnings, f"interrupted, so the output is {fate}{again}")
        if not self.result.converged and self.reason != PREVIEW:
            return (*self.result.warnings, _not_converged(self.result, self.settings.goal))
        return self.result.warnings

    @property
    def size(self) -> str:
        coils = counted(self.scan.coils, "coil")
        if self.settings.virtual_coils is not None:
            coils += f" as {self.settings.virtual_coils}"
        sides = dimensions(n for n in self.result.image.shape if n > 1)
        return f"{sides} from {coils}, acceleration {self.result.acceleration:.1f}"

    @property
    def lams(self) -> str:
        return ",".join(f"{lam:g}" for lam in self.result.lam)

    @property
    def ending(self) -> str:
        resumed_at = self.result._resumed_at
        resumed = f" (resumed at {resumed_at})" if resumed_at else ""
        doubt = " to a doubtful image" * (self.result.converged and not self.is_sound)
        return f"solver {self.reason}{doubt} at epoch {self.result.epochs}{resumed}"

    @property
    def is_sound(self) -> bool:
        return self.result.converged and not any(isinstance(w, Doubt) for w in self.warnings)

    def summary(self, one_line: bool = False) -> str:
        """The result, and then each choice on an indented line of its own."""
        misfit = f"misfit {self.result.misfit:.1f}, " * math.isfinite(self.result.misfit)
        made = f"{self.options['reg']} with λ {self.lams}, {self.ending}"
        if self.reason == PREVIEW:
            made = "a preview with no solve"
        line = (
            f"{printable(self.job.outputs.image)}: {self.size}, {made}, "
            f"{misfit}{self.seconds:.1f} s on {self.result.device}"
        )
        stalled = ["fell back to the proven setting"] if self.result.fell_back else []
        return ("; " if one_line else "\n  ").join([line, *stalled, *self.choices])


def without_folder(spec: str) -> str:
    """No stored file names a folder, since that may name a patient."""
    path, variable = locate(spec)
    return path.name + (f":{variable}" if variable else "")


def _not_converged(result: Reconstruction, tol: float) -> str:
    if math.isfinite(result.distance):
        cause = f"the estimated distance is {result.distance:.1e}, above --tol {tol:g}"
        remedy = "raise --epochs or --tol"
    else:
        cause, remedy = "the run ended with no estimate of the distance", "raise --epochs"
    if result.reason == "at the limit of precision":
        remedy = "single precision cannot reach further, however long it runs, so raise --tol"
    elif tol < _FLOAT32_FLOOR:
        remedy = f"single precision cannot reach a --tol below about {_FLOAT32_FLOOR:g}"
    return f"not converged: {cause}; {remedy}"


VERSION = 2
SOFTWARE = {"spdhg_jax": __version__, "jax": jax.__version__, "numpy": np.__version__}
_FIGURES = ("distance", "primal_residual", "dual_residual", "gap", "misfit", "acceleration")


def write_record(path: Path, outcome: Outcome) -> None:
    result = outcome.result
    report = {
        "version": VERSION,
        "converged": result.converged,
        "reason": outcome.reason,
        "epochs": result.epochs,
        **{name: _number(getattr(result, name)) for name in _FIGURES},
        "fell_back": result.fell_back,
        "seconds": round(outcome.seconds, 3),
        "device": result.device,
        "input": without_folder(outcome.job.source),
        **outcome.options,
        "flags": outcome.flags,
        "notes": outcome.scan.notes,
        "warnings": result.warnings,
        "software": SOFTWARE,
    }
    with atomic_write(path) as file:
        file.write(f"{json.dumps(report, indent=2)}\n".encode("ascii"))


def _number(value: float) -> float | None:
    """JSON has no infinity and no NaN."""
    return value if math.isfinite(value) else None
