"""Which device the work is on. Code that is traced cannot tell, and uses `by_platform`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

Result = TypeVar("Result")

_ALIGNMENT = 64  # bytes, as XLA asks


def usable_devices() -> list[Any]:
    """The caller's `jax.default_device`, which other threads do not inherit; or else all."""
    chosen = jax.default_device.value
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def default_platform() -> str:
    return usable_devices()[0].platform


def platform_of(arrays: Any) -> str:
    """Where JAX runs a function of these: on the device that one is committed to, if any is."""
    for leaf in jax.tree.leaves(arrays):
        if _is_on_a_device(leaf) and leaf.committed:
            return _platform(leaf)
    return default_platform()


def reduced(reduce: Callable[[Any], Any], array: Any) -> np.ndarray:
    """reduce(array), for a concrete array. Only the result leaves an accelerator.

    Other arrays are reduced by NumPy, which compiles nothing. Pass a named function, since a new
    lambda would be compiled again.
    """
    if _is_on_a_device(array) and _platform(array) != "cpu":
        with jax.ensure_compile_time_eval():
            return np.asarray(jax.jit(reduce)(array))
    return np.asarray(reduce(np.asarray(array)))


def copy_to_device(array: np.ndarray) -> jax.Array:
    """An array that shares no memory with this one. A CPU takes an aligned copy over as it is."""
    memory = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    copy = memory[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return jax.device_put(copy)


def by_platform(on_cpu: Callable[[], Result], on_accelerator: Callable[[], Result]) -> Result:
    """Two ways to the same result. Both are traced, and only the device's own is compiled."""
    return lax.platform_dependent(cpu=on_cpu, default=on_accelerator)


def _is_on_a_device(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)


def _platform(array: jax.Array) -> str:
    return next(iter(array.devices())).platform
