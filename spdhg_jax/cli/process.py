"""What the command sets up for its own process. The library does none of this."""

import atexit
import ctypes
import gc
import importlib
import logging
import os
import platform
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from spdhg_jax._core.cores import usable_cores
from spdhg_jax.errors import InputError

_SHARED_IMAGE = 3 * 2**16  # pixels; enough to share between cores
_LARGE_IMAGE = 2**20  # pixels; its arrays outweigh JAX's own memory
_EXTRAS = {"gpu": "jax[cuda13]", "tpu": "jax[tpu]"}


def open_standard_streams() -> None:
    """A closed stream's number would go to the next file opened, which would then get its text."""
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            null = os.open(os.devnull, os.O_RDWR)
            setattr(sys, name, os.fdopen(null, "w" if number else "r"))


def limit_blas_threads() -> None:
    """OpenBLAS's idle threads spin, on the cores that other slices need. Call before it loads."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def import_jax() -> None:
    """Importing JAX makes very many objects that stay for good.

    Searching them for garbage, as they arrive and again at exit, is a good part of a short run.
    """
    if "jax" not in sys.modules:
        gc.disable()
        importlib.import_module("jax")
        gc.freeze()
        gc.enable()
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)


def set_up_jax(
    device: str | None,
    images: int = 1,
    pixels: int = 0,
    is_brief: bool = False,
    prefers_cpu: bool = False,
) -> None:
    """Choose the device, XLA's threads and the compilation cache. The user's own settings win.

    The work ahead is so many `images`, of so many `pixels` each. If it `is_brief`, compiling
    takes longer than running. If it `prefers_cpu`, it ends before an accelerator has started.
    """
    set_up_memory(pixels)
    # JAX would reserve three quarters of a GPU that others may be using.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if images > 1:
        # A solve runs on one of XLA's threads whichever thread calls it, and its FFTs may wait for
        # others. So some must stay idle.
        os.environ.setdefault("PJRT_NPROC", str(2 * usable_cores()))
    elif pixels < _SHARED_IMAGE:  # its operations are too short to share between threads
        os.environ.setdefault("PJRT_NPROC", "1")
    import_jax()
    from spdhg_jax.cli.cache import set_up_compiler

    set_up_compiler(is_brief)
    if device is not None:
        _require(device)
    elif prefers_cpu:
        import jax

        if not jax.config.values["jax_platforms"]:
            jax.config.update("jax_platforms", "cpu")


def set_up_memory(pixels: int) -> None:
    """glibc keeps freed blocks of up to 32 MiB, and for a volume they add up to its k-space."""
    if pixels >= _LARGE_IMAGE and platform.libc_ver()[0] == "glibc":
        # Those of a slab are kept, since each new page costs a fault.
        trim_threshold, mmap_threshold, arenas = -1, -3, -8
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(arenas, 1)  # each would keep blocks of its own
        mallopt(mmap_threshold, 8 * 2**20)
        mallopt(trim_threshold, 16 * 2**20)


@contextmanager
def on_interrupt(stop: Callable[[], None]) -> Iterator[None]:
    """The first Ctrl-C or SIGTERM calls `stop`. A second ends the process at once."""

    def handle(number: int, _: object) -> None:
        stop()
        signal.signal(number, signal.SIG_DFL)

    is_main = threading.current_thread() is threading.main_thread()
    previous = {n: signal.signal(n, handle) for n in (signal.SIGINT, signal.SIGTERM) if is_main}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _require(device: str) -> None:
    import jax

    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    # JAX warns of an accelerator that it cannot use. The error below says so in one line.
    logger = logging.getLogger("jax")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        found = jax.devices()[0].platform
    finally:
        logger.setLevel(level)
    if found != device:
        raise InputError(
            f"--device {device} was asked for, but JAX finds only a {found}; "
            f"install {_EXTRAS.get(device, 'jax')} on a machine that has one, or leave out --device"
        )
