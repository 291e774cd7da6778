"""Each slice's coil maps: given, estimated, or flat for a single coil."""

import functools
import math
import threading
from concurrent.futures import Future

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spdhg_jax._core.scan import Scan, of_slice
from spdhg_jax._core.text import counted
from spdhg_jax._core.threads import in_background, result_of
from spdhg_jax.errors import InputError
from spdhg_jax.mri.calibration import mixing, subspace
from spdhg_jax.mri.calibration.espirit import SMALLEST_REGION, common_maps
from spdhg_jax.mri.calibration.refining import Calibration, refined
from spdhg_jax.recon.choosing.decisions import Decisions
from spdhg_jax.recon.slices.centres import MOST_KEPT, Centre, centre_of, coarse_samples
from spdhg_jax.recon.slices.coils import Coils
from spdhg_jax.recon.slices.samples import Index, Samples, is_shared, slice_name, spread_over

_SHORTEST_MARGIN = 4  # lines past the centre; with fewer, a tenth of a head gets poor maps
_AMPLE_SIDE, _AMPLE_SHARE = 16, 0.25  # of the image's side; with either, refining gains little
_LOPSIDED = 0.6  # a region's short side over its long one
# Fitted, as the noise that calls for the same weight. The last falls as the short side's square.
_USUAL_ERROR, _GREATEST_ERROR, _ERROR_AT_THE_EDGE = 0.002, 0.1, 0.8


class Maps:
    """Whatever keeps a slice from having maps is refused here, before any slice is solved."""

    def __init__(
        self, scan: Scan, samples: Samples, coils: Coils, decisions: Decisions, keep: bool
    ) -> None:
        """`keep` holds on to estimated maps for `physical`."""
        self._scan, self._samples, self._coils = scan, samples, coils
        settings = decisions.settings
        # Off the grid, a fit to the dense centre has averaged the noise away.
        self._noise = (settings.noise_level or 0) if scan.trajectory is None else 0
        self._rank = len(scan.image_shape)
        self._kept: dict[Index, np.ndarray] | None = {} if keep else None
        self.sets = self._count_sets(settings.map_sets or 1)
        self._are_shared = bool(scan.frame_counters) and not settings.as_first_release
        self._latest: dict[Index, np.ndarray] = {}
        self._refined: dict[Index, Calibration] = {}
        self._ahead: dict[Index, Future] = {}
        self._lock = threading.Lock()
        self._margins: list[tuple[int, int]] = []
        self._reference = -1
        owners = list(dict.fromkeys(map(self._owner, samples.slices)))
        are_estimated = scan.maps is None and scan.coils > 1
        if settings.refine_maps and not are_estimated:
            cause = "the scan has one coil" if scan.maps is None else "maps (--maps) are given"
            raise InputError(
                f"refine_maps (--refine-maps) estimates the maps, but {cause}; leave it out"
            )
        if are_estimated and scan.trajectory is None:
            self._inspect(owners, decisions)
        self._refines = bool(decisions.settings.refine_maps)
        if are_estimated and len(owners) > 1:
            self._reference = self._reference_coil(spread_over(owners))

    def _inspect(self, owners: list[Index], decisions: Decisions) -> None:
        """Notes the calibration regions' margins, and has the maps refined if one is small."""
        settings, shape = decisions.settings, self._scan.image_shape
        narrowest, too_small = math.inf, None
        for owner in owners:
            centre = self._centre(owner)
            narrowest = min(narrowest, centre.narrowest(shape, _AMPLE_SHARE))
            if not centre.suits_espirit(shape):
                narrowest, too_small = min(narrowest, centre.narrowest(shape)), owner
            # An axis that is sampled from end to end lacks nothing, however short it is.
            sides = zip(centre.margins, shape, strict=True)
            self._margins += [s for s, n in sides if sum(s) + 1 < n or not settings.is_recent]
        finding = f"the calibration region is only {narrowest} samples wide"
        if narrowest < _AMPLE_SIDE and settings.refine_maps is None and settings.is_recent:
            action = "the maps are refined with the image", ("--refine-maps", "--no-refine-maps")
            decisions.propose("refine_maps", True, finding, *action)
        if decisions.settings.refine_maps:
            self._margins = [side for side in self._margins if sum(side) + 1 >= _AMPLE_SIDE]
        elif too_small is not None:
            raise InputError(
                f"{slice_name(too_small)}no calibration region: {finding}, and ESPIRiT needs "
                f"{SMALLEST_REGION}; pass refine_maps (--refine-maps), or maps (--maps FILE)"
            )

    @property
    def warnings(self) -> tuple[str, ...]:
        sides = self._margins
        short = [min(side) for side in sides if min(side) < min(_SHORTEST_MARGIN, max(side) / 3)]
        if not short:
            return ()
        return (
            f"the calibration region ends {counted(min(short), 'sample')} from the centre of "
            "k-space, so the maps may be poor in places; pass maps (--maps) if you have them",
        )

    @property
    def is_one_sided(self) -> bool:
        return any(min(side) < _LOPSIDED * max(side) for side in self._margins)

    @property
    def error(self) -> float:
        """How much of the data they leave unexplained, over the image's brightness."""
        short = [min(side) for side in self._margins if min(side) < _LOPSIDED * max(side)]
        error = _ERROR_AT_THE_EDGE / (min(short, default=np.inf) + 1) ** 2
        return float(np.clip(error, _USUAL_ERROR, _GREATEST_ERROR))

    def estimate_ahead(self, index: Index) -> None:
        """On another core, while this one inspects the scan and traces the solver."""
        if self._scan.maps is None and self._scan.coils > 1:
            owner = self._owner(index)
            self._ahead[index] = in_background(lambda: jax.block_until_ready(self._estimate(owner)))

    def virtual(self, index: Index) -> Array:
        """The virtual coils' maps, as `sense` takes them. The caller may use up their memory."""
        scan = self._scan
        if scan.maps is not None:
            given = of_slice(scan.maps, self._samples.images(index)[0], self._rank + 2)
            maps = self._samples.ordered(mixing.mixed_maps(self._coils.mix, given))
            return jnp.asarray(maps[0] if self.sets == 1 else maps, jnp.complex64)
        if scan.coils == 1:
            return jnp.ones((1, *self._samples.shape), jnp.complex64)
        if ahead := self._ahead.pop(index, None):
            return result_of(ahead)
        owner = self._owner(index)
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
        kept, self._kept = self._kept or {}, None
        for index in self._samples.slices:
            virtual = kept.get(self._owner(index))
            virtual = np.asarray(self.virtual(index)) if virtual is None else virtual
            virtual = self._samples.restored(virtual)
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
        is_frame = self._are_shared and not self._samples.is_series(index)
        return index[1:] if is_frame else index

    def _estimate(self, owner: Index) -> Array:
        centre, ordered = self._centre(owner), self._samples.ordered
        (looks, sampled), mix, gains = centre, self._coils.mix, self._coils.gains
        unit = float(np.abs(looks).max()) or 1
        virtual = mixing.mixed_maps(mix, looks / unit).astype(np.complex64)
        if self._refines:
            suits = centre.suits_espirit(self._scan.image_shape)
            virtual, sampled = self._refine(
                owner, Calibration(virtual, sampled) if suits else None, unit
            )
        shape, noise, is_recent = self._samples.shape, self._noise / unit, self._samples.is_recent
        maps = common_maps(
            ordered(virtual), ordered(sampled), shape, self.sets, noise, is_recent, self._reference
        )
        if mix is not None and gains is not None:
            maps = maps * mixing.intensity_correction(np.asarray(maps), mix, gains, looks / unit)
        if self._kept is not None:
            self._kept[owner] = np.array(maps)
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
        looks = (self._centre(owner).looks.astype(complex) for owner in owners)
        virtual = (mixing.mixed_maps(self._coils.mix, each) for each in looks)
        mixtures = np.stack([subspace.principal_coils(each)[:, 0] for each in virtual])
        return int(subspace.reference_coil(mixtures))

    def _centre(self, owner: Index) -> Centre:
        try:
            return centre_of(self._scan, self._samples, owner)
        except InputError as error:
            raise InputError(f"{slice_name(owner)}{error}") from None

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
