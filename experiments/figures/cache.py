"""Finished runs on disk, so that an interrupted command goes on where it stopped."""

import functools
import hashlib
import inspect
import re
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

import spdhg_jax as sj
from experiments.figures.files import whole_file

Arrays = dict[str, Any]

ROOT = Path(__file__).parents[2]
VERSIONS = {"spdhg_jax": sj.__version__} | {
    name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "optax")
}


def path_of(folder: Path, function: Callable[..., Arrays], *arguments: Any) -> Path:
    """The arguments must hold a run's whole set-up: they, the code and the versions are its key."""
    code = code_digest(Path(inspect.getfile(function)))
    key = hashlib.sha256(repr((arguments, code, VERSIONS)).encode()).hexdigest()[:24]
    return folder / f"{function.__name__}-{key}.npz"


def store(path: Path, arrays: Arrays) -> None:
    with whole_file(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def load(path: Path) -> Arrays:
    with np.load(path) as stored:
        return {field: array[()] for field, array in stored.items()}


@functools.cache
def code_digest(module: Path) -> str:
    """Of the package, the module and the experiments that it imports. No drawing is among them."""
    package = Path(sj.__file__).parent
    files = [*sorted(package.rglob("*.py")), *sorted(package.glob("data/*")), module]
    for file in files:  # which grow
        for place, names in re.findall(r"from (experiments\S*) import (\([^)]*|.*)", _text(file)):
            stem = ROOT.joinpath(*place.split("."))
            found = [
                stem.with_suffix(".py"),
                *(stem / f"{n}.py" for n in re.findall(r"\w+", names)),
            ]
            files += [path for path in found if path.exists() and path not in files]
    return hashlib.sha256("\0".join(map(_text, files)).encode()).hexdigest()


def _text(file: Path) -> str:
    return file.read_text("latin-1")
