"""The hook through which the command shows progress, keeps checkpoints and stops a run."""

import math
import threading
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from spdhg_jax.recon.plan import Plan
from spdhg_jax.recon.settings import ReconSettings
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
    def is_finished(self) -> bool:
        """Whether only the image is left, so that to go further is to start again."""
        return self.image is not None and self.state is None


Results = dict[Index, SliceResult]


class Monitor:
    """Follows a reconstruction. `update` is called from the solving threads."""

    longest_chunk = 50
    """The most epochs between two calls of `update`."""
    wants_residuals = True
    """They cost a program, and a pass over the coils."""

    def __init__(self) -> None:
        self.stop = threading.Event()

    def announce(self, stage: str) -> None:
        """Called as the work before the epochs begins."""

    def continued(self, settings: ReconSettings) -> ReconSettings:
        """The settings, with what an earlier run has fixed of them."""
        return settings

    def begin(self, plan: Plan) -> Mapping[Index, SliceResult]:
        """Returns the earlier results to go on from."""
        return {}

    def for_another_try(self) -> "Monitor":
        """Follows a solve under another model, which may be thrown away. It keeps no checkpoint."""
        other = Monitor()
        other.stop, other.wants_residuals = self.stop, self.wants_residuals
        return other

    def adopt(self, other: "Monitor") -> None:
        """Called if that solve is kept."""

    def update(self, index: Index, result: SliceResult) -> None:
        """Called after each chunk of epochs."""
