"""What a check is, and how a result is compared with its reference."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from spdhg_jax.errors import InputError


class Check(NamedTuple):
    name: str
    reference: str
    error: Callable[[], float]
    """Runs on the default device, and gives the relative error."""
    limit: float
    is_short: bool = False
    """Whether `spdhg check` runs it without `--full`."""
    runs_alone: bool = False
    """Whether it needs the main thread, and nothing beside it."""


def relative_error(found: Any, expected: Any) -> float:
    """The largest among the arrays of two pytrees. It is NaN if an entry is."""

    def of_array(found: Any, expected: Any) -> float:
        difference = np.ravel(found) - np.ravel(expected)
        return float(np.linalg.norm(difference) / (np.linalg.norm(np.ravel(expected)) or 1))

    return float(np.max(jax.tree.leaves(jax.tree.map(of_array, found, expected))))


def against_double(
    name: str, compute: Callable[[], Any], limit: float = 2e-5, is_short: bool = False
) -> Check:
    """`compute` takes its inputs from NumPy in double precision, which JAX rounds unless told.

    The usual limit is well under the error of a product in TF32, which is about 3e-4.
    """

    def error() -> float:
        found = compute()
        with jax.enable_x64(), jax.default_device(cpu()):
            return relative_error(found, compute())

    return Check(name, "float64 on the CPU", error, limit, is_short)


def cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        raise InputError("the check compares with the CPU; add cpu to JAX_PLATFORMS") from error


def noise(seed: int, *shape: int) -> np.ndarray:
    """Complex and normal, in double precision."""
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return real + 1j * imaginary
