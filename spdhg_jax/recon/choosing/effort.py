"""The choices that save epochs: the weight of a dense centre, a basis's scale, and when to stop."""

import numpy as np

from spdhg_jax._core.scan import Scan
from spdhg_jax.errors import InputError
from spdhg_jax.mri.encoding import UNEQUAL_COLUMNS
from spdhg_jax.recon.choosing.decisions import Decisions
from spdhg_jax.recon.choosing.frames import starts_from_average
from spdhg_jax.recon.choosing.survey import rounded
from spdhg_jax.recon.settings import PLAIN_TOL, ReconSettings

_DENSITY_CAP = 2.0  # a higher one saves fewer epochs, and a lower one no more
# The distance as a share of the noise, and at most, at which the error against the truth is within
# 2% of the plain run's. A capped model starts with a lower error, and motion gives a higher one.
_ON_THE_GRID, _WHEN_CAPPED, _FROM_THE_AVERAGE = (0.25, 0.005), (0.8, 0.03), (1.0, 0.02)


def cap_density(scan: Scan, decisions: Decisions) -> None:
    settings = decisions.settings
    if scan.trajectory is None and settings.density_cap:
        raise InputError("density_cap (--density-cap) is for scans with a trajectory; leave it out")
    if scan.trajectory is not None and settings.density_cap is None and settings.is_open:
        sentence = "the dense centre of k-space has a capped weight (--density-cap 0)"
        decisions.choose(sentence, density_cap=_DENSITY_CAP)


def choose_basis_scale(scan: Scan, decisions: Decisions) -> None:
    settings = decisions.settings
    if scan.basis is None and settings.normalise_basis:
        raise InputError("normalise_basis (--normalise-basis) needs a basis; leave it out")
    if scan.basis is None or settings.normalise_basis is not None:
        return
    lengths = _column_lengths(scan.basis)
    is_unequal = lengths.max() > UNEQUAL_COLUMNS * lengths.min()
    if is_unequal or (settings.is_open and not np.allclose(lengths, 1, atol=0.01)):
        finding = f"the basis has columns of length {lengths.min():.2g} to {lengths.max():.2g}"
        flags = "--normalise-basis", "--no-normalise-basis"
        decisions.propose("normalise_basis", True, finding, "λ is for those of length 1", flags)


def basis_lengths(scan: Scan, settings: ReconSettings) -> np.ndarray | None:
    """Those of its columns, if they are to be divided out for the solve."""
    if scan.basis is None or not settings.normalise_basis:
        return None
    return _column_lengths(scan.basis)


def _column_lengths(basis: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(basis, axis=0)
    return np.where(lengths > 0, lengths, 1)


def follow_the_noise(scan: Scan, noise: float, decisions: Decisions) -> None:
    """`noise` is a share of the brightness. The rest of the way hides in the image's error."""
    settings = decisions.settings
    if settings.tol is None and settings.is_open:
        limits = _WHEN_CAPPED if settings.density_cap else _ON_THE_GRID
        share, most = _FROM_THE_AVERAGE if starts_from_average(scan, settings) else limits
        tol = rounded(min(share * noise, most))
        if tol > PLAIN_TOL:
            decisions.choose(f"a distance of {tol:g} is below the noise (--tol)", tol=tol)
