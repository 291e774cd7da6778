"""How many scans may be worked on at once."""

import math
import threading

from spdhg_jax._core.cores import usable_cores
from spdhg_jax._core.devices import default_platform
from spdhg_jax._core.threads import POLL_SECONDS
from spdhg_jax.io import Scan

# Of dense k-space. A scan that takes the room of all the cores is large enough to keep them busy.
_BYTES_PER_PLACE = 2**27
_ACCELERATOR_PLACES = 2  # one scan is prepared while another is solved


class Room:
    """A place for each core, and a limit on the scans' sizes together. Any scan fits alone."""

    def __init__(self) -> None:
        self.places = usable_cores() if default_platform() == "cpu" else _ACCELERATOR_PLACES
        self._sizes: list[int] = []
        self._change = threading.Condition()

    def wait(self, size: int = 0) -> None:
        """Returns once a scan of this size fits."""
        with self._change:
            while self._sizes and not self._fits(size):
                self._change.wait(POLL_SECONDS)

    def wait_until_empty(self) -> None:
        self.wait(self.places * _BYTES_PER_PLACE + 1)

    def enter(self, size: int) -> None:
        with self._change:
            self.wait(size)
            self._sizes.append(size)

    def leave(self, size: int) -> None:
        with self._change:
            self._sizes.remove(size)
            self._change.notify_all()

    def _fits(self, size: int) -> bool:
        has_memory = sum(self._sizes) + size <= self.places * _BYTES_PER_PLACE
        return has_memory and len(self._sizes) < self.places


def size_of(scan: Scan) -> int:
    """In bytes. Off the grid, the coil images may be far larger than the samples."""
    coil_images = math.prod((*scan.stack_shape, scan.coils, *scan.image_shape))
    return max(scan.kspace.nbytes, coil_images * scan.kspace.itemsize)
