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

    A network is whatever can be called. Its code branches on its integers and flags, so they are
    constants too.
    """

    def is_network(node: Any) -> bool:
        return callable(node) and not isinstance(node, ours)

    def is_constant(leaf: Any, node: Any) -> bool:
        return callable(leaf) or isinstance(leaf, (str, int) if is_network(node) else str)

    nodes = jax.tree.leaves(value, is_network)
    constants = tuple(
        leaf if is_constant(leaf, node) else None
        for node in nodes
        for leaf in jax.tree.leaves(node)
    )
    if all(constant is None for constant in constants):
        return None
    return Network(field, jax.tree.structure(value), constants)
