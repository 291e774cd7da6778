"""What a scan's calibration regions allow: the maps as they are, refined ones, or none."""

import math
from typing import NamedTuple

import numpy as np

from spdhg_jax._core.scan import Scan
from spdhg_jax._core.text import counted
from spdhg_jax.errors import InputError
from spdhg_jax.mri.calibration.espirit import SMALLEST_REGION, is_lopsided
from spdhg_jax.mri.inspection.folding import reaches_both_edges
from spdhg_jax.recon.choosing.decisions import Decisions
from spdhg_jax.recon.slices.centres import centre_of
from spdhg_jax.recon.slices.maps import map_owners
from spdhg_jax.recon.slices.samples import Samples, slice_name

_SHORTEST_MARGIN = 4  # lines past the centre; with fewer, a tenth of a head gets poor maps
_AMPLE_SIDE, _AMPLE_SHARE = 16, 0.25  # of the image's side; with either, refining gains little
# Fitted, as the noise that calls for the same weight. The last falls as the short side's square.
_USUAL_ERROR, _GREATEST_ERROR, _ERROR_AT_THE_EDGE = 0.002, 0.1, 0.8


class Margins(NamedTuple):
    """How many samples the regions have before the centre of k-space, and after it."""

    sides: tuple[tuple[int, int], ...] = ()
    few: tuple[tuple[int, int], ...] = ()
    """The axes, counted from the last, along which refining makes up for a region; and its side."""

    def may_hide_overlap(self, images: np.ndarray, least: int) -> bool:
        """Whether the object fills the field of view along a side of under `least` samples."""
        return any(reaches_both_edges(images, axis) for axis, side in self.few if side < least)

    @property
    def too_short(self) -> list[int]:
        return [min(s) for s in self.sides if min(s) < min(_SHORTEST_MARGIN, max(s) / 3)]

    @property
    def warnings(self) -> tuple[str, ...]:
        if not self.too_short:
            return ()
        return (
            f"the calibration region ends {counted(min(self.too_short), 'sample')} from the centre "
            "of k-space, so the maps may be poor in places; pass maps (--maps) if you have them",
        )

    @property
    def error(self) -> float:
        """How much of the data the maps leave unexplained, over the image's brightness."""
        shortest = min(map(min, filter(is_lopsided, self.sides)), default=np.inf)
        error = _ERROR_AT_THE_EDGE / (shortest + 1) ** 2
        return float(np.clip(error, _USUAL_ERROR, _GREATEST_ERROR))


def choose_refining(scan: Scan, samples: Samples, decisions: Decisions) -> Margins:
    """A Cartesian slice that can have no maps is refused here, before any slice is solved."""
    settings, shape = decisions.settings, scan.image_shape
    are_estimated = scan.maps is None and scan.coils > 1
    if settings.refine_maps and not are_estimated:
        cause = "the scan has one coil" if scan.maps is None else "maps (--maps) are given"
        raise InputError(
            f"refine_maps (--refine-maps) estimates the maps, but {cause}; leave it out"
        )
    if not are_estimated or scan.trajectory is not None:
        return Margins()

    margins, narrowest, too_small = set(), math.inf, None
    for owner in map_owners(scan, samples):
        centre = centre_of(scan, samples, owner)
        narrowest = min(narrowest, centre.narrowest(shape, _AMPLE_SHARE))
        if not centre.suits_espirit(shape):
            narrowest, too_small = min(narrowest, centre.narrowest(shape)), owner
        # An axis that is sampled from end to end lacks nothing, however short it is.
        sides = enumerate(centre.margins, -len(shape))
        margins |= {(a, s) for a, s in sides if sum(s) + 1 < shape[a]}
    finding = f"the calibration region is only {narrowest} samples wide"
    if narrowest < _AMPLE_SIDE and settings.refine_maps is None:
        action = "the maps are refined with the image", ("--refine-maps", "--no-refine-maps")
        decisions.propose("refine_maps", True, finding, *action)
    if decisions.settings.refine_maps:
        few = {(axis, sum(side) + 1) for axis, side in margins if sum(side) + 1 < _AMPLE_SIDE}
        return Margins(tuple(s for _, s in margins if sum(s) + 1 >= _AMPLE_SIDE), tuple(few))
    if too_small is not None:
        raise InputError(
            f"{slice_name(too_small)}no calibration region: {finding}, and ESPIRiT needs "
            f"{SMALLEST_REGION}; pass refine_maps (--refine-maps), or maps (--maps FILE)"
        )
    return Margins(tuple(side for _, side in margins))
