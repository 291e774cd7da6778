"""One image's samples, on the grid or off it, read a few at a time."""

import math
from typing import NamedTuple, Self

import numpy as np

from spdhg_jax._core import checks
from spdhg_jax._core.scan import sampled_anywhere
from spdhg_jax._core.vectors import AnyArray
from spdhg_jax.errors import InputError


class ImageSamples(NamedTuple):
    """A "position" is a row of indices into `mask`, and `places` are `(…, mask.ndim)`."""

    kspace: np.ndarray
    mask: np.ndarray
    trajectory: np.ndarray | None

    @classmethod
    def of(cls, kspace: AnyArray, mask: AnyArray | None, trajectory: AnyArray | None) -> Self:
        if not checks.is_concrete((kspace, mask, trajectory)):
            raise InputError("a traced scan cannot be inspected; call this outside jit and vmap")
        kspace = np.asarray(kspace)
        if kspace.ndim < 2 or not kspace.size or kspace.dtype.kind not in "iufc":
            raise InputError(
                f"kspace is {kspace.dtype} of shape {kspace.shape}; pass numbers as (coil, *grid)"
            )
        grid = kspace.shape[1:]
        if trajectory is not None:
            trajectory = np.asarray(checks.finite("trajectory", trajectory))
            if np.iscomplexobj(trajectory) or trajectory.shape not in [(*grid, 2), (*grid, 3)]:
                raise InputError(
                    f"trajectory has shape {trajectory.shape}; for this kspace it must be real, "
                    f"of shape {(*grid, 2)} or {(*grid, 3)}"
                )
        sampled = sampled_anywhere(kspace) if mask is None else np.asarray(mask, bool)
        try:
            return cls(kspace, np.broadcast_to(sampled, (1, *grid))[0], trajectory)
        except ValueError:
            raise InputError(
                f"mask has shape {sampled.shape}, but each coil of kspace has {grid}; "
                "give a mask of that shape, or one that broadcasts to it"
            ) from None

    @property
    def run_axes(self) -> range:
        """The axes along which the next index is a neighbour in k-space."""
        return range(0 if self.trajectory is None else self.mask.ndim - 1, self.mask.ndim)

    def has(self, places: np.ndarray) -> np.ndarray:
        """Whether each position exists and is sampled."""
        within = np.clip(places, 0, np.array(self.mask.shape) - 1)
        return self.mask[as_index(within)] & np.all(within == places, axis=-1)

    def values(self, places: np.ndarray) -> np.ndarray:
        """`(coil, …)` in double precision, which holds the square of any scanner's numbers."""
        return checks.finite(
            "kspace", self.kspace[np.index_exp[:] + as_index(places)].astype(complex)
        )

    def positions(self, places: np.ndarray) -> np.ndarray:
        """In cycles per field of view."""
        if self.trajectory is None:
            return places - np.array(self.mask.shape) // 2
        return self.trajectory[as_index(places)]

    def some(self, count: int) -> np.ndarray:
        """About `count` sampled positions or all of them, always shuffled in the same way."""
        size, sampled = self.mask.size, int(np.count_nonzero(self.mask)) or 1
        draws = min(size, math.ceil(count * size / sampled))
        flat = np.random.default_rng(0).choice(size, draws, replace=False)
        places = np.stack(np.unravel_index(flat, self.mask.shape), -1)
        return places[self.mask[as_index(places)]]


def as_index(places: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(np.moveaxis(places, -1, 0))


def box_places(sides: tuple[int, ...]) -> np.ndarray:
    """Every position in a box that starts at 0."""
    return np.indices(sides).reshape(len(sides), -1).T
