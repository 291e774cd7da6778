"""How a checkpoint knows the run that it belongs to."""

import hashlib

import numpy as np

from spdhg_jax._core.scan import release_pages
from spdhg_jax.recon.plan import Plan

_SINCE_VERSION_2 = ("noise_level", "whiten", "despike", "phase_weight")
# Off, these name the model of version 2. Delays and a wider image show in the trajectory.
_SINCE_VERSION_3 = ("density_cap", "normalise_basis", "refine_maps")


def fingerprint(plan: Plan) -> str:
    """A digest of everything that decides the iterates. When to stop is not part of it."""
    scan, settings = plan.scan, plan.settings
    choices: list = [settings.reg, plan.lams, settings.scale, settings.seed, plan.maps.sets]
    choices += [settings.virtual_coils, scan.image_shape]
    # These count only where they are set, so that the first release's digests stand.
    later = {name: getattr(settings, name) for name in _SINCE_VERSION_2}
    later |= {name: getattr(settings, name) or None for name in _SINCE_VERSION_3}
    choices += [(name, float(value)) for name, value in later.items() if value is not None]
    digest = hashlib.sha256(repr(choices).encode())
    arrays = [scan.kspace, scan.mask, scan.maps, scan.calibration, scan.noise, scan.trajectory]
    for array in arrays + [scan.basis] * (scan.basis is not None):
        digest.update(repr(None if array is None else (array.shape, array.dtype.str)).encode())
        if array is not None:
            for plane in np.ndindex(array.shape[:-2]):
                digest.update(np.ascontiguousarray(array[plane]).tobytes())
                release_pages(array)
    return digest.hexdigest()
