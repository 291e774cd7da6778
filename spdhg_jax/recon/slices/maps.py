"""Each slice's coil maps: given, estimated, or flat for a single coil."""

import functools
import threading

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spdhg_jax._core.scan import Scan, of_slice
from spdhg_jax.errors import InputError
from spdhg_jax.mri.calibration import espirit, mixing
from spdhg_jax.mri.calibration.espirit import common_maps
from spdhg_jax.mri.calibration.refining import Calibration, refined
from spdhg_jax.recon.settings import ReconSettings
from spdhg_jax.recon.slices.centres import MOST_KEPT, centre_of, coarse_samples
from spdhg_jax.recon.slices.coils import Coils
from spdhg_jax.recon.slices.samples import Index, Samples, is_shared, spread_over


def map_owners(scan: Scan, samples: Samples) -> list[Index]:
    """The images, or the series, that have maps of their own."""
    return samples.series() if scan.frame_counters else samples.slices


def count_sets(scan: Scan, samples: Samples, coils: Coils, wanted: int) -> int:
    given = scan.maps
    if given is not None:
        available = len(of_slice(given, samples.slices[0], len(scan.image_shape) + 2))
        limit = "maps (--maps) holds one set"
    elif scan.coils == 1:
        available, limit = 1, "the scan has one coil"
    else:
        available, limit = coils.count, "virtual_coils (--virtual-coils) leaves one coil"
    if wanted > available:
        raise InputError(f"map_sets (--map-sets) is {wanted}, but {limit}; leave it out")
    return wanted if given is None else available


class Maps:
    def __init__(
        self,
        scan: Scan,
        samples: Samples,
        coils: Coils,
        sets: int,
        settings: ReconSettings,
        kept: dict[Index, np.ndarray] | None,
        reference: int | None = None,
    ) -> None:
        """`kept` has those that are estimated already, and gains the others. None keeps none.

        The maps take their phase from the `reference` coil. By default it is chosen here.
        """
        self._scan, self._samples, self._coils = scan, samples, coils
        # Off the grid, a fit to the dense centre has averaged the noise away.
        self._noise = (settings.noise_level or 0) if scan.trajectory is None else 0
        self._rank = len(scan.image_shape)
        self.kept, self.sets = kept, sets
        self._latest: dict[Index, np.ndarray] = {}
        self._refined: dict[Index, Calibration] = {}
        self._lock = threading.Lock()
        self._refines, self._crops = bool(settings.refine_maps), settings.crop_maps is not False
        owners = map_owners(scan, samples)
        if reference is None and scan.maps is None and scan.coils > 1 and len(owners) > 1:
            reference = self._reference_coil(spread_over(owners))
        self.reference = -1 if reference is None else reference

    def virtual(self, index: Index) -> Array:
        """The virtual coils' maps, as `sense` takes them. The caller may donate their buffers."""
        scan = self._scan
        if scan.maps is not None:
            given = of_slice(scan.maps, self._samples.images(index)[0], self._rank + 2)
            maps = self._samples.ordered(mixing.mixed_maps(self._coils.mix, given))
            return jnp.asarray(maps[0] if self.sets == 1 else maps, jnp.complex64)
        if scan.coils == 1:
            return jnp.ones((1, *self._samples.shape), jnp.complex64)
        owner = self._owner(index)
        if self.kept is not None and owner in self.kept:
            return jnp.array(self.kept[owner])
        if owner == index:
            return self._estimate(owner)
        with self._lock:  # a slice's frames are solved one after another
            if owner not in self._latest:
                self._latest = {owner: np.array(self._estimate(owner))}
            return jax.device_put(self._latest[owner])

    def physical(self) -> np.ndarray:
        """`(*stack, set, coil, *image_shape)` for the scan's own coils and axes."""
        scan, mix = self._scan, self._coils.mix
        unmix = None if mix is None else np.linalg.pinv(mix)
        maps = np.zeros((*scan.stack_shape, self.sets, scan.coils, *scan.image_shape), np.complex64)
        for index in self._samples.slices:
            virtual = self._samples.restored(np.asarray(self.virtual(index)))
            maps[index] = mixing.mixed_maps(unmix, virtual if self.sets > 1 else virtual[None])
        return maps

    @functools.cached_property
    def peak(self) -> float:
        """The largest root-sum-of-squares of the first set."""
        given, slices = self._scan.maps, self._samples.slices
        if given is None:
            return 1.0
        distinct = slices[:1] if is_shared(given, self._rank + 2) else slices
        first_sets = (of_slice(given, index, self._rank + 2)[0] for index in distinct)
        peak = max(float(np.max(sum(np.abs(coil) ** 2 for coil in maps))) for maps in first_sets)
        return float(f"{peak**0.5:.3g}")

    def _owner(self, index: Index) -> Index:
        """The image, or the series, whose data the maps come from."""
        is_frame = self._scan.frame_counters and not self._samples.is_series(index)
        return index[1:] if is_frame else index

    def _estimate(self, owner: Index) -> Array:
        centre, ordered = centre_of(self._scan, self._samples, owner), self._samples.ordered
        (calibration_images, sampled), mix, gains = centre, self._coils.mix, self._coils.gains
        unit = float(np.abs(calibration_images).max()) or 1
        virtual = mixing.mixed_maps(mix, calibration_images / unit).astype(np.complex64)
        calibration = Calibration(virtual, sampled)
        if self._refines:
            suits = centre.suits_espirit(self._scan.image_shape)
            calibration = self._refine(owner, calibration if suits else None, unit)
        region = ordered(calibration.calibration_images), ordered(calibration.sampled)
        shape, noise = self._samples.shape, self._noise / unit
        maps = common_maps(
            *region, shape, self.sets, noise, self.reference, calibration.threshold, self._crops
        )
        if mix is not None and gains is not None:
            maps = maps * mixing.intensity_correction(
                np.asarray(maps), mix, gains, calibration_images / unit
            )
        if self.kept is not None:
            self.kept[owner] = np.array(maps)
        return maps

    def _refine(self, owner: Index, first: Calibration | None, unit: float) -> Calibration:
        if (found := self._refined.get(owner)) is None:
            middle = coarse_samples(self._scan, self._samples, owner)
            virtual = mixing.mixed_maps(self._coils.mix, middle.kspace[None] / unit)[0]
            found = refined(middle._replace(kspace=virtual), first, self.sets, self._noise / unit)
            if len(self._refined) < MOST_KEPT:
                self._refined[owner] = found
        return found

    def _reference_coil(self, owners: list[Index]) -> int:
        """One for the whole stack, so that the phase runs on from slice to slice."""
        calibration_images = (
            centre_of(self._scan, self._samples, owner).calibration_images for owner in owners
        )
        virtual = (
            mixing.mixed_maps(self._coils.mix, each.astype(complex)) for each in calibration_images
        )
        mixtures = np.stack([espirit.principal_coils(each)[:, 0] for each in virtual])
        return int(espirit.reference_coil(mixtures))
