"""The command's cache of traced and compiled programs. JAX's own settings for it win.

JAX's cache finds machine code by the program's text, and tracing and lowering to get that text take
up to a third of a short run. So the text is kept too, as `jax.export` serialises it, and is found
by the function's name and its arguments' types. Nothing is pickled. What cannot be read, written or
exported is left to `jit`, and this module's logger says why.

Runs share the folder without a lock, so any entry may go at any time.
"""

import functools
import hashlib
import inspect
import logging
import os
import re
import stat
import threading
import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.tree_util import PyTreeDef

import spdhg_jax
from spdhg_jax._core.cores import usable_cores
from spdhg_jax._core.programs import LEVEL, SIMPLER_CODE, Compiler, Options, use_compiler
from spdhg_jax._core.pytree import plain
from spdhg_jax.errors import InputError
from spdhg_jax.io.atomic import atomic_write

_MAX_SIZE = 256 * 2**20
_UNLIMITED = -1
_MOST_SIGNATURES = 32  # of one program, so that a long batch does not fill the memory
_ENTRY = re.compile(r"(jit|traced)_.*-[0-9a-f]{64}-(cache|atime)")
_FAILURE = r"Error (?:reading|writing) persistent compilation cache(?: entry for '([^']*)')?"

_log = logging.getLogger(__name__)


def set_up_compiler(is_brief: bool) -> None:
    """If the work `is_brief`, compiling takes longer than running."""
    folder = _set_up_cache()
    use_compiler(CommandCompiler(is_brief, folder, _source_digest() if folder else None))


def _set_up_cache() -> Path | None:
    """Returns the folder for traced programs, if they are to be kept."""
    config = jax.config.values
    size = _setting("jax_compilation_cache_max_size", _MAX_SIZE)
    least_time = _setting("jax_persistent_cache_min_compile_time_secs", 0)
    if config["jax_compilation_cache_dir"] or not config["jax_enable_compilation_cache"]:
        return None
    if size == 0 or not (folder := own_folder()):
        return None
    # Given a limit, JAX locks the folder for every entry, and waits ten seconds each time for a run
    # that was suspended with the lock. So the limit is kept here, and nothing is ever locked.
    jax.config.update("jax_compilation_cache_max_size", _UNLIMITED)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", least_time)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if size != _UNLIMITED:
        trim(folder, size)
    discard_failed_entries(folder)
    return folder if least_time <= 0 else None


def _setting(name: str, default: float) -> float:
    return jax.config.values[name] if name.upper() in os.environ else default


def own_folder() -> Path | None:
    """The cache holds machine code, so no one but the user may be able to write to it."""
    try:
        folder = platformdirs.user_cache_path("spdhg_jax")
        if not folder.is_absolute():  # there is no home
            return None
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError, KeyError):
        return None
    if hasattr(os, "getuid"):
        is_shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        if is_shared or status.st_uid != os.getuid():
            return None
    return folder if os.access(folder, os.R_OK | os.W_OK | os.X_OK) else None


def trim(folder: Path, size: float) -> None:
    """Remove the least recently used entries, until the rest have at most `size` bytes."""
    files = []
    for entry in _entries(folder):
        with suppress(OSError):
            status = entry.stat()
            files.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    for _, length, entry in sorted(files, reverse=True):
        size -= length
        if size < 0:
            with suppress(OSError):
                entry.unlink()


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
                    entry.unlink()

    warnings.filterwarnings("always", _FAILURE)
    warnings.showwarning = show


def _entries(folder: Path) -> list[Path]:
    """The files that the cache wrote. The folder may be a link to one that holds others too."""
    try:
        return [path for path in folder.iterdir() if _ENTRY.fullmatch(path.name)]
    except OSError:
        return []


@dataclass(frozen=True)
class CommandCompiler(Compiler):
    is_brief: bool
    folder: Path | None = None
    source: str | None = None
    """The digest of the package's source. Without one, no traced program is kept."""

    def cpu_options(self, arrays: list, runs_long: bool) -> Options:
        if self.is_brief and not runs_long:
            return SIMPLER_CODE | {LEVEL: 0}
        # However large it is, a program that runs once or twice would not repay better code.
        options = super().cpu_options(arrays, runs_long)
        return options if runs_long and not self.is_brief else options | SIMPLER_CODE

    def jit(self, function: Callable, **arguments: Any) -> Callable:
        # An exported program is for JAX's first platform, and for arrays on one device.
        is_one_cpu = [device.platform for device in jax.devices()] == ["cpu"]
        if self.folder and self.source and is_one_cpu and not jax.config.values["jax_disable_jit"]:
            return _jit_through_folder(self.folder, self.source, function, **arguments)
        return jax.jit(function, **arguments)


def _jit_through_folder(
    folder: Path,
    source: str,
    function: Callable,
    static_argnames: tuple[str, ...],
    donate_argnames: tuple[str, ...],
    **options: Any,
) -> Callable:
    """`jax.jit`, which reads the traced program from the folder if it is there."""
    bind, lock = inspect.signature(function).bind, threading.Lock()

    @functools.lru_cache(_MOST_SIGNATURES)
    def compiled(static: tuple, tree: PyTreeDef, types: tuple, donated_count: int) -> Callable:
        def of_leaves(*leaves: Any) -> Any:
            donated, rest = tree.unflatten(leaves)
            return function(**dict(static), **donated, **rest)

        shapes = [jax.ShapeDtypeStruct(s, dtype, weak_type=weak) for s, dtype, weak in types]
        try:
            signature = plain(static), _structure(tree), types
            traced = _stored(folder / _entry_name(source, function, signature), of_leaves, shapes)
        except (ValueError, NotImplementedError) as error:  # how `plain` and `jax.export` refuse
            _log.info("%s cannot be exported: %s", function.__name__, error)
            traced = of_leaves

        def named(*leaves: Any) -> Any:
            return traced(*leaves)

        named.__name__ = function.__name__
        # `jit` alone would compile again for arrays that are committed to the device.
        jitted = jax.jit(named, donate_argnums=range(donated_count), **options)
        return jitted.lower(*shapes).compile()

    def call(*args: Any, **kwargs: Any) -> Any:
        given = dict(bind(*args, **kwargs).arguments)
        static = tuple((name, given.pop(name)) for name in static_argnames if name in given)
        donated = {name: given.pop(name) for name in donate_argnames if name in given}
        leaves, tree = jax.tree.flatten((donated, given))
        types = tuple((t.shape, t.dtype, t.weak_type) for t in map(jax.typeof, leaves))
        with lock:
            executable = compiled(static, tree, types, len(jax.tree.leaves(donated)))
        return executable(*leaves)

    return call


def _stored(path: Path, function: Callable, shapes: list) -> Callable:
    """The function, from the text at this path. It is traced and written there if need be."""
    try:
        text = zlib.decompress(path.read_bytes())  # which checks its checksum
    except (OSError, zlib.error) as error:
        _log.info("%s is traced, since it cannot be read: %s", path.name, error)
        text = bytes(jax.export.export(jax.jit(function))(*shapes).serialize())
        try:
            with atomic_write(path, durable=False) as file:
                file.write(zlib.compress(text))
        except InputError as failure:
            _log.info("%s", failure)
    # From the text, so that the first run and the next compile the very same program.
    return jax.export.deserialize(bytearray(text)).call


def _entry_name(source: str, function: Callable, signature: tuple) -> str:
    """It holds a digest of all that tracing can read."""
    versions = (spdhg_jax.__version__, jax.__version__, jaxlib.__version__, np.__version__)
    machine = (usable_cores(), os.environ.get("PJRT_NPROC"))
    name = (function.__module__, function.__qualname__)
    everything = (source, versions, machine, jax.config.values, name, signature)
    digest = hashlib.sha256(repr(everything).encode()).hexdigest()
    return f"traced_{function.__name__}-{digest}-cache"


def _structure(tree: PyTreeDef) -> list:
    """`plain` refuses what has no name, such as a lambda."""
    kind, statics = tree.node_data() or (None, None)
    return [repr(kind), plain(statics), *map(_structure, tree.children())]


def _source_digest() -> str | None:
    """None if the package is installed without its source, or a part of that cannot be read."""
    root, digest = Path(spdhg_jax.__file__).parent, hashlib.sha256()
    files = sorted(root.rglob("*.py"))
    try:
        for file in files:
            digest.update(f"{file.relative_to(root)}\0".encode() + file.read_bytes() + b"\0")
    except OSError:
        return None
    return digest.hexdigest() if Path(__file__) in files else None
