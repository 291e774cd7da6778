"""Checks of values. Under `jit` nothing can be refused, so a value out of range becomes NaN."""

import numbers
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from spdhg_jax._core.devices import reduced
from spdhg_jax.errors import InputError


def is_concrete(tree: Any) -> bool:
    kinds = set(map(type, jax.tree.leaves(tree)))
    return not any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def is_tracing() -> bool:
    """Whether this is inside `jit`, or a loop of JAX, where even a constant is traced."""
    return not is_concrete(checkpoint_name(0, "probe"))  # an identity, which touches no device


def _all_finite(array: Any) -> Any:
    return array.__array_namespace__().isfinite(array).all()


def finite(name: str, value: Any) -> Any:
    """`value` as an array of floats or a Python float, free of NaN and infinity."""
    if not is_concrete(value):
        return as_floats(jnp.asarray(value))
    if isinstance(value, numbers.Real):
        # One type for 1, 1.0 and np.float32(1), so that none of them compiles again.
        value = float(value)
    else:
        if not isinstance(value, jax.Array):
            value = np.asarray(value)
            if value.dtype.kind not in "biufc":
                raise InputError(
                    f"{name} must hold numbers, not {value.dtype}; pass a numeric array"
                )
            value = value.astype(value.dtype.newbyteorder("="), copy=False)
        value = as_floats(value)
    if not reduced(_all_finite, value):
        raise InputError(f"{name} holds NaN or infinity; replace those values with finite ones")
    return value


def as_floats(array: Any) -> Any:
    """Integers and half precision overflow in silence. They are widened as NumPy widens them."""
    if array.dtype.kind in "fc" and array.dtype.itemsize >= 4:
        return array
    return array.astype(jax.dtypes.canonicalize_dtype(np.result_type(array.dtype, np.float32)))


def nan_unless(is_valid: Any, value: Any) -> Any:
    """A product, so that the gradient is NaN too."""
    return value * jnp.where(is_valid, jnp.ones_like(jnp.real(value), shape=()), jnp.nan)


def nonnegative(name: str, value: Any) -> Any:
    return _above_zero(name, value, operator.ge, "0 or more")


def positive(name: str, value: Any) -> Any:
    return _above_zero(name, value, operator.gt, "more than 0")


def _above_zero(name: str, value: Any, compare: Callable, limit: str) -> Any:
    value = finite(name, value)
    if np.iscomplexobj(value):
        raise InputError(f"{name} must be {limit}, but it is complex")
    if not is_concrete(value):
        return nan_unless(compare(value, 0) & jnp.isfinite(value), value)
    if not compare(least := np.asarray(value).min(), 0):
        raise InputError(f"{name} must be {limit}, but it is {least:g}")
    return value


def whole_number(name: str, value: Any, least: int = 1) -> int:
    is_array = isinstance(value, jax.Array) and is_concrete(value)
    if is_array and not value.shape and jax.dtypes.issubdtype(value.dtype, np.integer):
        value = value.item()
    if not isinstance(value, numbers.Integral) or value < least:
        remedy = "" if is_concrete(value) else "; under jit, make it a static argument"
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}{remedy}")
    return int(value)


def one_of(name: str, value: Any, choices: Any) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def prng_key(key: Any) -> jax.Array:
    """A typed key, from either kind of JAX key."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and not key.shape:
        return key
    if dtype == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    raise InputError("key must be one JAX key, such as jax.random.key(0); use vmap for several")
