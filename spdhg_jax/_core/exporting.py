"""Lets `jax.export` store the structure of our pytrees. Nothing is pickled or imported."""

import contextlib
import functools
import json
import sys
from typing import Any, TypeVar

import jax
import numpy as np

from spdhg_jax.errors import InputError

Kind = TypeVar("Kind", bound=type)
_NAMES: set[str] = set()


def exportable(kind: Kind) -> Kind:
    """Register a NamedTuple, or a class that is a pytree already."""
    # Our own classes keep their stored name if they move to another module.
    package = kind.__module__.partition(".")[0]
    name = f"{package if package == 'spdhg_jax' else kind.__module__}.{kind.__qualname__}"
    if name in _NAMES and package == "spdhg_jax":  # the operator `Diagonal`, and then the rule
        name = f"{kind.__module__}.{kind.__qualname__}"
    _NAMES.add(name)
    with contextlib.suppress(ValueError):  # a class that is defined again, as in a notebook
        if issubclass(kind, tuple):
            jax.export.register_namedtuple_serialization(kind, serialized_name=name)
        else:
            jax.export.register_pytree_node_serialization(
                kind,
                serialized_name=name,
                serialize_auxdata=lambda statics: json.dumps(plain(statics)).encode(),
                deserialize_auxdata=lambda text: _restored(json.loads(bytes(text))),
            )
    return kind


def plain(value: Any) -> Any:
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) in (tuple, list):
        return [type(value).__name__, [plain(entry) for entry in value]]
    if type(value) is dict:
        return ["dict", [plain(item) for item in value.items()]]
    if isinstance(value, np.dtype):
        return ["dtype", value.name]
    place = [getattr(value, "__module__", ""), getattr(value, "__qualname__", "")]
    if _found(*place) is not value:
        raise InputError(
            f"{value!r:.60} cannot be serialised as part of an argument or a result; define a "
            "function at the top level of a module, or build the problem inside the function "
            "that you export"
        )
    return ["name", place]


def _restored(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    kind, content = value
    if kind == "dtype":
        return np.dtype(content)
    if kind != "name":
        return {"tuple": tuple, "list": list, "dict": dict}[kind](map(_restored, content))
    if (found := _found(*content)) is None:
        raise InputError(f"the exported function needs {'.'.join(content)}; import that first")
    return found


def _found(module: str, name: str) -> Any:
    return functools.reduce(
        lambda at, part: getattr(at, part, None), name.split("."), sys.modules.get(module)
    )
