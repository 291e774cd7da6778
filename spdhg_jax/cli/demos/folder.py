"""Where a demo writes."""

from pathlib import Path

from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.outputs import check_output


def writable(folder: Path, name: str) -> Path:
    """The path of a file in `folder`, which is made if need be."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as failure:
        message = f"cannot make {printable(folder)}: {failure.strerror}; choose another --out"
        raise InputError(message) from failure
    check_output(folder / name, inputs=[])
    return folder / name
