"""Names each input's outputs after it, and refuses names that clash."""

import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from spdhg_jax._core.text import printable
from spdhg_jax.cli.job import Job
from spdhg_jax.errors import InputError
from spdhg_jax.io.marks import is_output
from spdhg_jax.io.outputs import SUFFIXES, has_content, known_suffix, phase_path
from spdhg_jax.io.paths import files_of, locate, source_files, suffix_of


def jobs_for(
    sources: Sequence[str], folder: Path, template: Job, save_phase: bool
) -> tuple[list[Job], list[str]]:
    """One job for each scan, and a message for each that is not there.

    The outputs of `template` are the endings of the names.
    """
    endings = template.outputs.asked_for()
    for role, ending in endings.items():
        if os.path.isdir(ending):
            raise InputError(f"{printable(ending)} is a folder; give an ending for the {role}")
        if role in SUFFIXES:
            known_suffix(_named("NAME", folder, ending), SUFFIXES[role])

    jobs: dict[object, Job] = {}
    absent = []
    for source in sources:
        try:
            (file, variable), data = locate(source), source_files(source)[0]
        except InputError as error:
            absent.append(str(error))
            continue
        name = _name(source, file, variable)
        paths = {role: _named(name, folder, ending) for role, ending in endings.items()}
        paths |= {"phase": phase_path(paths["image"])} if save_phase else {}
        job = template._replace(source=source, outputs=template.outputs._replace(**paths))
        # A glob gives both files of a BART pair, which are one scan.
        jobs.setdefault((os.path.realpath(data), variable, name), job)
    scans = _without_own_outputs(list(jobs.values()))
    specs = [*template.companions, *(job.source for job in scans)]
    _refuse_clashes(scans, [file for spec in specs for file in source_files(spec)])
    return scans, absent


def check_not_of_another_scan(job: Job) -> None:
    """Scans in different folders often share a name, and a batch names its outputs after that."""
    for path in filter(None, (job.outputs.image, job.outputs.phase, job.outputs.maps)):
        if has_content(path) and not job.force and not is_output(path, job.source):
            raise InputError(
                f"{printable(path)} exists and is not known to come from this scan; "
                "choose another --out, or replace it with --force"
            )


def _without_own_outputs(jobs: list[Job]) -> list[Job]:
    """Beside its inputs, a glob also finds what the same command wrote the time before."""
    writers = {
        _identity(file): job
        for job in jobs
        for role, output in job.outputs.asked_for().items()
        # A report is no scan. A file that is no checkpoint is refused and left alone.
        if role in ("report", "checkpoint") or is_output(output)
        for file in files_of(output)
    }
    return [job for job in jobs if writers.get(_identity(locate(job.source)[0]), job) is job]


def _name(source: str, file: Path, variable: str | None) -> str:
    if os.path.isdir(source):
        return Path(os.path.abspath(source)).name
    stem = file.name[: len(file.name) - len(suffix_of(file))]
    # A variable may be a path inside an HDF5 file.
    return stem if variable is None else "_".join([stem, *re.findall(r"[\w.+-]+", variable)])


def _named(name: str, folder: Path, ending: Path) -> Path:
    """An ending that has a folder of its own puts the file there."""
    joint = "" if ending.name[0] in "._-" else "."
    return (folder if ending.parent == Path() else ending.parent) / f"{name}{joint}{ending.name}"


def _refuse_clashes(jobs: Iterable[Job], inputs: Iterable[Path]) -> None:
    input_with = {_identity(file): file for file in inputs}
    owners: dict[str, tuple[Job, str]] = {}
    for job in jobs:
        for role, output in job.outputs.asked_for().items():
            for file in files_of(output):
                if (identity := _identity(file)) is not None and identity in input_with:
                    raise InputError(
                        f"the {role} of {printable(job.source)} would replace the input "
                        f"{printable(input_with[identity])}; choose another --out or ending"
                    )
                other, other_role = owners.setdefault(_folded(file), (job, role))
                if other is not job:
                    raise InputError(
                        f"{printable(other.source)} and {printable(job.source)} would both give "
                        f"{printable(file)}; rename one, or run them into different folders"
                    )
                if other_role != role:
                    raise InputError(
                        f"{printable(file)} is both the {other_role} and the {role}; "
                        "give two different endings"
                    )


def _identity(file: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        status = file.stat()
        return status.st_dev, status.st_ino
    return None


def _folded(file: Path) -> str:
    """Names that are one file on macOS or Windows clash everywhere, since folders get copied."""
    return unicodedata.normalize("NFC", os.path.realpath(file)).casefold()
