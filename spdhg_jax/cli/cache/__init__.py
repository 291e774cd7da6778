"""The command's cache of traced and compiled programs. JAX's own settings for it win."""

import os

import jax

from spdhg_jax._core.programs import Program
from spdhg_jax.cli.cache.folder import discard_failed_entries, own_folder, trim
from spdhg_jax.cli.cache.programs import StoredPrograms, source_digest

_MAX_SIZE = 256 * 2**20
_UNLIMITED = -1


def use_cache() -> None:
    config = jax.config.values
    size = _setting("jax_compilation_cache_max_size", _MAX_SIZE)
    least_time = _setting("jax_persistent_cache_min_compile_time_secs", 0)
    if config["jax_compilation_cache_dir"] or not config["jax_enable_compilation_cache"]:
        return
    if size == 0 or not (folder := own_folder()):
        return
    # Given a limit, JAX locks the folder for every entry, and waits ten seconds each time for a run
    # that was suspended with the lock. So the limit is kept here, and nothing is ever locked.
    jax.config.update("jax_compilation_cache_max_size", _UNLIMITED)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", least_time)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if size != _UNLIMITED:
        trim(folder, size)
    discard_failed_entries(folder)
    if least_time <= 0 and (source := source_digest()):
        Program.store = StoredPrograms(folder, source)


def _setting(name: str, default: float) -> float:
    return jax.config.values[name] if name.upper() in os.environ else default
