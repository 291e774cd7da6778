"""Keeps traced programs between runs, as `jax.export` serialises them. Nothing is pickled.

JAX's cache finds machine code by the program's text, and tracing and lowering to get that text is
most of a short run. Here the text is found by the function's name and its arguments' types.
"""

import functools
import hashlib
import inspect
import os
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

import jax
import jaxlib
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.tree_util import PyTreeDef

import spdhg_jax
from spdhg_jax._core.cores import usable_cores
from spdhg_jax._core.exporting import plain
from spdhg_jax._core.programs import Program


class Entries(Protocol):
    def get(self, key: str) -> bytes | None: ...
    def put(self, key: str, value: bytes) -> None: ...


class StoredPrograms:
    """A `Program.runner`. Make it outside any trace."""

    def __init__(self, entries: Entries) -> None:
        self._entries, self._untraced = entries, get_opaque_trace_state()
        self._loaded: dict[tuple, Callable | None] = {}
        self._locks: dict[tuple, threading.Lock] = {}

    def __call__(self, program: Program, args: tuple, kwargs: dict[str, Any]) -> Any:
        # Inside another program it is part of that one. Accelerators are left to JAX.
        if get_opaque_trace_state() != self._untraced or jax.default_backend() != "cpu":
            return program.jitted(*args, **kwargs)
        given = dict(inspect.signature(program.function).bind(*args, **kwargs).arguments)
        fixed = {n: given.pop(n) for n in program.options["static_argnames"] if n in given}
        donated = {n: given.pop(n) for n in program.options["donate_argnames"] if n in given}
        (used_up, kept), trees = zip(*map(jax.tree.flatten, (donated, given)), strict=True)
        types = tuple(map(jax.typeof, used_up + kept))
        call = (program, tuple(fixed.items()), trees, types, jax.enable_x64.value)

        def flat(used_up: list, kept: list) -> Any:
            return program.function(
                **fixed, **trees[0].unflatten(used_up), **trees[1].unflatten(kept)
            )

        with self._locks.setdefault(call, threading.Lock()):
            if call not in self._loaded:
                self._loaded[call] = self._load(call, flat, used_up, kept)
        stored = self._loaded[call]
        return program.jitted(*args, **kwargs) if stored is None else stored(used_up, kept)

    def _load(self, call: tuple, flat: Callable, *leaves: list) -> Callable | None:
        """None if it cannot be stored. If the fault is in the arguments, `jit` will say so."""
        try:
            key = _key(*call)
            with suppress(Exception):  # a missing, damaged or locked entry only costs a tracing
                return _callable(zlib.decompress(self._entries.get(key) or b""), call[0])
            text = bytes(jax.export.export(jax.jit(flat))(*leaves).serialize())
            with suppress(Exception):
                self._entries.put(key, zlib.compress(text))
            # From the text, so that the first run and the next compile the very same program.
            return _callable(text, call[0])
        except Exception:
            return None


def _callable(text: bytes, program: Program) -> Callable:
    exported = jax.export.deserialize(bytearray(text))

    def call(used_up: list, kept: list) -> Any:
        return exported.call(used_up, kept)

    call.__name__ = program.__name__
    options = None if program.runs_long else _quick_compilation()
    return jax.jit(call, donate_argnums=0, compiler_options=options)


@functools.cache
def _quick_compilation() -> dict[str, Any] | None:
    """XLA's simpler code generator takes half the time to compile. Not every XLA has it."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return options


def _key(
    program: Program, fixed: tuple, trees: tuple[PyTreeDef, ...], types: tuple, _: bool
) -> str:
    """A digest of all that tracing can read. `plain` refuses what has no name, such as a lambda."""
    versions = (spdhg_jax.__version__, jax.__version__, jaxlib.__version__, np.__version__)
    machine = (usable_cores(), os.environ.get("PJRT_NPROC"), jax.device_count())
    arguments = (plain(fixed), [_structure(tree) for tree in trees], types)
    name = (program.__module__, program.__qualname__)
    everything = (_source_digest(), versions, machine, jax.config.values, name, arguments)
    return f"traced_{program.__name__}-{hashlib.sha256(repr(everything).encode()).hexdigest()}"


def _structure(tree: PyTreeDef) -> list:
    kind, statics = tree.node_data() or (None, None)
    return [repr(kind), plain(statics), *map(_structure, tree.children())]


@functools.cache
def _source_digest() -> str:
    root, digest = Path(spdhg_jax.__file__).parent, hashlib.sha256()
    files = sorted(root.rglob("*.py"))
    if Path(__file__) not in files:
        raise OSError("the package is installed without its source")
    for file in files:
        digest.update(f"{file.relative_to(root)}\0".encode() + file.read_bytes() + b"\0")
    return digest.hexdigest()
