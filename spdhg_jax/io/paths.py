"""From what the user typed to real files."""

import os
import re
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError

BART_SUFFIXES = (".cfl", ".hdr")
MAX_HEADER_BYTES = 2**20


def bart_pair(path: Path) -> list[Path]:
    """The data file and the header, from either's name or their stem. They need not exist."""
    named = path.suffix.lower() in BART_SUFFIXES
    stem = str(path.with_suffix("") if named else path)
    cases = (str.upper, str.lower) if named and path.suffix.isupper() else (str.lower, str.upper)
    pair = []
    for suffix in BART_SUFFIXES:
        spellings = [Path(stem + case(suffix)) for case in cases]
        existing = next(filter(os.path.isfile, spellings), spellings[0])
        pair.append(path if path.suffix.lower() == suffix else existing)
    return pair


def bart_input(path: Path) -> list[Path]:
    """As `bart_pair`, but with the data file that the header names under `# Data`, if it does."""
    data, header = bart_pair(path)
    if not (named := bart_entry(header, "Data")):
        return [data, header]
    # BART 0.8 looks in the working folder, and a pair that was moved has it beside the header.
    found = list(filter(os.path.isfile, (header.parent / named, Path(named))))
    if len(found) == 2 and not found[0].samefile(found[1]):
        raise InputError(
            f"{printable(header)} names the data file {printable(named)}, which is both beside it "
            "and in the working folder; run from the header's folder, or give it a full path"
        )
    return [found[0] if found else Path(named), header]


def bart_entry(header: Path, key: str) -> str:
    """The line after `# KEY`. It is empty if there is none, or no header that can be read."""
    text = ""
    with suppress(OSError):
        if header.is_file() and header.stat().st_size <= MAX_HEADER_BYTES:
            text = header.read_text("utf-8-sig", errors="replace")
    lines = pairwise(filter(None, map(str.strip, text.splitlines())))
    return next((line for title, line in lines if re.fullmatch(rf"#\s*{key}", title, re.I)), "")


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
