"""The arithmetic that the library runs under, whatever the caller's settings."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def standard_numerics(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For each way into the library.

    The library multiplies real by complex and broadcasts weights, so it needs JAX's standard
    promotion. An accelerator would multiply a user's matrices in TF32 or bfloat16, and the adjoint
    of the user's operator would then be only roughly true.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with (
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.default_matmul_precision("highest"),
        ):
            return function(*args, **kwargs)

    return call
