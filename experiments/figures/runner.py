"""Runs side by side, on every core or device, each computed once."""

import itertools
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import jax
from tqdm import tqdm

from experiments.figures import cache

_LAYOUT = "{percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left{postfix}"


class Runner:
    """Runs begin in the order in which they are asked for, so one may wait for an earlier one."""

    def __init__(self, folder: Path, redo: tuple[str, ...] = ()) -> None:
        """Results are kept in the `folder`. Functions named in `redo` are computed again."""
        self.computed = 0
        self._folder, self._redo, self._lock = folder, redo, threading.Lock()
        self._started: dict[tuple, Future] = {}
        self._own, devices = threading.local(), jax.local_devices()
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        workers = cores or 1 if devices[0].platform == "cpu" else len(devices)
        turns = itertools.cycle(devices)
        self._pool = ThreadPoolExecutor(
            workers, initializer=lambda: setattr(self._own, "device", next(turns))
        )
        # With disable=None, only a terminal gets the bar.
        self._bar = tqdm(total=0, bar_format=_LAYOUT, disable=None, smoothing=0, leave=False)

    def start(self, function: Callable[..., cache.Arrays], *arguments: Any, cost: float) -> Future:
        """`function(*arguments)`, which gives a dict of arrays. An argument may be a future.

        The `cost`, in pixels times steps, is for the bar.
        """
        if (key := (function, *arguments)) not in self._started:
            with self._lock:
                self._bar.total += cost
            self._started[key] = self._pool.submit(self._run, function, arguments, cost)
        return self._started[key]

    def then(self, function: Callable[..., Any], *arguments: Any) -> Future:
        """The same for a quick choice, which is not stored."""
        if (key := (function, *arguments)) not in self._started:
            self._started[key] = self._pool.submit(lambda: function(*map(_known, arguments)))
        return self._started[key]

    def finish(self) -> None:
        """Wait until the machine is quiet."""
        wait(self._started.values())

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
        self._bar.close()

    def _run(
        self, function: Callable[..., cache.Arrays], given: tuple, cost: float
    ) -> cache.Arrays:
        arguments = list(map(_known, given))
        path = cache.path_of(self._folder, function, *arguments)
        if is_new := function.__name__ in self._redo or not path.exists():
            with jax.enable_x64(), jax.default_device(self._own.device):
                cache.store(path, function(*arguments))
        with self._lock:
            self.computed += is_new
            self._bar.total -= 0 if is_new else cost  # or the time left would seem too short
            self._bar.set_postfix_str(f"{self.computed} runs", refresh=False)
            self._bar.update(cost * is_new)
        return cache.load(path)


def _known(argument: Any) -> Any:
    return argument.result() if isinstance(argument, Future) else argument
