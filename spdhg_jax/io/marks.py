"""How the package knows a file that it wrote, and which scan that was made from.

A mark holds the file's size and time, so it lapses when anything else is saved there. Then comes a
digest of the input's path, which release 0.3.0 did not write.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from spdhg_jax.errors import InputError
from spdhg_jax.io.atomic import atomic_write
from spdhg_jax.io.paths import PathLike, source_files


def mark_as_output(path: Path, source: PathLike | None) -> None:
    with suppress(OSError, InputError):  # without a mark, the file is only harder to replace
        origin = [] if source is None else [_digest(source)]
        write_attribute(path, "output", " ".join(_state(path) + origin))


def is_output(path: Path, source: PathLike | None = None) -> bool:
    """Whether the package wrote it; and from this `source`, if one is named."""
    with suppress(OSError):
        mark = read_attribute(path, "output").split()
        return mark[:2] == _state(path) and (source is None or mark[2:] == [_digest(source)])
    return False


def read_attribute(path: Path, name: str) -> str:
    try:
        content = os.getxattr(path, f"user.spdhg_jax.{name}")
    except (OSError, AttributeError):
        content = hidden_file(path, name).read_bytes()
    return content.decode(errors="replace")


def write_attribute(path: Path, name: str, text: str) -> None:
    """As an extended attribute, or in a hidden file where the file system has none."""
    content = text.encode(errors="replace")
    try:
        os.setxattr(path, f"user.spdhg_jax.{name}", content)
    except (OSError, AttributeError):
        with atomic_write(hidden_file(path, name), durable=False) as file:
            file.write(content)


def hidden_file(path: Path, name: str) -> Path:
    return path.with_name(f".{path.name}.{name}")


def _state(path: Path) -> list[str]:
    status = path.stat()
    return [str(status.st_size), str(status.st_mtime_ns)]


def _digest(source: PathLike) -> str:
    """Not the path itself, since a folder may be named after a patient."""
    path = os.path.realpath(source_files(source)[0])
    return hashlib.sha256(os.fsencode(path)).hexdigest()
