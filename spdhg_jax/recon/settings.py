"""What a user may choose about a reconstruction. What is None is read from the scan."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from spdhg_jax._core import checks
from spdhg_jax.errors import InputError
from spdhg_jax.recon.models import MODELS

PLAIN_TOL = 1e-3
_WIDEST = 4  # no readout is oversampled more
_LONGEST_DELAY = 10  # samples; more is likely in another unit


@dataclass(frozen=True)
class ReconSettings:
    """The arguments of `reconstruct`, which describes them."""

    reg: str | None = None
    lam: float | Sequence[float] | None = None
    scale: float | str = "auto"
    tol: float | None = None
    max_epochs: int = 2000
    seed: int = 0
    map_sets: int | None = None
    virtual_coils: int | None = None
    strength: float | None = None
    noise_level: float | None = None
    whiten: bool | None = None
    despike: bool | None = None
    phase_weight: float | None = None
    density_cap: float | None = None
    normalise_basis: bool | None = None
    refine_maps: bool | None = None
    delays: str | Sequence[float] | None = None
    fov_factor: float | None = None

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> "ReconSettings":
        """From those of `reconstruct`, which has others too."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls)})

    def __post_init__(self) -> None:
        if self.reg is not None:
            object.__setattr__(self, "reg", "".join(str(self.reg).lower().split()))
        for name in self.regularisers:
            checks.one_of("reg (--reg)", name, list(MODELS))
        if self.lam is not None:
            checks.nonnegative("lam (--lam)", self.lam)
            if np.size(self.lam) not in (1, len(self.regularisers)):
                raise InputError(f"lam (--lam) needs one value, or one for each of {self.model}")
            if self.strength is not None:
                raise InputError(
                    "strength (--strength) scales the automatic weight, which lam (--lam) "
                    "replaces; give only one"
                )
        for name in ("strength", "noise_level", "phase_weight", "density_cap", "fov_factor", "tol"):
            if (value := getattr(self, name)) is not None:
                label = f"{name} (--{name.replace('_', '-')})"
                if np.ndim(checks.nonnegative(label, value)):
                    raise InputError(f"{label} must be one number")
        for name in ("whiten", "despike", "normalise_basis", "refine_maps"):
            checks.one_of(name, getattr(self, name), (None, True, False))
        if self.fov_factor is not None and not 1 <= self.fov_factor <= _WIDEST:
            raise InputError(f"fov_factor (--fov-factor) must be from 1 to {_WIDEST}")
        object.__setattr__(self, "delays", _checked_delays(self.delays))
        if self.scale != "auto":
            checks.positive("scale (--scale)", self.scale)
        checks.whole_number("max_epochs (--epochs)", self.max_epochs)
        if checks.whole_number("seed (--seed)", self.seed, least=0) >= 2**32:
            raise InputError("seed (--seed) must be less than 2³²")
        if self.map_sets is not None:
            checks.one_of("map_sets (--map-sets)", self.map_sets, (1, 2))
        if self.virtual_coils is not None:
            checks.whole_number("virtual_coils (--virtual-coils)", self.virtual_coils)

    @property
    def goal(self) -> float:
        """The distance at which to stop."""
        return PLAIN_TOL if self.tol is None else float(self.tol)

    @property
    def is_open(self) -> bool:
        """Whether the model may be chosen. A user's λ was meant for the plain one."""
        return self.lam is None

    @property
    def model(self) -> str:
        return "tv" if self.reg is None else self.reg

    @property
    def regularisers(self) -> list[str]:
        return self.model.split("+")

    @property
    def accuracy(self) -> float:
        """Of the transform off the grid."""
        return self.goal / 2


def _checked_delays(delays: Any) -> str | tuple[float, ...] | None:
    if delays is None or (isinstance(delays, str) and delays in ("auto", "none")):
        return delays
    with contextlib.suppress(TypeError, ValueError):
        values = np.asarray(delays, float)
        if values.shape in [(3,), (6,)] and np.all(np.abs(values) <= _LONGEST_DELAY):
            return tuple(values.tolist())
    raise InputError(
        f"delays (--delays) must be auto, none, or X,Y,XY in samples, up to {_LONGEST_DELAY}; "
        "in 3D also X,Y,XY,Z,XZ,YZ"
    )
