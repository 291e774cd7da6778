"""The `spdhg` command. JAX is imported only by the subcommands that solve."""

import re
import sys
from collections.abc import Sequence
from io import TextIOWrapper

import click

from spdhg_jax.cli.process import limit_blas_threads, open_standard_streams, say
from spdhg_jax.errors import InputError

# XLA and the system each say it in their own way.
_NO_MEMORY = re.compile("RESOURCE_EXHAUSTED|out of memory|allocate memory|bad_alloc", re.IGNORECASE)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    open_standard_streams()
    limit_blas_threads()
    from spdhg_jax.cli.commands import spdhg  # only now, since it loads NumPy

    if isinstance(sys.stdout, TextIOWrapper):
        # A terminal that cannot show × or a path's accents must not fail the run.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return spdhg.main(arguments, "spdhg", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "spdhg"
        return _fail(f"{error.format_message()} See '{command} --help'.", 2)
    except InputError as error:
        return _fail(str(error), 2)
    except click.Abort:
        return _fail("interrupted", 130)
    except Exception as error:
        if not (isinstance(error, MemoryError) or _NO_MEMORY.search(str(error))):
            raise
        remedy = "split it, or pass --virtual-coils or a smaller --shape"
        return _fail(f"the scan does not fit in memory; {remedy}", 2)


def _fail(message: str, status: int) -> int:
    from spdhg_jax._core.text import printable

    say(f"spdhg: error: {printable(message, limit=2000)}", sys.stderr)
    return status
