"""Frozen dataclasses that JAX can pass through `jit`, `vmap` and `grad`."""

import contextlib
import dataclasses
import functools
import json
import sys
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import numpy as np

from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax.errors import InputError

# Lets `jax.export` store the structure of our pytrees. Nothing is pickled or imported.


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
    position = [getattr(value, "__module__", ""), getattr(value, "__qualname__", "")]
    if _found(*position) is not value:
        raise InputError(
            f"{value!r:.60} cannot be serialised as part of an argument or a result; define a "
            "function at the top level of a module, or build the problem inside the function "
            "that you export"
        )
    return ["name", position]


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


# A neural network as a field: its arrays are leaves, and its activations and options are not.


class Network(NamedTuple):
    field: str
    structure: Any
    constants: tuple[Any, ...]
    """For each leaf of the structure, its value; or None where that is traced."""

    def arrays(self, value: Any) -> list[Any]:
        leaves = zip(self.structure.flatten_up_to(value), self.constants, strict=True)
        return [leaf for leaf, constant in leaves if constant is None]

    def rebuilt(self, arrays: list[Any]) -> Any:
        remaining = iter(arrays)
        return self.structure.unflatten(next(remaining) if c is None else c for c in self.constants)


def find_network(field: str, value: Any, ours: type) -> Network | None:
    """None if JAX can trace all of the value. Pytrees of the type `ours` see to their own fields.

    JAX cannot trace functions and text. Code that holds those, as a network does, also branches on
    its integers and flags.
    """

    def is_network(node: Any) -> bool:
        return callable(node) and not isinstance(node, ours)

    def constants_in(node: Any) -> list[Any]:
        leaves = jax.tree.leaves(node)
        kinds: tuple[type, ...] = (str, bool) if is_network(node) else (str,)
        if any(map(callable, leaves)):
            kinds = (str, int)
        return [leaf if callable(leaf) or isinstance(leaf, kinds) else None for leaf in leaves]

    constants = tuple(c for node in jax.tree.leaves(value, is_network) for c in constants_in(node))
    if all(constant is None for constant in constants):
        return None
    return Network(field, jax.tree.structure(value), constants)


# Frozen dataclasses that JAX can pass through `jit`, `vmap` and `grad`.


_PUBLIC_METHODS = {
    *("__init__", "__call__", "__add__", "__mul__", "__rmul__", "__matmul__"),
    *("adjoint", "norm", "gram_bound"),
    *("prox", "conjugate_prox", "warm_prox", "conjugate", "linear_terms"),
    *("curvature", "convexity", "smoothness", "probabilities", "draw"),
    *("sampling", "init", "steps", "update"),
}


def static(*, default: Any = dataclasses.MISSING, kw_only: bool = False) -> Any:
    """Mark a field as part of the compiled program: hashable, and a new value compiles again.

    Args:
        default: The field's default value, if it has one.
        kw_only: Whether it must be given by keyword.

    Examples:
        >>> class Shift(sj.Operator):
        ...     shape: tuple = sj.static()
        ...     by: int = sj.static(default=1)
        ...
        ...     def __call__(self, x):
        ...         return jnp.roll(x, self.by)
        >>> jax.tree.leaves(Shift((3,)))
        []
    """
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Pytree:
    """Every subclass is a frozen dataclass whose fields are leaves, unless marked `static`."""

    _networks: ClassVar[tuple[Network, ...]] = ()
    """The fields that also hold what JAX cannot trace, such as a network's activations."""
    _holds_users_trees: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in vars(cls))(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]

        keys = [jax.tree_util.GetAttrKey(name) for name in traced]

        def flatten(self: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            children = [getattr(self, name) for name in traced]
            for network in self._networks:
                index = traced.index(network.field)
                children[index] = network.arrays(children[index])
            return children, (*[getattr(self, name) for name in fixed], *self._networks)

        def flatten_with_keys(self: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            children, constants = flatten(self)
            return list(zip(keys, children, strict=True)), constants

        def unflatten(constants: tuple[Any, ...], children: Any) -> Pytree:
            # Skips __init__: JAX rebuilds trees from placeholders, which would fail its checks.
            self = object.__new__(cls)
            constants, networks = constants[: len(fixed)], constants[len(fixed) :]
            vars(self).update(zip(fixed + traced, (*constants, *children), strict=True))
            for network in networks:
                self._set(**{network.field: network.rebuilt(vars(self)[network.field])})
                self._set(_networks=networks)
            return self

        def init(self: Pytree, *args: Any, **kwargs: Any) -> None:
            given_init(self, *args, **kwargs)
            self._find_networks(traced)

        given_init = cls.__init__
        is_ours = cls.__module__.startswith("spdhg_jax.")
        cls._holds_users_trees = cls._holds_users_trees or not is_ours
        if cls._holds_users_trees:
            cls.__init__ = functools.wraps(given_init)(init)  # type: ignore[method-assign, assignment]
        if is_ours:
            for name in vars(cls).keys() & _PUBLIC_METHODS - set(fixed + traced):
                setattr(cls, name, standard_numerics(vars(cls)[name]))

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
        exportable(cls)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. The new values are not checked."""
        fields = vars(type(self))["__dataclass_fields__"]  # some may be set only when first read
        if unknown := changes.keys() - {*vars(self), *fields}:
            raise TypeError(f"{type(self).__name__} has no field {', '.join(sorted(unknown))}")
        copy = object.__new__(type(self))
        vars(copy).update(vars(self) | changes)
        if self._holds_users_trees:
            copy._find_networks(
                [n for n in changes.keys() & fields if not fields[n].metadata.get("static")]
            )
        return copy

    def _find_networks(self, fields: list[str]) -> None:
        kept = [network for network in self._networks if network.field not in fields]
        found = (find_network(name, vars(self).get(name), Pytree) for name in fields)
        if (networks := tuple(sorted([*kept, *filter(None, found)]))) or self._networks:
            self._set(_networks=networks)

    def _set(self, **values: Any) -> None:
        """Store fields from a constructor."""
        vars(self).update(values)
