"""Control flow, for values that may be known or traced."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from spdhg_jax._core import checks
from spdhg_jax.errors import InputError

# Control flow that Python takes where it knows the values, and XLA where they are traced.
#
# Python compiles a branch only when a run comes to it, and most runs never do.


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


def computed_if(
    condition: Any, function: Callable[[Any], Any], argument: Any, otherwise: Any
) -> Any:
    """function(argument) if the condition holds."""
    if checks.is_concrete(condition):
        return function(argument) if condition else otherwise

    # Under `vmap`, XLA would move a body that ignores its carry out of the loop, and always run it.
    def body(carry: Any) -> Any:
        return function(lax.optimization_barrier((carry, argument))[1])

    return when(condition, body, otherwise)


def either(condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """`lax.cond`."""
    if checks.is_concrete(condition):
        return if_true() if condition else if_false()
    return lax.cond(condition, if_true, if_false)


def on_host(tree: Any) -> Any:
    """The tree with its known arrays in NumPy, where arithmetic on them compiles nothing.

    They are copies, since a view would keep an array from being donated.
    """
    leaves, structure = jax.tree.flatten(tree)
    copies = [a if isinstance(a, jax.core.Tracer) else np.array(a) for a in leaves]
    return jax.tree.unflatten(structure, copies)


def prefetch(*arrays: Any) -> None:
    """Starts all their transfers from an accelerator, so that `on_host` waits only once."""
    for array in arrays:
        if not isinstance(array, jax.core.Tracer | np.ndarray | np.generic):
            array.copy_to_host_async()


# JAX cannot take a reverse derivative through a `while_loop`. This says so in the user's terms.


class NoReverseDerivative(InputError):
    pass


def forward_only(x: Any) -> Any:
    """x itself. `jax.jvp` passes through it, and `jax.grad` raises NoReverseDerivative."""
    return jax.tree.map(_identity().bind, x)


def _refuse(*_: Any) -> NoReturn:
    raise NoReverseDerivative(
        "jax.grad cannot pass a prox that iterates until it settles, such as that of a data term "
        "which sums two non-quadratic functionals; give each a block of its own, or use jax.jacfwd"
    )


@functools.cache
def _identity() -> Primitive:
    """Reverse mode is forward mode transposed, and only a primitive has a rule for transposing."""
    identity = Primitive("forward_only")
    identity.def_impl(lambda x: x)
    identity.def_abstract_eval(lambda x: x)
    mlir.register_lowering(identity, lambda _, x: [x])
    batching.defvectorized(identity)
    ad.deflinear2(identity, _refuse)
    return identity
