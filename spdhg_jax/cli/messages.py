"""How the command speaks to the user: lines, warnings, errors and its exit status."""

import os
import re
import sys
from typing import TextIO

from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError

BAD_INPUT, INTERRUPTED = 2, 130

# XLA and the system each say it in their own way.
_NO_MEMORY = re.compile("RESOURCE_EXHAUSTED|out of memory|allocate memory|bad_alloc", re.IGNORECASE)


def say(line: str, stream: TextIO) -> None:
    """A stream that is full, or that no one reads any more, must not fail the run."""
    try:
        print(line, file=stream, flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def warn(message: str) -> None:
    say(f"spdhg: warning: {message}", sys.stderr)


def complain(message: str) -> None:
    say(f"spdhg: error: {printable(message, limit=2000)}", sys.stderr)


def explained(error: Exception) -> str | None:
    """The cause and the remedy, or None for a fault of the program's own."""
    if isinstance(error, InputError):
        return str(error)
    if not (isinstance(error, MemoryError) or _NO_MEMORY.search(str(error))):
        return None
    if accelerator := _accelerator_of(error):
        return (
            f"the {accelerator} has too little free memory; other programs may hold it, so end "
            "them or choose another device, or else pass --virtual-coils or --device cpu"
        )
    return "the scan does not fit in memory; split it, or pass --virtual-coils or a smaller --shape"


def _accelerator_of(error: Exception) -> str | None:
    """The device on which XLA raised the error, unless that is the CPU."""
    jax = sys.modules.get("jax")
    if jax is None or not isinstance(error, jax.errors.JaxRuntimeError):
        return None
    from spdhg_jax._core.devices import default_platform  # only here, since it loads JAX

    return None if default_platform() == "cpu" else default_platform().upper()
