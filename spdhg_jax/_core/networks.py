"""A neural network as a field: its arrays are leaves, and its activations and options are not."""

from typing import Any, NamedTuple

import jax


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
