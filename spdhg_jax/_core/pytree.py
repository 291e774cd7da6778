"""Frozen dataclasses that JAX can pass through `jit`, `vmap` and `grad`."""

import dataclasses
import functools
from typing import Any, ClassVar, Self, dataclass_transform

import jax

from spdhg_jax._core.exporting import exportable
from spdhg_jax._core.networks import Network, find_network
from spdhg_jax._core.numerics import standard_numerics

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

        def flatten(self: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            children = {name: getattr(self, name) for name in traced}
            for network in self._networks:
                children[network.field] = network.arrays(children[network.field])
            keyed = [(jax.tree_util.GetAttrKey(name), child) for name, child in children.items()]
            return keyed, (*(getattr(self, name) for name in fixed), *self._networks)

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

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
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
