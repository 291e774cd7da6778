"""How a batch knows an output that it has finished, and from what.

A stamp is `VERSION DIGEST`, in an extended attribute of the output. Where the file system has
none, it is a hidden file beside it. An output without the expected stamp is made again.

Every later release honours a stamp, so the digest of a command and its files must never change.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

import click
from click.core import ParameterSource

from spdhg_jax.cli.batch.naming import files_of
from spdhg_jax.cli.recon.job import Job
from spdhg_jax.errors import InputError
from spdhg_jax.io.atomic import atomic_write
from spdhg_jax.io.paths import locate, source_files

VERSION = 1
_ATTRIBUTE = "user.spdhg_jax.done"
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

    def are_present(self) -> bool:
        with suppress(OSError):
            return all(_read(path) == self._stamp(role) for role, path in self._outputs.items())
        return False

    def write(self) -> None:
        for role, path in self._outputs.items():
            # To lose a stamp only costs the time to make the output again.
            with suppress(OSError, InputError):
                _write(path, self._stamp(role))

    def remove(self) -> None:
        """An attribute goes when its file is replaced, but a hidden file would stay."""
        for path in self._outputs.values():
            with suppress(OSError):
                _beside(path).unlink()

    def _stamp(self, role: str) -> bytes:
        states = [(s.st_size, s.st_mtime_ns) for s in map(os.stat, files_of(self._outputs[role]))]
        digest = hashlib.sha256(ascii((self._recipe, role, states)).encode())
        return f"{VERSION} {digest.hexdigest()}".encode()


def _typed_flags(job: Job) -> dict[str, object]:
    """Those left open do not count, so that a new flag or a new default keeps the stamps."""
    source_of = click.get_current_context().get_parameter_source
    flags = (job.reading | job.solving).items()
    return {name: value for name, value in flags if source_of(name) is not ParameterSource.DEFAULT}


def _input_state(file: Path) -> tuple[object, ...]:
    # Copying and unpacking can set the time of modification, but not that of the last change.
    status = file.stat()
    return os.path.realpath(file), status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _read(path: Path) -> bytes:
    try:
        return os.getxattr(path, _ATTRIBUTE)
    except (OSError, AttributeError):
        return _beside(path).read_bytes()


def _write(path: Path, stamp: bytes) -> None:
    try:
        os.setxattr(path, _ATTRIBUTE, stamp)
    except (OSError, AttributeError):
        with atomic_write(_beside(path), durable=False) as file:
            file.write(stamp)


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.done")
