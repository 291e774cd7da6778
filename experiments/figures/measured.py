"""The paper's comparison on a slice from a file, in place of the simulation."""

import hashlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

import spdhg_jax as sj
from experiments.figures.setup import Case, Scan, Setup
from experiments.scans import zero_filled_peak

_CENTRE = 24  # lines that a fully sampled scan keeps; ESPIRiT's calibration region


@dataclass(frozen=True, kw_only=True)
class Measured(Case):
    """Its digest stands for the arrays in the cache's keys. Of `Case`, it needs only the model."""

    file: str
    digest: str
    arrays: Scan = field(repr=False, compare=False)

    def scan(self) -> Scan:
        return self.arrays


def setup_for(setup: Setup, path: str, **reading: Any) -> Setup:
    """`setup` on the middle slice of a file. `reading` is as for `read_scan`."""
    scan = _middle_slice(sj.io.read_scan(path, **reading), setup.case.acceleration)
    case = Measured(
        shape=scan.mask.shape,
        coils=len(scan.maps),
        weight=setup.case.weight,
        inner_steps=setup.case.inner_steps,
        file=Path(path).name,
        digest=hashlib.sha256(scan.kspace.tobytes() + scan.maps.tobytes()).hexdigest(),
        arrays=scan,
    )
    return replace(setup, case=case, coils=(case.coils,))


def record(setup: Setup) -> dict[str, Any]:
    """The part of a set-up that Figure 3 of a measured scan depends on."""
    model = ("file", "digest", "shape", "coils", "weight", "inner_steps")
    runs = ("gammas", "short_epochs", "long_epochs", "target_epochs", "target_tol")
    seeds = ("tuning_seed", "seeds", "target_seed")
    case = {name: getattr(setup.case, name) for name in model}
    case["sampled"] = float(setup.case.scan().mask.mean())
    return {"case": case} | {name: getattr(setup, name) for name in runs + seeds}


def _middle_slice(scan: sj.io.Scan, acceleration: int) -> Scan:
    """In double precision, with maps and a zero-filled image that peak at 1."""
    if scan.trajectory is not None or len(scan.image_shape) != 2 or scan.coils < 2:
        raise sj.InputError("the paper's model needs a Cartesian 2D scan with several coils")
    stack, shape = scan.stack_shape, scan.image_shape

    def middle(array: np.ndarray, *sides: int) -> np.ndarray:
        return np.broadcast_to(array, (*stack, *sides))[tuple(n // 2 for n in stack)]

    kspace = middle(scan.kspace, scan.coils, *shape).astype(complex)
    mask = kspace.any(axis=0) if scan.mask is None else middle(scan.mask, *shape)
    if mask.all():
        mask = sj.mri.line_mask(shape, acceleration, min(_CENTRE, shape[1] // 4))
    if not (kspace := kspace * mask).any():
        raise sj.InputError("the middle slice of the scan is empty; save another one alone")
    if scan.maps is not None:
        maps = middle(scan.maps, *scan.maps.shape[-4:-3] or (1,), *kspace.shape)[0]
    else:
        centre = kspace if scan.calibration is None else middle(scan.calibration, *kspace.shape)
        maps = np.asarray(sj.mri.espirit((centre / np.abs(centre).max()).astype(np.complex64)))
    maps = maps.astype(complex) / np.linalg.norm(maps, axis=0).max()
    return Scan(None, maps, np.asarray(mask), kspace / zero_filled_peak(kspace))
