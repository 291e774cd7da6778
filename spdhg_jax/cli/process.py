"""What the command sets up for its own process. The library does none of this."""

import atexit
import ctypes
import gc
import logging
import os
import platform
import sys
import warnings

import platformdirs

from spdhg_jax._core.cores import usable_cores
from spdhg_jax.errors import InputError

_CACHE_BYTES = 256 * 2**20
_LARGE_IMAGE = 2**20  # pixels; enough to share between the cores
_EXTRAS = {"gpu": "jax[cuda12]", "tpu": "jax[tpu]"}


def warn(message: str) -> None:
    print(f"spdhg: warning: {message}", file=sys.stderr)


def limit_blas_threads() -> None:
    """OpenBLAS's idle threads spin, on the cores that other slices need. Call before it loads."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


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
    # Importing JAX makes very many objects that stay for good. Searching them for garbage, as
    # they arrive and again at exit, is a good part of a short run.
    gc.disable()
    import jax

    gc.freeze()
    gc.enable()
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)

    if not jax.config.values["jax_compilation_cache_dir"] and (folder := _cache_folder()):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        # With a size limit, JAX also locks the folder against other runs.
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
        # A damaged or locked entry only costs a compilation.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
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


def _cache_folder() -> str | None:
    folder = platformdirs.user_cache_path("spdhg_jax")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    # The cache holds machine code, so it must be the user's own.
    is_own = not hasattr(os, "getuid") or folder.stat().st_uid == os.getuid()
    return str(folder) if is_own and os.access(folder, os.W_OK | os.X_OK) else None
