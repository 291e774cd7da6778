"""What the command sets up for its own process. The library does none of this."""

import atexit
import ctypes
import gc
import importlib
import logging
import os
import platform
import sys
from typing import TextIO

from spdhg_jax._core.cores import usable_cores
from spdhg_jax.errors import InputError

_LARGE_IMAGE = 2**20  # pixels; enough to share between the cores
_EXTRAS = {"gpu": "jax[cuda12]", "tpu": "jax[tpu]"}


def say(line: str, stream: TextIO) -> None:
    """A stream that is full, or that no one reads any more, must not fail the run."""
    try:
        print(line, file=stream, flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def warn(message: str) -> None:
    say(f"spdhg: warning: {message}", sys.stderr)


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


def set_up_jax(device: str | None, images: int = 1, pixels: int = 0) -> None:
    """Choose the device, XLA's threads and the compilation cache. The user's own settings win.

    The work ahead is so many `images`, of so many `pixels` each.
    """
    if pixels >= _LARGE_IMAGE:
        _return_freed_memory()
    elif images < usable_cores():
        # A slice's operations are too short to share between threads. But a solve runs on one of
        # XLA's threads whichever thread calls it, so slices that run side by side need one each.
        os.environ.setdefault("PJRT_NPROC", str(images))
    import_jax()
    from spdhg_jax.cli.cache import use_cache

    use_cache()
    if device is not None:
        _require(device)


def _return_freed_memory() -> None:
    """glibc keeps freed blocks of up to 32 MiB, and for a volume they add up to its k-space."""
    if platform.libc_ver()[0] == "glibc":
        mmap_threshold = -3
        ctypes.CDLL(None).mallopt(mmap_threshold, 4 * 2**20)


def _require(device: str) -> None:
    import jax

    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    logging.getLogger("jax._src.xla_bridge").setLevel(logging.ERROR)
    if (found := jax.default_backend()) != device:
        raise InputError(
            f"--device {device} was asked for, but JAX finds only a {found}; "
            f"install {_EXTRAS.get(device, 'jax')} on a machine that has one, or leave out --device"
        )
