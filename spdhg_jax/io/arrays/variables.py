"""Chooses one array from a file that holds several."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np

from spdhg_jax._core.text import dimensions, printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.layout import has_parts_axis, is_mask, long_sides

MAX_LISTED = 20


@dataclass(frozen=True)
class Variable:
    """An array in a file, known by its header until it is loaded."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], np.ndarray]


def _is_complex_grid(variable: Variable) -> bool:
    is_complex = variable.dtype.kind in "cV" or has_parts_axis(variable.shape, variable.dtype)
    return is_complex and len(long_sides(variable.shape)) >= 2


def _is_mask(variable: Variable) -> bool:
    return variable.dtype.kind != "V" and math.prod(variable.shape) > 1 and is_mask(variable.load())


def _is_trajectory(variable: Variable) -> bool:
    sides = long_sides(variable.shape)
    if variable.dtype.kind in "cV":
        return 1 <= len(sides) <= 2
    return len(sides) >= 2 and bool({sides[0], sides[-1]} & {2, 3})


SUITS: dict[str, Callable[[Variable], bool]] = {
    "k-space": _is_complex_grid,
    "maps": _is_complex_grid,
    "mask": _is_mask,
    "trajectory": _is_trajectory,
    "basis": lambda variable: 1 <= len(long_sides(variable.shape)) <= 2,
}


def choose(arrays: Mapping[str, Variable], role: str, taken: Collection[str]) -> str:
    """The name of the only array that suits `role`, among those not `taken` for another."""
    free = {name: array for name, array in arrays.items() if name not in taken}
    if not free:
        raise InputError(f"there is no numeric array for the {role}; save it as one")
    candidates = {name: array for name, array in free.items() if SUITS[role](array)} or free
    if len(candidates) > 1:
        remedy = "choose one with FILE:NAME"
        if role == "k-space":
            remedy += (
                ", and pass any that are a trajectory or maps to --traj or --maps in that form"
            )
        raise InputError(f"several arrays could be the {role}: {listing(candidates)}; {remedy}")
    return next(iter(candidates))


def listing(arrays: Mapping[str, Variable]) -> str:
    entries = [f"{printable(name, 64)} ({dimensions(a.shape)})" for name, a in arrays.items()]
    if len(entries) > MAX_LISTED:
        entries[MAX_LISTED:] = [f"and {len(entries) - MAX_LISTED} more"]
    return ", ".join(entries) or "no numeric array"
