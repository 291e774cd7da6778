"""What stands between a damaged file and the rest of the program."""

import errno
import math
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from spdhg_jax._core.text import dimensions, printable
from spdhg_jax.errors import InputError

MAX_BYTES = 64 * 2**30
MAX_SIDE = 8192
MAX_EXPANSION = 2000  # deflate reaches 1032 at most, and no scan is accelerated this much

FAULTS_OF_THE_SYSTEM = (errno.EIO, errno.ENODEV, errno.ESTALE, errno.EMFILE)

COPY_AGAIN = "copy or export the file again"


def check_size(shape: Iterable[int], itemsize: int, stored: int | None = None) -> None:
    """Refuses an array that is too large, or that `stored` bytes cannot account for."""
    shape = [int(n) for n in shape]
    size = math.prod(shape) * itemsize
    if size > MAX_BYTES:
        raise InputError(
            f"an array of {dimensions(shape)} is beyond the limit of {MAX_BYTES >> 30} GiB; "
            "check that size, or split the scan"
        )
    if stored is not None and size > max(MAX_EXPANSION * stored, 2**20):
        raise InputError(
            f"the header claims an array of {dimensions(shape)}, far more than the {stored} bytes "
            f"of data can hold; {COPY_AGAIN}"
        )


def check_length(shape: Iterable[int], itemsize: int, stored: int) -> None:
    """Refuses an uncompressed array whose bytes are not exactly those that its header claims."""
    shape = [int(n) for n in shape]
    size = math.prod(shape) * itemsize
    if size != stored:
        cause = "is truncated or has the wrong header" if stored < size else "has the wrong header"
        raise InputError(
            f"the header claims {dimensions(shape)}, which is {size} bytes, but there are "
            f"{stored}, so the file {cause}; {COPY_AGAIN}"
        )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns any failure while `path` is parsed into an `InputError` that names the file.

    A parser can fail on damaged bytes with any exception. Its text is left out of the message,
    since it may quote a header that holds a patient's details.
    """
    name = printable(path)
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except PermissionError as error:
        raise InputError(f"{name}: permission denied; make the file readable") from error
    except MemoryError as error:
        raise InputError(f"{name} does not fit in memory; split the scan") from error
    except ImportError:
        raise
    except OSError as error:
        if error.errno == errno.ENOMEM:
            raise InputError(f"{name} does not fit in memory; split the scan") from error
        if error.errno in FAULTS_OF_THE_SYSTEM:
            cause = os.strerror(error.errno)
            raise InputError(f"{name} cannot be read: {cause}; copy it to another disk") from error
        raise InputError(f"{name} is truncated or corrupt; {COPY_AGAIN}") from error
    except Exception as error:
        raise InputError(f"{name} is truncated or corrupt; {COPY_AGAIN}") from error
