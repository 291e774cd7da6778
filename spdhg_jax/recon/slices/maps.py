"""Each slice's coil maps: given, estimated, or flat for a single coil."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from spdhg_jax._core.scan import Scan, calibration_mask, kspace_of, of_slice
from spdhg_jax._core.text import counted
from spdhg_jax.errors import InputError
from spdhg_jax.mri.calibration import mixing
from spdhg_jax.mri.calibration.espirit import calibration_box, espirit, margins
from spdhg_jax.mri.calibration.gridding import gridded_centre
from spdhg_jax.recon.slices.coils import Coils
from spdhg_jax.recon.slices.samples import Index, Samples, is_shared, slice_name

_SHORTEST_MARGIN = 4  # lines past the centre; with fewer, a tenth of a head gets poor maps


class Maps:
    """Whatever keeps a slice from having maps is refused here, before any slice is solved."""

    def __init__(self, scan: Scan, samples: Samples, coils: Coils, sets: int, keep: bool) -> None:
        """`keep` holds on to estimated maps for `physical`."""
        self._scan, self._samples, self._coils = scan, samples, coils
        self._rank = len(scan.image_shape)
        self._kept: dict[Index, np.ndarray] | None = {} if keep else None
        self.sets = self._count_sets(sets)
        self._boxes = {}
        if scan.trajectory is None and scan.maps is None and scan.coils > 1:
            self._boxes = {index: self._box(index) for index in samples.slices}

    @property
    def warnings(self) -> tuple[str, ...]:
        sides = (s for box in self._boxes.values() for s in margins(box, self._scan.image_shape))
        short = [min(side) for side in sides if min(side) < min(_SHORTEST_MARGIN, max(side) / 3)]
        if not short:
            return ()
        return (
            f"the calibration region ends {counted(min(short), 'sample')} from the centre of "
            "k-space, so the maps may be poor in places; pass maps (--maps) if you have them",
        )

    def virtual(self, index: Index, scale: float) -> Array:
        """The virtual coils' maps, as `sense` takes them. The data are about `scale` in size."""
        scan, mix, ordered = self._scan, self._coils.mix, self._samples.ordered
        shape = tuple(scan.image_shape[axis] for axis in self._samples.order)
        if scan.maps is not None:
            maps = ordered(mixing.mixed_maps(mix, of_slice(scan.maps, index, self._rank + 2)))
            return jnp.asarray(maps[0] if self.sets == 1 else maps, jnp.complex64)
        if scan.coils == 1:
            return jnp.ones((1, *shape), jnp.complex64)
        centre, mask = self._centre(index, scale)
        estimate = espirit(ordered(centre), shape, sets=self.sets, mask=ordered(mask))
        if self._kept is not None:
            self._kept[index] = np.array(estimate)
        return estimate

    def physical(self, scale: float) -> np.ndarray:
        """`(*stack, set, coil, *image_shape)` for the scan's own coils and axes."""
        scan, mix = self._scan, self._coils.mix
        unmix = None if mix is None else np.linalg.pinv(mix)
        maps = np.zeros((*scan.stack_shape, self.sets, scan.coils, *scan.image_shape), np.complex64)
        kept, self._kept = self._kept or {}, None
        for index in self._samples.slices:
            virtual = kept.pop(index) if index in kept else np.asarray(self.virtual(index, scale))
            virtual = self._samples.restored(virtual)
            maps[index] = mixing.mixed_maps(unmix, virtual if self.sets > 1 else virtual[None])
        return maps

    def peak(self) -> float:
        """The largest root-sum-of-squares of the first set."""
        given, slices = self._scan.maps, self._samples.slices
        if given is None:
            return 1.0
        distinct = slices[:1] if is_shared(given, self._rank + 2) else slices
        first_sets = (of_slice(given, index, self._rank + 2)[0] for index in distinct)
        peak = max(float(np.max(sum(np.abs(coil) ** 2 for coil in maps))) for maps in first_sets)
        return float(f"{peak**0.5:.3g}")

    def _centre(self, index: Index, scale: float) -> tuple[np.ndarray, np.ndarray]:
        """The virtual coils' calibration data, still centred, and where there are any."""
        scan, padding = self._scan, [(0, 0)] * self._rank
        if scan.trajectory is None:
            source, box = (
                scan.kspace if scan.calibration is None else scan.calibration,
                self._boxes[index],
            )
            centre = of_slice(source, index, self._rank + 1)[:, *box]
            sides = margins(box, scan.image_shape)
            padding = [
                (max(0, after - before), max(0, before - after - 1)) for before, after in sides
            ]
        else:
            points = of_slice(scan.trajectory, index, 3)
            centre = gridded_centre(kspace_of(scan, index) / scale, points, scan.image_shape)
        coils = mixing.mixed(self._coils.mix, centre / (np.abs(centre).max() or 1))
        mask = np.pad(np.ones(centre.shape[1:], bool), padding)
        return np.stack([np.pad(coil, padding) for coil in coils]).astype("c8"), mask

    def _box(self, index: Index) -> tuple[slice, ...]:
        try:
            return calibration_box(calibration_mask(self._scan, index, self._samples.masks[index]))
        except InputError as error:
            raise InputError(f"{slice_name(index)}{error}") from None

    def _count_sets(self, wanted: int) -> int:
        given = self._scan.maps
        if given is not None:
            available = len(of_slice(given, self._samples.slices[0], self._rank + 2))
            limit = "maps (--maps) holds one set"
        elif self._scan.coils == 1:
            available, limit = 1, "the scan has one coil"
        else:
            available, limit = self._coils.count, "virtual_coils (--virtual-coils) leaves one coil"
        if wanted > available:
            raise InputError(f"map_sets (--map-sets) is {wanted}, but {limit}; leave it out")
        return wanted if given is None else available
