"""What the command asks of a regulariser. Nothing here loads JAX until a functional is made."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from spdhg_jax._core.scan import Frames
    from spdhg_jax.functionals import Functional


class Axes(NamedTuple):
    """Those of x, counted from its end."""

    space: tuple[int, ...]
    frames: "Frames | None" = None
    """What the axis before them counts, if frames are solved together."""

    @property
    def time(self) -> int:
        return self.space[0] - 1


class Model(NamedTuple):
    name: str
    """As `--reg` takes it."""
    functional: Callable[[float, Axes], "Functional"]
    """g, from λ and the axes of x that it may join."""
    relative_weight: float
    """Its best λ over the one that `recon/choosing/weights.py` reads from a scan."""
    degree: int = 1
    """g(c x) = c^degree g(x), by which the default follows the size of given maps."""
    steepness: float = 0.4
    """The power of the noise over the image's fine detail by which its best λ grows."""
    joins_frames: bool = False
    needs_time: bool = False
    """It takes the frames in their order, which the coefficients of a basis lack."""
