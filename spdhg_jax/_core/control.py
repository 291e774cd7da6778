"""Control flow that Python takes where it knows the values, and XLA where they are traced.

Python compiles a branch only when a run comes to it, and most runs never do.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spdhg_jax._core import checks


def repeat(condition: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
    """`lax.while_loop`."""
    if not checks.is_concrete(state):
        return lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


def when(condition: Any, body: Callable[[Any], Any], state: Any) -> Any:
    """body(state) if the condition holds, and else the state."""
    if checks.is_concrete(condition):
        return body(state) if condition else state
    # Under `vmap`, a `cond` would run its body always, and this only if some row asks for it.
    once = condition, state
    return lax.while_loop(lambda c: c[0], lambda c: (jnp.asarray(False), body(c[1])), once)[1]


def either(condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """`lax.cond`."""
    if checks.is_concrete(condition):
        return if_true() if condition else if_false()
    return lax.cond(condition, if_true, if_false)


def on_host(tree: Any) -> Any:
    """The tree with its known arrays in NumPy, where arithmetic on them compiles nothing.

    They are copies, since a view would keep an array from being donated.
    """
    for leaf in jax.tree.leaves(tree):  # the transfers from an accelerator then overlap
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer):
            leaf.copy_to_host_async()
    return jax.tree.map(lambda a: a if isinstance(a, jax.core.Tracer) else np.array(a), tree)
