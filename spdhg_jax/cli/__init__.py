"""The `spdhg` command. JAX is imported only by the subcommands that solve."""

import sys
from collections.abc import Sequence
from io import TextIOWrapper

import click

from spdhg_jax.cli.messages import BAD_INPUT, INTERRUPTED, complain, explained
from spdhg_jax.cli.process import limit_blas_threads, open_standard_streams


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
        return BAD_INPUT
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "spdhg"
        return _fail(f"{error.format_message()} See '{command} --help'.", BAD_INPUT)
    except click.Abort:
        return _fail("interrupted", INTERRUPTED)
    except Exception as error:
        if (message := explained(error)) is None:
            raise
        return _fail(message, BAD_INPUT)


def _fail(message: str, status: int) -> int:
    complain(message)
    return status
