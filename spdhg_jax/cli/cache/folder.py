"""The cache's folder. Runs share it without a lock: any entry may go at any time."""

import os
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import platformdirs

_FAILURE = r"Error (?:reading|writing) persistent compilation cache(?: entry for '([^']*)')?"


def own_folder() -> Path | None:
    try:
        folder = platformdirs.user_cache_path("spdhg_jax")
        if not folder.is_absolute():  # there is no home
            return None
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # The cache holds machine code, so it must be the user's own.
        is_own = not hasattr(os, "getuid") or folder.stat().st_uid == os.getuid()
    except (OSError, RuntimeError, KeyError):
        return None
    return folder if is_own and os.access(folder, os.R_OK | os.W_OK | os.X_OK) else None


def trim(folder: Path, size: float) -> None:
    """Remove the least recently used files, until the rest have at most `size` bytes."""
    files = []
    for entry in _entries(folder):
        with suppress(OSError):
            status = entry.stat()
            files.append((max(status.st_atime, status.st_mtime), status.st_size, entry.path))
    for _, length, path in sorted(files, reverse=True):
        size -= length
        if size < 0:
            with suppress(OSError):
                os.unlink(path)


def discard_failed_entries(folder: Path) -> None:
    """From now on, an entry that JAX fails to read or write is removed, and no warning is shown.

    JAX writes an entry in place and never replaces one, so one that was cut short would cost a
    compilation in every run. Its warning names only the program, all of whose entries go.
    """
    show_others = warnings.showwarning

    def show(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        if not (failure := re.match(_FAILURE, str(message))):
            return show_others(message, *args, **kwargs)
        for entry in _entries(folder):
            if entry.name.startswith(f"{failure[1]}-"):
                with suppress(OSError):
                    os.unlink(entry)

    warnings.filterwarnings("always", _FAILURE)
    warnings.showwarning = show


def _entries(folder: Path) -> list[os.DirEntry]:
    try:
        return list(os.scandir(folder))
    except OSError:
        return []
