"""Finished runs on disk, so that an interrupted command goes on where it stopped."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

import spdhg_jax as sj
from experiments.figures.files import whole_file

Arrays = dict[str, Any]

VERSIONS = {"spdhg_jax": sj.__version__} | {
    name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "optax")
}


@dataclass(frozen=True)
class Cache:
    """`cache(function, *arguments)` is `function(*arguments)`, computed once.

    The function returns a dict of arrays, and its arguments must hold its whole set-up: they and
    the versions are the key. Functions named in `redo` are computed again.
    """

    folder: Path
    redo: tuple[str, ...] = ()
    on_compute: Callable[[str], object] = lambda name: None

    def __call__(self, function: Callable[..., Arrays], *arguments: Any) -> Arrays:
        name = function.__name__
        key = hashlib.sha256(repr((arguments, VERSIONS)).encode()).hexdigest()[:24]
        path = self.folder / f"{name}-{key}.npz"
        if name in self.redo or not path.exists():
            self.on_compute(name)
            arrays = function(*arguments)
            with whole_file(path) as file:
                np.savez(file, allow_pickle=False, **arrays)
        with np.load(path) as stored:
            return {field: array[()] for field, array in stored.items()}
