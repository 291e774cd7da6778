"""What the user asked to be done with one scan."""

from pathlib import Path
from typing import Any, NamedTuple

from spdhg_jax import io
from spdhg_jax.cli.flags import INPUT_FILES
from spdhg_jax.cli.process import import_jax
from spdhg_jax.errors import InputError
from spdhg_jax.io.outputs import check_outputs
from spdhg_jax.io.paths import suffix_of
from spdhg_jax.recon.settings import ReconSettings


class Outputs(NamedTuple):
    image: Path
    maps: Path | None
    report: Path | None
    checkpoint: Path | None
    phase: Path | None = None

    def asked_for(self) -> dict[str, Path]:
        return {role: path for role, path in self._asdict().items() if path is not None}


class Job(NamedTuple):
    source: str
    reading: dict[str, Any]
    """The arguments of `read_scan`."""
    solving: dict[str, Any]
    """The fields of `ReconSettings` that were given."""
    outputs: Outputs
    force: bool

    @property
    def companions(self) -> list[str]:
        """The inputs that flags name."""
        return list(filter(None, map((self.reading | self.solving).get, INPUT_FILES)))

    @property
    def inputs(self) -> list[str]:
        return [self.source, *self.companions]

    def check_outputs(self) -> None:
        report = self.outputs.report
        if self.solving.get("max_epochs") == 0 and report and suffix_of(report) == ".html":
            raise InputError("--epochs 0 has no solve for a page to show; use --report FILE.json")
        check_outputs(self.inputs, force=self.force, **self.outputs.asked_for())

    def settings(self) -> ReconSettings:
        import_jax()
        return ReconSettings(**self.solving)

    def read(self) -> io.Scan:
        return io.read_scan(self.source, **self.reading)
