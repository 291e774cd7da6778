"""Checks the paths of outputs, so that a bad one is refused before the solve."""

import os
import re
from collections.abc import Collection, Sequence
from importlib.util import find_spec
from pathlib import Path

from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.formats.table import WRITERS
from spdhg_jax.io.marks import is_output
from spdhg_jax.io.paths import PathLike, files_of, source_files, suffix_of

IMAGE_SUFFIXES = tuple(WRITERS)
ARRAY_SUFFIXES = tuple(suffix for suffix, format in WRITERS.items() if format.keeps_phase)
SUFFIXES = {"image": IMAGE_SUFFIXES, "maps": ARRAY_SUFFIXES, "report": (".json", ".html")}
# The BIDS entities that follow `part` in a file's name.
_AFTER_PART = re.compile("(proc|hemi|space|split|recording|chunk|atlas|seg|res|den|label|desc)-")


def check_output(
    path: PathLike, *, inputs: Sequence[PathLike], suffixes: Collection[str] | None = IMAGE_SUFFIXES
) -> list[Path]:
    """Refuses an output that cannot be written, or that would replace one of the `inputs`.

    `suffixes` are the allowed ones, in lower case; None allows any. Returns the files to be made.
    """
    path = Path(path)
    suffix = None if suffixes is None else known_suffix(path, suffixes)
    extra = WRITERS[suffix].extra if suffix in WRITERS else None
    if extra and find_spec(extra[0]) is None:
        raise InputError(
            f"{suffix} needs {extra[0]}; run pip install {extra[0]}, or use the extra [{extra[1]}]"
        )
    sources = [file for spec in inputs for file in source_files(spec)]
    targets = files_of(path) if suffix else [path]
    for target in targets:
        if os.path.exists(target) and any(map(target.samefile, sources)):
            raise InputError(f"{printable(target)} is also an input; choose another output")
        if obstacle := _obstacle(Path(os.path.realpath(target))):
            raise InputError(f"cannot write {printable(target)}: {obstacle}; choose another output")
    return targets


def check_outputs(
    inputs: Sequence[PathLike], *, force: bool = False, **outputs: PathLike | None
) -> None:
    """`check_output` for the image, phase, maps, report and checkpoint, which must all differ.

    Unless `force` is set, none may replace a file of arrays that the package did not write.
    """
    roles: dict[str, str] = {}
    for role, path in outputs.items():
        targets = (
            [] if path is None else check_output(path, inputs=inputs, suffixes=SUFFIXES.get(role))
        )
        for target in targets:
            if (other := roles.setdefault(os.path.realpath(target), role)) != role:
                raise InputError(
                    f"{printable(target)} is both the {other} and the {role}; name two files"
                )
        # A checkpoint is checked when it is read.
        if targets and role != "checkpoint" and not force and _may_be_raw_data(targets):
            raise InputError(
                f"{printable(targets[0])} exists and is not known to be an output of spdhg, so it "
                f"may hold raw data; name another file for the {role}, or set force (--force)"
            )


def has_content(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def _may_be_raw_data(files: list[Path]) -> bool:
    """Of one output's files. A link of any name may lead to an array."""
    real = Path(os.path.realpath(files[0]))
    is_array = suffix_of(real) in ARRAY_SUFFIXES or suffix_of(real) != suffix_of(files[0])
    return is_array and any(map(has_content, files)) and not is_output(files[0])


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the folder {printable(folder)}: {error.strerror}; choose another --out"
        ) from error


def writable(folder: Path, name: str) -> Path:
    """The checked path of an output in `folder`, which is made if need be."""
    make_folder(folder)
    return check_output(folder / name, inputs=[])[0]


def phase_path(image: PathLike) -> Path:
    """Where the phase of a NIfTI image goes. BIDS names it by the entity `part-phase`."""
    image = Path(image)
    if suffix_of(image) not in (".nii", ".nii.gz"):
        raise InputError(
            f"save_phase (--save-phase) is for NIfTI, and {printable(image)} is not; "
            "name a .nii or .nii.gz, or a .npy, .cfl or .mat, which hold the phase already"
        )
    cut = len(image.name) - len(suffix_of(image))
    words = image.name[:cut].split("_")
    place = len(words)
    if "part-mag" in words:
        del words[place := words.index("part-mag")]
    elif place > 1 and words[0].startswith("sub-"):
        later = [i for i, word in enumerate(words) if _AFTER_PART.match(word)]
        has_suffix = "-" not in words[-1]
        place = min(later, default=place - has_suffix)
    words.insert(place, "part-phase")
    return image.with_name("_".join(words) + image.name[cut:])


def known_suffix(path: Path, suffixes: Collection[str]) -> str:
    if suffix_of(path) not in suffixes:
        raise InputError(
            f"{printable(path)} has an unknown suffix for this output; use {', '.join(suffixes)}"
        )
    return suffix_of(path)


def _obstacle(target: Path) -> str | None:
    if not os.path.isdir(target.parent):
        return "its folder does not exist"
    if os.path.isdir(target):
        return "it is a directory"
    if os.path.exists(target) and not (os.path.isfile(target) and os.access(target, os.W_OK)):
        return "it is not a writable file"
    if not os.access(target.parent, os.W_OK | os.X_OK):
        return "its folder is not writable"
    if len(os.fsencode(target.name)) > 255:
        return "its name is too long"
    return None
