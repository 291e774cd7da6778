"""Checks the paths of outputs, so that a bad one is refused before the solve."""

import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.axes import energy_profiles
from spdhg_jax.io.arrays.domain import support
from spdhg_jax.io.arrays.layout import as_numbers, has_parts_axis, join_parts, long_sides
from spdhg_jax.io.arrays.variables import Variable
from spdhg_jax.io.formats.contract import Source
from spdhg_jax.io.formats.table import FORMATS, WRITERS
from spdhg_jax.io.guards import reading
from spdhg_jax.io.paths import PathLike, files_of, source_files, suffix_of

# Tells an earlier output, which may be replaced, from raw k-space, which cannot be made again.


MARK = "user.spdhg_jax.output"
SHORTEST_AXIS = 8  # along which k-space can be told from an image
PEAK_OVER_MEDIAN = 4
LINES = 256  # one alone may cross a bright spot of an image, which then looks like an echo
CONCENTRATION = 1.5  # even a ball on a grid of 12 is this much wider than its k-space


def mark_as_output(path: Path) -> None:
    """Where the file system has extended attributes, this settles what the file is."""
    with suppress(OSError, AttributeError):
        os.setxattr(path, MARK, _stamp(path))


def is_marked_as_output(path: Path) -> bool:
    with suppress(OSError, AttributeError):
        return os.getxattr(path, MARK) == _stamp(path)
    return False


def holds_raw_data(path: Path, inputs: Iterable[Path]) -> bool:
    """Whether a file is a scanner's, or has an array that looks like k-space or like an input's."""
    if is_marked_as_output(path):
        return False
    with suppress(InputError), reading(path):
        source = Source(path)
        format = next((format for format in FORMATS if format.recognise(source)), None)
        if format is not None and format.read_scan is not None:
            return True
    # Coil images and noise look like anything, but an image has no axis of coils.
    shapes = {v.shape for file in inputs for v in _complex_arrays(file) if _has_coils(v)}
    return any(v.shape in shapes or _looks_like_kspace(path, v) for v in _complex_arrays(path))


def _stamp(path: Path) -> bytes:
    """It changes when something else is written into the same file."""
    status = path.stat()
    return f"{status.st_size} {status.st_mtime_ns}".encode()


def _complex_arrays(path: Path) -> Iterator[Variable]:
    variables: list[Variable] = []
    with suppress(InputError), reading(path):
        source = Source(source_files(path)[0])
        read = next((f.read_arrays for f in FORMATS if f.read_arrays and f.recognise(source)), None)
        variables += read(source.path).values() if read else ()
    return (v for v in variables if v.dtype.kind in "cV" or has_parts_axis(v.shape, v.dtype))


def _has_coils(variable: Variable) -> bool:
    return len(long_sides(variable.shape)) - (variable.dtype.kind not in "cV") > 2


def _looks_like_kspace(path: Path, variable: Variable) -> bool:
    with suppress(InputError), reading(path):
        array = as_numbers(variable.load(), "output")
        array = array if np.iscomplexobj(array) else join_parts(array)
        return any(_is_echo(array, axis, p) for axis, p in enumerate(energy_profiles(array)))
    return False


def _is_echo(array: np.ndarray, axis: int, profile: np.ndarray) -> bool:
    """Whether the energy along an axis is far more concentrated than its Fourier transform's."""
    if len(profile) < SHORTEST_AXIS or not profile.max() > PEAK_OVER_MEDIAN * np.median(profile):
        return False
    lines = np.moveaxis(array, axis, -1)
    lines = lines.reshape(1, -1) if lines.ndim == 1 else lines
    through_peak = np.abs(lines[..., profile.argmax()])
    strongest = np.argsort(through_peak, axis=None)[-LINES:]
    lines = lines[np.unravel_index(strongest, through_peak.shape)].astype(complex)
    return _spread(lines[-1:]) < 1 / CONCENTRATION and _spread(lines) < CONCENTRATION


def _spread(lines: np.ndarray) -> float:
    """The width of their energy, over that of their Fourier transforms'."""
    here, transformed = (np.linalg.norm(both, axis=0) for both in (lines, np.fft.fft(lines)))
    return support(here) / support(transformed)


# Checks the paths of outputs, so that a bad one is refused before the solve.


IMAGE_SUFFIXES = tuple(WRITERS)
ARRAY_SUFFIXES = tuple(suffix for suffix, format in WRITERS.items() if format.keeps_phase)
SUFFIXES = {"image": IMAGE_SUFFIXES, "maps": ARRAY_SUFFIXES, "report": (".json", ".html")}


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

    Unless `force` is set, none may replace raw data.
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
        # A checkpoint is checked when it is read. Maps have the shape of the k-space.
        is_guarded = targets and targets[0].exists() and role != "checkpoint" and not force
        alike = [source_files(spec)[0] for spec in inputs[:1] if role == "image"]
        if is_guarded and holds_raw_data(targets[0], alike):
            raise InputError(
                f"{printable(targets[0])} seems to hold raw k-space, which the {role} would "
                "replace; name another output, or set force (--force)"
            )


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
    elif place > 1 and words[0].startswith("sub-"):  # only `chunk` and the suffix follow `part`
        place -= ("-" not in words[-1]) + any(word.startswith("chunk-") for word in words)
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
