"""From what the user typed to real files."""

import os
from pathlib import Path

from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError

PathLike = str | os.PathLike[str]

BART_SUFFIXES = (".cfl", ".hdr")


def suffix_of(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def bart_pair(path: Path) -> list[Path]:
    """The data file and the header, from either's name or their stem. They need not exist."""
    named = suffix_of(path) in BART_SUFFIXES
    stem = str(path.with_suffix("") if named else path)
    cases = (str.upper, str.lower) if named and path.suffix.isupper() else (str.lower, str.upper)
    pair = []
    for suffix in BART_SUFFIXES:
        spellings = [Path(stem + case(suffix)) for case in cases]
        existing = next(filter(os.path.isfile, spellings), spellings[0])
        pair.append(path if suffix_of(path) == suffix else existing)
    return pair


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
        return list(filter(os.path.isfile, bart_pair(path)))
    return [path]
