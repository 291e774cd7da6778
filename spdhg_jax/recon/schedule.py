"""How slices are laid out on the hardware: one to a core on a CPU, in batches on an accelerator."""

import math
from typing import Any, NamedTuple

import jax

from spdhg_jax._core.cores import usable_cores
from spdhg_jax.solvers.sampling import Partition, Sampling, Shuffled

_BATCH_ENTRIES = 2**25  # of coil images; half a gigabyte or so of maps and data
_ACCELERATOR_COILS = 4


class Schedule(NamedTuple):
    devices: list[Any]
    """One entry for each thread."""
    batch: int
    sampling: Sampling


def usable_devices() -> list[Any]:
    """The caller's `jax.default_device`, which other threads do not inherit; or else all."""
    chosen = jax.config.values["jax_default_device"]
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def schedule_for(platform: str, devices: list[Any], slices: int, entries: int) -> Schedule:
    if platform == "cpu":
        return Schedule(devices[:1] * min(usable_cores(), slices), 1, Shuffled())
    # One small slice, a coil at a time, would leave most of an accelerator idle.
    batch = max(1, min(_BATCH_ENTRIES // entries, math.ceil(slices / len(devices))))
    is_small = entries <= _BATCH_ENTRIES
    sampling = Partition(_ACCELERATOR_COILS, shuffled=True) if is_small else Shuffled()
    return Schedule(devices, batch, sampling)
