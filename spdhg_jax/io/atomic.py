"""Writing a file so that it appears whole or not at all."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from spdhg_jax._core.scan import release_pages
from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError

PIECE = 2**20  # elements that are written at once
DESCRIPTORS = Path("/proc/self/fd")


@contextmanager
def atomic_write(path: str | os.PathLike[str], *, durable: bool = True) -> Iterator[BinaryIO]:
    """Yields a new binary file, which becomes `path` if the block succeeds.

    It keeps the mode of a file that it replaces. If `durable`, it is on the disk by then.
    """
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".spdhg-{secrets.token_hex(6)}.part")
    try:
        nameless = _open_nameless(target.parent)
        with nameless or temporary.open("xb") as file:
            _copy_permissions(target, file.fileno())
            yield file
            file.flush()
            if durable:
                os.fsync(file.fileno())
            if nameless:
                # Any descriptor here makes Python call linkat, which can follow the link.
                source = DESCRIPTORS / str(file.fileno())
                os.link(source, temporary, src_dir_fd=file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise InputError(
            f"cannot write {printable(path)}: {printable(error.strerror or error)}; "
            "check the folder and its free space"
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_elements(file: BinaryIO, array: np.ndarray, dtype: np.dtype) -> None:
    """Writes them in C order. NumPy's own `tofile` overlooks a failure of its last write."""
    pieces = np.nditer(
        array,
        ["external_loop", "buffered"],
        op_dtypes=[dtype],
        order="C",
        casting="same_kind",
        buffersize=PIECE,
    )
    for piece in pieces:
        file.write(np.asarray(piece).tobytes())
        release_pages(array)


def _open_nameless(folder: Path) -> BinaryIO | None:
    """Linux has files with no name, of which even a killed process leaves nothing behind."""
    if hasattr(os, "O_TMPFILE") and DESCRIPTORS.is_dir():
        with suppress(OSError):
            return open(os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb")
    return None


def _copy_permissions(old: Path, descriptor: int) -> None:
    # There may be no old file, and not every system has modes and groups.
    with suppress(OSError, AttributeError):
        status = old.stat()
        os.fchmod(descriptor, stat.S_IMODE(status.st_mode))
        os.fchown(descriptor, -1, status.st_gid)
