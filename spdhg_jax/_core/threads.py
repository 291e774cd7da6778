"""Work on several threads, all from one executor."""

import contextvars
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

from spdhg_jax._core import checks
from spdhg_jax._core.cores import usable_cores
from spdhg_jax._core.numerics import standard_numerics

# A task may wait for those that it starts, so each caller sets its own limit on the threads.
_EXECUTOR = ThreadPoolExecutor(max_workers=2**16)

POLL_SECONDS = 0.2
"""The longest wait on a lock, in seconds. On Windows, Ctrl-C is heard only between two."""


def update_parts(take: Callable, work: Callable, put: Callable, state: Any, count: int) -> Any:
    """`state = put(state, work(take(state, k), k), k)` for each part k. No two may overlap.

    XLA runs a loop's turns one after another, and so it does the calls of one thread.
    """
    parts = np.arange(count, dtype=np.int32)
    if checks.is_tracing() or not checks.is_concrete(state):
        return lax.scan(lambda s, k: (put(s, work(take(s, k), k), k), None), state, parts)[0]
    lock, waiting = threading.Lock(), list(parts[::-1])

    def work_off() -> None:
        nonlocal state
        while True:
            with lock:
                if not waiting:
                    return
                k = waiting.pop()
                part = take(state, k)
            part = jax.block_until_ready(work(part, k))
            with lock:
                state = put(state, part, k)

    helpers = [in_background(work_off) for _ in range(min(usable_cores(), count) - 1)]
    try:
        work_off()
    finally:
        with lock:
            waiting.clear()
    for helper in helpers:
        result_of(helper)
    return state


def result_of(future: Future) -> Any:
    """`future.result()`, which Ctrl-C can end on every system."""
    while not future.done():
        wait([future], POLL_SECONDS)
    return future.result()


def map_on_cores(function: Callable[[Any], Any], items: Sequence) -> list:
    """function(item) for each. The first goes alone, so that its programs are compiled once."""
    results = [function(items[0])]
    cores = usable_cores()
    for start in range(1, len(items), cores):
        futures = [in_background(partial(function, item)) for item in items[start : start + cores]]
        results += map(result_of, futures)
    return results


def in_background(function: Callable[[], Any]) -> Future:
    """On another thread, with the settings of JAX that belong to this one."""
    is_double, device = jax.enable_x64.value, jax.default_device.value

    @standard_numerics
    def call() -> Any:
        with jax.enable_x64(is_double), jax.default_device(device):
            return function()

    return _EXECUTOR.submit(contextvars.copy_context().run, call)
