"""From what the user typed to real files."""

import os
from pathlib import Path

from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.bart_pair import BART_SUFFIXES, bart_input, bart_pair

PathLike = str | os.PathLike[str]


def suffix_of(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def files_of(output: Path) -> list[Path]:
    return bart_pair(output) if suffix_of(output) == ".cfl" else [output]


def locate(spec: PathLike) -> tuple[Path, str | None]:
    """The file and the variable that a path, a BART stem or FILE:NAME stands for."""
    text = os.fspath(spec)
    file, _, name = text.rpartition(":")
    # A file whose own name has a colon comes first.
    for path, variable in ((Path(text), None), (Path(file), name or None)):
        for candidate in (path, *bart_pair(path)):
            if os.path.isfile(candidate):
                return candidate, variable
    if os.path.isfile(os.path.join(text, "acqp")):
        return Path(text, "acqp"), None  # a Bruker scan is a folder, and is named as one
    if os.path.exists(text):
        kind = "a directory" if os.path.isdir(text) else "a pipe or a device"
        raise InputError(f"{printable(text)} is {kind}; name a file")
    raise InputError(f"{printable(text)}: no such file; check the path")


def source_files(spec: PathLike) -> list[Path]:
    """The real files behind a path, a BART stem or FILE:NAME."""
    path, _ = locate(spec)
    if suffix_of(path) in BART_SUFFIXES:
        return list(filter(os.path.isfile, bart_input(path)))
    return [path]
