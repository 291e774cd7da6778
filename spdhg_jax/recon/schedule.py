"""How slices are laid out on the hardware.

A CPU takes one to a core, and an accelerator takes batches. Several devices share a volume or a
series, unless there is one for each.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from spdhg_jax._core.cores import usable_cores
from spdhg_jax._core.scan import Scan

# By the counts that `.ci/gpu` prints, a step on so many entries of coil images spends
# several times as long on its bytes as on launching its kernels.
_BUSY_ENTRIES = 2**21
_BYTES_AN_ENTRY = 100  # of a coil image: what the compilers give `solve`, with room to spare
_USUAL_MEMORY = 2**33  # of a device that does not say


class Schedule(NamedTuple):
    devices: list[Any]
    """One entry for each thread."""
    batch: int
    shared_by: tuple[Any, ...] = ()
    """The devices among which each problem is divided, if it is."""


def schedule_for(
    platform: str, devices: list[Any], problems: int, coils: int, shape: tuple[int, ...]
) -> Schedule:
    """For so many problems, each with an image of this shape."""
    pixels = math.prod(shape)
    memory = (devices[0].memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)
    fitting = memory // (_BYTES_AN_ENTRY * coils * pixels)
    if len(devices) > 1 and len(shape) > 2 and (problems < len(devices) or not fitting):
        return Schedule(devices[:1], 1, tuple(devices))
    if platform == "cpu":
        return Schedule(devices[:1] * min(usable_cores(), problems), 1)
    wanted = math.ceil(_BUSY_ENTRIES / pixels)
    batch = max(1, min(wanted, fitting, math.ceil(problems / len(devices))))
    return Schedule(devices, batch)


def in_host_memory(scan: Scan, devices: Sequence[Any]) -> contextlib.AbstractContextManager:
    """Where to build what the devices may share, since it may not fit one of them."""
    may_be_shared = len(devices) > 1 and (len(scan.image_shape) > 2 or bool(scan.frame_counters))
    if may_be_shared and devices[0].platform != "cpu":
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()
