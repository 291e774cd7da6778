"""Names the axes of a bare k-space array."""

from collections.abc import Sequence

import numpy as np

from spdhg_jax._core.scan import READOUT, SPACE, STACK, UNNAMED, Scan
from spdhg_jax._core.text import axis_list, dimensions, printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.layout import PIECE, bart_axes, long_sides, spread

AXIS_NAMES = ("coil", *STACK, *SPACE, *READOUT)
MAX_INFERRED_COILS = 128


def parse_axes(axes: str | Sequence[str]) -> tuple[str, ...]:
    names = tuple(n.strip().lower() for n in (axes.split(",") if isinstance(axes, str) else axes))
    if not set(names) <= set(AXIS_NAMES) or len(set(names)) < len(names):
        raise InputError(
            f"axes (--axes) {printable(','.join(names))} has an unknown or repeated name; "
            f"use each of {', '.join(AXIS_NAMES)} at most once"
        )
    return names


def given_axes(shape: tuple[int, ...], names: tuple[str, ...], cartesian: bool) -> tuple[str, ...]:
    """The user's names, which may pass over the axes of length 1."""
    needed, foreign = (("y", "x"), READOUT) if cartesian else (("sample",), SPACE)
    if not set(needed) <= set(names) or set(foreign) & set(names):
        raise InputError(
            f"axes (--axes) {axis_list(names)} does not suit this scan; name y and x (and z) for "
            "Cartesian data, or shot and sample for data with a trajectory (--traj)"
        )
    if len(names) == len(shape):
        return names
    if len(names) == len(long_sides(shape)):
        return spread(names, shape)
    raise InputError(
        f"axes (--axes) {axis_list(names)} names {len(names)} axes, but the k-space is "
        f"{dimensions(shape)}; give one name for each axis"
    )


def bart_kspace_axes(shape: tuple[int, ...], cartesian: bool) -> tuple[str, ...]:
    space = long_sides(shape[:3])
    if cartesian and len(space) < 2:
        raise _not_a_grid(shape)
    first_three = spread(SPACE[-len(space) :], shape[:3]) if cartesian else ("", "sample", "shot")
    names = bart_axes(first_three, shape)
    for axis, (name, length) in enumerate(zip(names, shape, strict=True)):
        if length > 1 and name in (UNNAMED, "set"):
            raise InputError(
                f"the k-space ({dimensions(shape)}) uses BART's dimension {axis}, which has no "
                "meaning here; name those longer than 1 in axes (--axes)"
            )
    return tuple(
        name if name in ("coil", *READOUT) or length > 1 else UNNAMED
        for name, length in zip(names, shape, strict=True)
    )


def infer_cartesian_axes(kspace: np.ndarray) -> tuple[str, ...]:
    """The one reading that fits: the shortest axis holds the coils, and the rest are a grid."""
    array = kspace.squeeze()
    if array.ndim < 2:
        raise _not_a_grid(kspace.shape)
    if array.ndim == 2:
        return with_single_coil(spread(("y", "x"), kspace.shape))
    coil = int(np.argmin(array.shape))
    if not _only_coils_fit(array, coil):
        example = "coil,y,x" if array.ndim == 3 else "frame," * (array.ndim > 4) + "slice,coil,y,x"
        raise InputError(
            f"cannot tell which axis of the {dimensions(kspace.shape)} k-space holds the coils; "
            f"pass axes (--axes), such as {example}, or a trajectory (--traj) if it is not "
            "Cartesian"
        )
    grid = SPACE[1 - array.ndim :]
    return spread((*grid[:coil], "coil", *grid[coil:]), kspace.shape)


def coil_doubts(scan: Scan) -> list[str]:
    """A warning if the axis that the user named "coil" is more likely a side of the grid."""
    if scan.coils <= MAX_INFERRED_COILS or all(
        n >= scan.coils for n in long_sides(scan.image_shape)
    ):
        return []
    return [
        f"axes (--axes) gives {scan.coils} coils on a matrix of {dimensions(scan.image_shape)}; "
        "check that the names are in the array's order"
    ]


def with_single_coil(names: tuple[str, ...]) -> tuple[str, ...]:
    """Takes the last spare axis, if there is one, for the axis of a single coil."""
    if "coil" in names or UNNAMED not in names:
        return names
    last = len(names) - 1 - names[::-1].index(UNNAMED)
    return (*names[:last], "coil", *names[last + 1 :])


def _only_coils_fit(array: np.ndarray, shortest: int) -> bool:
    coils, runner_up = sorted(array.shape)[:2]
    if array.ndim > 4 or coils == runner_up or coils > MAX_INFERRED_COILS:
        return False
    if array.ndim == 3 and (coils < 12 or runner_up >= 8 * coils):
        return True
    # Sizes alone cannot tell coils from partitions, or partitions from slices.
    peaked = [_peaks_at_centre(profile) for profile in energy_profiles(array)]
    if peaked.pop(shortest) and coils >= 12:
        return False
    return array.ndim == 3 or all(peaked)


def energy_profiles(array: np.ndarray) -> list[np.ndarray]:
    """The energy at each index of each axis, summed piece by piece in the order of memory."""
    outer = int(np.argmax(np.abs(array.strides)))
    profiles = [np.zeros(n) for n in array.shape]
    step = max(1, PIECE * array.shape[outer] // array.size)
    for start in range(0, array.shape[outer], step):
        part = slice(start, start + step)
        energy = np.square(np.abs(array[(slice(None),) * outer + (part,)]), dtype=float)
        for axis, profile in enumerate(profiles):
            others = tuple(a for a in range(array.ndim) if a != axis)
            profile[part if axis == outer else slice(None)] += energy.sum(others)
    return profiles


def _peaks_at_centre(profile: np.ndarray) -> bool:
    """Whether the energy falls away from the middle, as it does along an axis of k-space."""
    peak = profile.max()
    return bool(
        abs(profile.argmax() - len(profile) // 2) <= 1
        and np.median(profile) < peak / 4
        and max(profile[0], profile[-1]) < peak / 10
    )


def _not_a_grid(shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"the k-space is {dimensions(shape)}, which is not a 2D or 3D grid; "
        "pass a trajectory (--traj) if it is not Cartesian"
    )
