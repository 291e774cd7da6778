"""How a reconstruction reports its progress, and is stopped."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from spdhg_jax.recon.plan import Plan
from spdhg_jax.recon.slices.samples import Index


class SliceResult(NamedTuple):
    epochs: int
    distance: float
    image: np.ndarray | None = None
    """Once the slice has ended."""
    state: dict[str, Any] | None = None
    """The solver's arrays by name, to go on from. Copy them to keep them."""
    # What the `Solution` said, once the slice has ended.
    reason: str = "stopped"
    fell_back: bool = False
    primal_residual: float = math.nan
    dual_residual: float = math.nan
    gap: float = math.nan
    misfit: float = math.nan
    devices: int = 1
    """How many shared it."""

    @property
    def has_only_image(self) -> bool:
        """To go further is then to start again."""
        return self.image is not None and self.state is None


Results = dict[Index, SliceResult]


class Update(NamedTuple):
    """The `stage` that a run is at. After each chunk of epochs, also how one slice stands."""

    stage: str
    plan: Plan | None = None
    slice_index: Index = ()
    result: SliceResult | None = None


@dataclass(frozen=True)
class Monitor:
    callback: Callable[[Update], None] = lambda update: None
    """It is called from the solving threads."""
    stop: threading.Event = field(default_factory=threading.Event)
    """Set it to end the run with the image so far."""
    longest_chunk: int = 50
    """The most epochs between two updates."""
    wants_residuals: bool = True
    """They cost a program, and a pass over the coils."""
