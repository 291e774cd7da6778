"""How slices are laid out on the hardware: one to a core on a CPU, in batches on an accelerator."""

import math
import os
from typing import Any, NamedTuple

from spdhg_jax.solvers.sampling import Partition, Sampling, Shuffled

_BATCH_ENTRIES = 2**25  # of coil images; half a gigabyte or so of maps and data
_ACCELERATOR_COILS = 4


class Schedule(NamedTuple):
    devices: list[Any]
    """One entry for each thread."""
    batch: int
    sampling: Sampling


def schedule_for(platform: str, devices: list[Any], slices: int, entries: int) -> Schedule:
    if platform == "cpu":
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return Schedule(devices[:1] * min(cores or 1, slices), 1, Shuffled())
    # One small slice, a coil at a time, would leave most of an accelerator idle.
    batch = max(1, min(_BATCH_ENTRIES // entries, math.ceil(slices / len(devices))))
    is_small = entries <= _BATCH_ENTRIES
    sampling = Partition(_ACCELERATOR_COILS, shuffled=True) if is_small else Shuffled()
    return Schedule(devices, batch, sampling)
