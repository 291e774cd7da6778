"""The command's cache of compiled programs. JAX's own settings for it win."""

import os
import warnings
from contextlib import suppress
from pathlib import Path

import jax
import platformdirs

_DEFAULTS = {
    "jax_persistent_cache_min_compile_time_secs": 0,
    # With a size limit, JAX also locks the folder against other runs.
    "jax_compilation_cache_max_size": 256 * 2**20,
}


def use_cache() -> None:
    if jax.config.values["jax_compilation_cache_dir"] or not (folder := _own_folder()):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    for name, value in _DEFAULTS.items():
        if name.upper() not in os.environ:
            jax.config.update(name, value)
    with suppress(ImportError, AttributeError):  # it rests on JAX's private names
        from spdhg_jax.cli.cache.entries import install

        install()
        _store_programs(folder)
    # A damaged or locked entry only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _store_programs(folder: Path) -> None:
    from spdhg_jax._core.programs import Program
    from spdhg_jax.cli.cache.entries import WholeEntries
    from spdhg_jax.cli.cache.programs import StoredPrograms

    size = jax.config.values["jax_compilation_cache_max_size"]
    keeps_all = jax.config.values["jax_persistent_cache_min_compile_time_secs"] <= 0
    if size and keeps_all and jax.config.values["jax_enable_compilation_cache"]:
        Program.runner = StoredPrograms(WholeEntries(str(folder), max_size=size))


def _own_folder() -> Path | None:
    try:
        folder = platformdirs.user_cache_path("spdhg_jax")
        if not folder.is_absolute():  # there is no home
            return None
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError, KeyError):
        return None
    # The cache holds machine code, so it must be the user's own.
    is_own = not hasattr(os, "getuid") or folder.stat().st_uid == os.getuid()
    return folder if is_own and os.access(folder, os.W_OK | os.X_OK) else None
