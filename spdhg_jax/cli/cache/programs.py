"""Keeps traced programs between runs, as `jax.export` serialises them. Nothing is pickled.

JAX's cache finds machine code by the program's text, and tracing and lowering to get that text take
up to a third of a short run. Here the text is found by the function's name and its arguments'
types. What cannot be read, written or exported is left to `jit`, and this module's logger says why.
"""

import hashlib
import logging
import os
import zlib
from collections.abc import Callable
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.tree_util import PyTreeDef

import spdhg_jax
from spdhg_jax._core.cores import usable_cores
from spdhg_jax._core.exporting import plain
from spdhg_jax._core.programs import Program, Signature
from spdhg_jax.errors import InputError
from spdhg_jax.io.atomic import atomic_write

_log = logging.getLogger(__name__)


class StoredPrograms:
    """A `Program.store`."""

    def __init__(self, folder: Path, source: str) -> None:
        """`source` is the `source_digest`."""
        self._folder, self._source = folder, source

    def __call__(
        self, program: Program, signature: Signature, flat: Callable, shapes: list
    ) -> Callable:
        """`flat` itself, if it cannot be exported. `jit` will name a fault in its arguments."""
        try:
            path = self._folder / _key(self._source, program, signature)
            if (text := _read(path)) is None:
                text = bytes(jax.export.export(jax.jit(flat))(*shapes).serialize())
                _write(path, text)
            # From the text, so that the first run and the next compile the very same program.
            return jax.export.deserialize(bytearray(text)).call
        except (ValueError, NotImplementedError) as error:  # how `plain` and `jax.export` refuse
            _log.info("%s cannot be exported: %s", program.__name__, error)
            return flat


def _read(path: Path) -> bytes | None:
    try:
        return zlib.decompress(path.read_bytes())  # which checks its checksum
    except (OSError, zlib.error) as error:
        _log.info("%s is traced, since it cannot be read: %s", path.name, error)
        return None


def _write(path: Path, text: bytes) -> None:
    try:
        with atomic_write(path, durable=False) as file:
            file.write(zlib.compress(text))
    except InputError as error:
        _log.info("%s", error)


def _key(source: str, program: Program, signature: Signature) -> str:
    """A digest of all that tracing can read. `plain` refuses what has no name, such as a lambda."""
    versions = (spdhg_jax.__version__, jax.__version__, jaxlib.__version__, np.__version__)
    machine = (usable_cores(), os.environ.get("PJRT_NPROC"), jax.device_count())
    fixed, trees, *types = signature
    arguments = (plain(fixed), [_structure(tree) for tree in trees], types)
    name = (program.__module__, program.__qualname__)
    everything = (source, versions, machine, jax.config.values, name, arguments)
    digest = hashlib.sha256(repr(everything).encode()).hexdigest()
    return f"traced_{program.__name__}-{digest}-cache"


def _structure(tree: PyTreeDef) -> list:
    kind, statics = tree.node_data() or (None, None)
    return [repr(kind), plain(statics), *map(_structure, tree.children())]


def source_digest() -> str | None:
    """None if the package is installed without its source, or a part of that cannot be read."""
    root, digest = Path(spdhg_jax.__file__).parent, hashlib.sha256()
    files = sorted(root.rglob("*.py"))
    try:
        for file in files:
            digest.update(f"{file.relative_to(root)}\0".encode() + file.read_bytes() + b"\0")
    except OSError:
        return None
    return digest.hexdigest() if Path(__file__) in files else None
