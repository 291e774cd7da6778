"""Frozen dataclasses that JAX can pass through `jit`, `vmap` and `grad`."""

import dataclasses
from typing import Any, Self, dataclass_transform

import jax

from spdhg_jax._core.exporting import exportable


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

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in vars(cls))(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]

        def flatten(self: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in traced]
            return children, tuple(getattr(self, name) for name in fixed)

        def unflatten(constants: tuple[Any, ...], children: Any) -> Pytree:
            # Skips __init__: JAX rebuilds trees from placeholders, which would fail its checks.
            self = object.__new__(cls)
            vars(self).update(zip(fixed + traced, (*constants, *children), strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        exportable(cls)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. The new values are not checked."""
        fields = vars(type(self))["__dataclass_fields__"]  # some may be set only when first read
        if unknown := changes.keys() - {*vars(self), *fields}:
            raise TypeError(f"{type(self).__name__} has no field {', '.join(sorted(unknown))}")
        copy = object.__new__(type(self))
        vars(copy).update(vars(self) | changes)
        return copy

    def _set(self, **values: Any) -> None:
        """Store fields from a constructor."""
        vars(self).update(values)
