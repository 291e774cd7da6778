"""The choices that hold for a whole scan, and each slice's way to a problem and back."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from spdhg_jax._core.scan import Scan, release_pages
from spdhg_jax.mri.sense import coil_problem
from spdhg_jax.problem.problem import Problem
from spdhg_jax.recon.models import regulariser
from spdhg_jax.recon.settings import Settings
from spdhg_jax.recon.slices.brightness import brightness
from spdhg_jax.recon.slices.coils import Coils
from spdhg_jax.recon.slices.maps import Maps
from spdhg_jax.recon.slices.samples import Index, Samples


@dataclass(frozen=True)
class Plan:
    scan: Scan
    settings: Settings
    samples: Samples
    coils: Coils
    maps: Maps
    scale: float
    lams: list[float]

    @property
    def slices(self) -> list[Index]:
        return self.samples.slices

    def problem(self, index: Index) -> Problem:
        """The slice's problem, with its axes in the solver's order and its data scaled."""
        maps, fourier = self.maps.virtual(index, self.scale), self.samples.fourier(index)
        data = jnp.concatenate(list(self.coils.packed(index, fourier, self.scale)))
        release_pages(self.scan.kspace)
        g = regulariser(self.settings.regularisers, self.lams, len(self.scan.image_shape))
        return coil_problem(data, maps, g, fourier)

    def image(self, x: Array, seen: Array) -> np.ndarray:
        """A solution as an image in the input's units and axes."""
        image = np.asarray(x)
        if self.scan.maps is None:
            # Outside the object's maps there are no data, only what g paints in.
            image = image * np.asarray(seen)
        if self.maps.sets > 1:
            image = np.linalg.norm(image, axis=0) * np.exp(1j * np.angle(image[0]))
        return self.samples.restored(image).astype(self.scan.kspace.dtype) * self.scale


def make_plan(scan: Scan, settings: Settings, keep_maps: bool = False) -> Plan:
    samples = Samples(scan)
    coils = Coils(scan, samples, settings.virtual_coils)
    maps = Maps(scan, samples, coils, settings.map_sets, keep_maps)
    if settings.scale == "auto":
        scale = max(brightness(scan, samples, coils, index) for index in samples.slices)
    else:
        scale = float(settings.scale)
    return Plan(scan, settings, samples, coils, maps, scale, settings.lams(maps.peak()))
