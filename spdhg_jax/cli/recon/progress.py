"""The progress bar, which only a terminal gets."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from spdhg_jax._core.progress_bar import LAYOUT


class ProgressBar:
    """One bar for `total` scans, which any thread may move."""

    def __init__(self, total: int) -> None:
        self._lock = threading.Lock()
        self._bar: Any = None
        if sys.stderr.isatty():
            from tqdm import tqdm  # only here, so that other runs do not wait for it

            self._bar = tqdm(total=total, bar_format=LAYOUT, leave=False)

    def advance(self, scans: float, text: str | None = None) -> None:
        if self._bar is not None:
            with self._lock:
                self._bar.n = min(self._bar.n + scans, self._bar.total)
                self._bar.set_postfix_str(text or self._bar.postfix or "")

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Lines that are printed meanwhile stay together, and above the bar."""
        with self._lock:
            if self._bar is not None:
                self._bar.clear()
            yield
            if self._bar is not None:
                self._bar.refresh()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
