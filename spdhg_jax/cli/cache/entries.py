"""Makes the entries of JAX's compilation cache appear whole or not at all."""

import time
from pathlib import Path

from jax._src import compilation_cache, lru_cache

from spdhg_jax.io.atomic import atomic_write


class WholeEntries(lru_cache.LRUCache):
    """JAX writes an entry in place, and never replaces one, even if it could not read it."""

    def put(self, key: str, value: bytes) -> None:
        if not self.eviction_enabled:
            self._store(key, value)
        elif len(value) <= self.max_size:
            with self.lock.acquire(timeout=self.lock_timeout_secs):
                # An entry that lacks its time of use would stop every eviction.
                for entry in Path(self.path).glob("*-cache"):
                    if not (used := self._time_file(entry.name.removesuffix("-cache"))).exists():
                        used.touch()
                self._evict_if_needed(additional_size=len(value))
                self._store(key, value)
                self._time_file(key).write_bytes(time.time_ns().to_bytes(8, "little"))

    def _time_file(self, key: str) -> Path:
        return Path(self.path, f"{key}-atime")

    def _store(self, key: str, value: bytes) -> None:
        # An entry that a power cut damages cannot be decompressed, and is then replaced.
        with atomic_write(Path(self.path, f"{key}-cache"), durable=False) as file:
            file.write(value)


def install() -> None:
    compilation_cache.LRUCache = WholeEntries  # type: ignore[misc]
