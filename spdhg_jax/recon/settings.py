"""What a user may choose about a reconstruction. What is None is read from the scan."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from spdhg_jax.errors import InputError

PLAIN_TOL = 1e-3
_WIDEST = 4  # no readout is oversampled more
_LONGEST_DELAY = 10  # samples; more is likely in another unit


def _setting(usage: str, help: str, default: Any = None) -> Any:
    """`usage` is the command's flag, and then what stands for its value."""
    return field(default=default, metadata={"usage": usage, "help": help})


@dataclass(frozen=True)
class ReconSettings:
    """The table from which the command's flags, the reports and the checkpoints are made."""

    reg: str | None = _setting(
        "--reg NAME",
        "The regulariser: tv, tgv, wavelet, l2 or none; across frames, time-tv or lowrank. Join "
        "several with +. Default: tv, or a joint model for frames that are sampled differently.",
    )
    lam: float | Sequence[float] | None = _setting(
        "--lam L",
        "The regularisation weight λ, for data divided by --scale. Several regularisers take one "
        "for all, or one for each, with commas between. Default: from the noise and the "
        "sampling.",
    )
    strength: float | None = _setting(
        "--strength S", "A factor on the automatic weight: 2 is smoother, and 0.5 sharper."
    )
    noise_level: float | None = _setting(
        "--noise-level SIGMA",
        "The standard deviation of a k-space sample's noise, in the input's units. Default: from "
        "the noise scan or the data.",
    )
    whiten: bool | None = _setting(
        "--whiten/--no-whiten",
        "Weight the coils by their noise. Default: on if there is a noise scan, or if their noise "
        "levels differ.",
    )
    despike: bool | None = _setting(
        "--despike/--no-despike",
        "Leave out the samples that hold spikes. Default: if any are found.",
    )
    phase_weight: float | None = _setting(
        "--phase-weight W",
        "The weight of the phase constraint for partial Fourier; 0 turns it off. Default: twice "
        "the noise, divided by --scale.",
    )
    density_cap: float | None = _setting(
        "--density-cap C",
        "Limits the weight of a trajectory's dense centre to about C times the median; 0 turns "
        "the limit off. Default: 2.",
    )
    normalise_basis: bool | None = _setting(
        "--normalise-basis/--no-normalise-basis",
        "Scale each basis vector to unit norm before regularising. Default: on if their norms "
        "differ.",
    )
    refine_maps: bool | None = _setting(
        "--refine-maps/--no-refine-maps",
        "Estimate the maps together with the image. Default: if the calibration region is "
        "small, or the image does not explain the data.",
    )
    delays: str | Sequence[float] | None = _setting(
        "--delays auto|none|X,Y,XY",
        "Gradient delays to undo, in samples. Default: auto.",
    )
    fov_factor: float | None = _setting(
        "--fov-factor F",
        "Solve a non-Cartesian scan on F times its field of view, and crop. Default: large "
        "enough to contain the object.",
    )
    scale: float | str = _setting(
        "--scale auto|S",
        "Divides the data for the solve. Default: auto, the zero-filled image's brightness.",
        default="auto",
    )
    tol: float | None = _setting(
        "--tol T",
        "Stop at this relative distance from the minimiser. Default: follows the noise.",
    )
    max_epochs: int = _setting(
        "--epochs N",
        "The most passes over the coils. 0 writes the zero-filled or gridded image. Default: 2000.",
        default=2000,
    )
    seed: int = _setting("--seed K", "Decides the order of the coils. Default: 0.", default=0)
    map_sets: int | None = _setting(
        "--map-sets 1|2", "2 for an object wider than the field of view. Default: detected."
    )
    virtual_coils: int | None = _setting("--virtual-coils N", "Compress the coils to this many.")
    crop_maps: bool | None = _setting(
        "--crop-maps/--no-crop-maps",
        "Set the estimated maps, and so the image, to 0 where the data show no signal. Default: "
        "they are cropped.",
    )
    plain: bool | None = _setting(
        "--plain",
        "Turn off the automatic corrections, and solve to a --tol of 1e-3. A correction that a "
        "flag asks for is still made.",
    )

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> "ReconSettings":
        """From those of `reconstruct`, which has others too."""
        return cls(**{each.name: arguments[each.name] for each in fields(cls)})

    def __post_init__(self) -> None:
        # Only here, since these load JAX, and `spdhg --help` reads the table.
        from spdhg_jax._core import checks
        from spdhg_jax.recon.models import MODELS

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
        for name in ("whiten", "despike", "normalise_basis", "refine_maps", "crop_maps", "plain"):
            checks.one_of(name, getattr(self, name), (None, True, False))
        if self.fov_factor is not None and not 1 <= self.fov_factor <= _WIDEST:
            raise InputError(f"fov_factor (--fov-factor) must be from 1 to {_WIDEST}")
        object.__setattr__(self, "delays", _checked_delays(self.delays))
        if self.scale != "auto":
            checks.positive("scale (--scale)", self.scale)
        checks.whole_number("max_epochs (--epochs)", self.max_epochs, least=0)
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
        """Whether the model may be chosen."""
        return not self.plain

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
