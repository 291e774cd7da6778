"""How a batch knows an output that it has finished, and from what.

A stamp is `VERSION DIGEST`, and since version 2 a line for each of the run's warnings. It is an
extended attribute of the output, or a hidden file beside it where the file system has none. An
output without the expected digest is made again.

Every later release honours a stamp, so the digest of a command and its files must never change.
"""

import hashlib
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import click
from click.core import ParameterSource

from spdhg_jax._core.text import printable
from spdhg_jax.cli.job import Job
from spdhg_jax.errors import InputError
from spdhg_jax.io.marks import hidden_file, read_attribute, write_attribute
from spdhg_jax.io.paths import files_of, locate, source_files

VERSION = 2
_MOST_WARNINGS = 8  # so that they fit in an attribute
_ATTRIBUTE = "done"
# Release a591856 put these in every digest: its own version, and the defaults of its reading flags.
_FIRST_RELEASE = "0.1.0"
_FIRST_DEFAULTS: dict[str, object] = {
    "axes": None,
    "basis": None,
    "domain": "kspace",
    "maps": None,
    "mask": None,
    "shape": None,
    "spokes_per_frame": None,
    "trajectory": None,
    "trajectory_units": None,
}


class Stamps:
    """Those of one job. Make them before the scan is read, so that a later change shows."""

    def __init__(self, job: Job) -> None:
        flags = sorted((_FIRST_DEFAULTS | _typed_flags(job)).items())
        files = [_input_state(file) for spec in job.inputs for file in source_files(spec)]
        self._recipe = (_FIRST_RELEASE, flags, locate(job.source)[1], files)
        self._outputs = job.outputs._replace(checkpoint=None).asked_for()

    def warnings_if_done(self) -> list[str] | None:
        """Those of the run that made the outputs, or None if they are to be made."""
        with suppress(OSError):
            for role, path in self._outputs.items():
                first, *warnings = read_attribute(path, _ATTRIBUTE).split("\n")
                digest = self._digest(role)
                if first not in (f"{n} {digest}" for n in range(1, VERSION + 1)):
                    return None
            return [printable(warning, limit=2000) for warning in warnings]
        return None

    def write(self, warnings: Sequence[str]) -> None:
        for role, path in self._outputs.items():
            # To lose a stamp only costs the time to make the output again.
            with suppress(OSError, InputError):
                lines = [f"{VERSION} {self._digest(role)}", *warnings[-_MOST_WARNINGS:]]
                write_attribute(path, _ATTRIBUTE, "\n".join(lines))

    def remove(self) -> None:
        """An attribute goes when its file is replaced, but a hidden file would stay."""
        for path in self._outputs.values():
            with suppress(OSError):
                hidden_file(path, _ATTRIBUTE).unlink()

    def _digest(self, role: str) -> str:
        states = [(s.st_size, s.st_mtime_ns) for s in map(os.stat, files_of(self._outputs[role]))]
        return hashlib.sha256(ascii((self._recipe, role, states)).encode()).hexdigest()


def _typed_flags(job: Job) -> dict[str, object]:
    """Those left open do not count, so that a new flag or a new default keeps the stamps."""
    source_of = click.get_current_context().get_parameter_source
    flags = (job.reading | job.solving).items()
    return {name: value for name, value in flags if source_of(name) is not ParameterSource.DEFAULT}


def _input_state(file: Path) -> tuple[object, ...]:
    # Copying and unpacking can set the time of modification, but not that of the last change.
    status = file.stat()
    return os.path.realpath(file), status.st_size, status.st_mtime_ns, status.st_ctime_ns
