"""The command's cache of compiled programs. JAX's own settings for it win."""

import os
import time
import warnings
from pathlib import Path

import jax
import platformdirs
from jax._src import compilation_cache, lru_cache

from spdhg_jax.io.atomic import atomic_write

_DEFAULTS = {
    "jax_persistent_cache_min_compile_time_secs": 0,
    # With a size limit, JAX also locks the folder against other runs.
    "jax_compilation_cache_max_size": 256 * 2**20,
}


class _WholeEntries(lru_cache.LRUCache):
    """JAX writes an entry in place, and never replaces one, even if it could not read it."""

    def put(self, key: str, value: bytes) -> None:
        if not self.eviction_enabled:
            self._store(key, value)
        elif len(value) <= self.max_size:
            with self.lock.acquire(timeout=self.lock_timeout_secs):
                # An entry that lacks its time of use would stop every eviction.
                for entry in Path(self.path).glob("*-cache"):
                    if not (used := Path(f"{str(entry).removesuffix('-cache')}-atime")).exists():
                        used.touch()
                self._evict_if_needed(additional_size=len(value))
                self._store(key, value)
                Path(self.path, f"{key}-atime").write_bytes(time.time_ns().to_bytes(8, "little"))

    def _store(self, key: str, value: bytes) -> None:
        # An entry that a power cut damages fails its checksum, and is replaced.
        with atomic_write(Path(self.path, f"{key}-cache"), durable=False) as file:
            file.write(value)


def use_cache() -> None:
    if jax.config.values["jax_compilation_cache_dir"] or not (folder := _own_folder()):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    for name, value in _DEFAULTS.items():
        if name.upper() not in os.environ:
            jax.config.update(name, value)
    compilation_cache.LRUCache = _WholeEntries  # type: ignore[misc]
    # A damaged or locked entry only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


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
