"""JAX cannot take a reverse derivative through a `while_loop`. This says so in the user's terms."""

import functools
from typing import Any, NoReturn

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from spdhg_jax.errors import InputError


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
