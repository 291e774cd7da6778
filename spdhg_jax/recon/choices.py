"""The choices that a user has left open, each made from the scan and each reported."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from spdhg_jax._core.scan import Frames, Scan, kspace_of, trajectory_of, without_repeats
from spdhg_jax._core.text import counted
from spdhg_jax.errors import InputError
from spdhg_jax.mri.calibration.espirit import SMALLEST_REGION, calibration_box, is_lopsided
from spdhg_jax.mri.calibration.frames import are_alike
from spdhg_jax.mri.calibration.mixing import mixed, mixed_maps, whitening
from spdhg_jax.mri.encoding import UNEQUAL_COLUMNS
from spdhg_jax.mri.inspection.image import is_folded, reaches_both_edges
from spdhg_jax.mri.inspection.noise import coil_weights, estimate_noise
from spdhg_jax.mri.inspection.spikes import find_spikes
from spdhg_jax.mri.partial_fourier import OffPhase, is_partial, smooth_phase
from spdhg_jax.recon.models import MODELS, NOT_TIME
from spdhg_jax.recon.settings import PLAIN_TOL, ReconSettings
from spdhg_jax.recon.slices.centres import centre_of, middles
from spdhg_jax.recon.slices.coils import Coils
from spdhg_jax.recon.slices.maps import map_owners
from spdhg_jax.recon.slices.samples import Index, Samples, slice_name, spread_over

# The rule for every automatic choice: fill in only what is open, and say so.


class Decisions:
    """`settings` gains each choice, so that with the λ that was chosen it repeats the run.

    Attributes:
        choices: What was decided, each with its flag in parentheses at the end.
        warnings: What would have been, had the user not asked for the plain model.
    """

    def __init__(self, settings: ReconSettings) -> None:
        self.settings = settings
        self.choices: list[str] = []
        self.warnings: list[str] = []

    def choose(self, sentence: str | None, **values: Any) -> None:
        self.settings = replace(self.settings, **values)
        self.choices += [sentence] if sentence else []

    def propose(
        self, name: str, value: Any, finding: str, action: str, flags: tuple[str, str]
    ) -> bool:
        """Whether a `finding` is acted on. The `flags` ask for that, and forbid it."""
        if getattr(self.settings, name) is None and not self.settings.is_open:
            self.warnings.append(f"{finding}; pass {flags[0]}, or leave out --plain")
            return False
        self.choose(f"{finding}, so {action} ({flags[1]})", **{name: value})
        return True


# Looks a scan over for its noise, and for faults that the plain model would paint in.


# Data can be quieter than their noise scan, as when they are averages. An estimate is seldom low.
_OVER_THE_ESTIMATE = 1.3


def without_spikes(scan: Scan, samples: Samples, decisions: Decisions) -> Samples:
    if decisions.settings.despike is False:
        return samples
    found = ((i, find_spikes(**one_image(scan, samples, i))) for i in samples.slices)
    spikes = {index: np.nonzero(where) for index, where in found if where.any()}
    if not spikes:
        return samples
    count = sum(len(positions[0]) for positions in spikes.values())
    finding = f"spikes in {counted(count, 'sample')}"
    action = "they are left out", ("--despike", "--no-despike")
    return (
        samples.without(spikes) if decisions.propose("despike", True, finding, *action) else samples
    )


def virtual_coils(scan: Scan, samples: Samples, decisions: Decisions) -> Coils:
    """Whitened by the noise scan; or else with those of clearly more noise turned down."""
    settings = decisions.settings
    if settings.whiten is False or scan.coils == 1:
        return Coils.compressed(scan, samples, settings.virtual_coils)
    if scan.noise is not None and (white := whitening(scan.noise)) is not None:
        return Coils.compressed(scan, samples, settings.virtual_coils, white)
    examined = [coil_weights(**one_image(scan, samples, i)) for i in spread_over(samples.slices)]
    gains = np.median([np.ones(scan.coils) if g is None else g for g in examined], axis=0)
    if len(noisy := np.flatnonzero(gains < 1)):
        names = f"coil{'s' * (len(noisy) > 1)} {','.join(map(str, noisy))}"
        finding = f"up to {1 / gains.min():.0f} times the usual noise in {names}"
        action = "the coils are weighted", ("--whiten", "--no-whiten")
        if decisions.propose("whiten", True, finding, *action):
            return Coils.compressed(scan, samples, settings.virtual_coils, gains=gains)
    return Coils.compressed(scan, samples, settings.virtual_coils)


def noise_level(scan: Scan, samples: Samples, decisions: Decisions) -> float:
    """In the data's units. It shapes the maps only if it enters the settings."""
    if (given := decisions.settings.noise_level) is not None:
        return float(given)
    examined = (estimate_noise(**one_image(scan, samples, i)) for i in spread_over(samples.slices))
    level = float(np.median(list(examined)))
    if scan.noise is not None and scan.noise.any():
        measured = np.linalg.norm(scan.noise.astype(complex)) / scan.noise.size**0.5
        level = min(float(measured), _OVER_THE_ESTIMATE * level)
    level = rounded(level)
    if decisions.settings.is_open:
        decisions.choose(None, noise_level=level)
    return level


def map_sets(
    scan: Scan, samples: Samples, coils: Coils, noise: float, decisions: Decisions
) -> None:
    if decisions.settings.map_sets is not None:
        return
    may_fold = scan.maps is None and scan.trajectory is None and coils.count > 1
    owners = spread_over(samples.series() if scan.frame_counters else samples.slices)
    if may_fold and any(_is_folded(scan, samples, coils, noise, owner) for owner in owners):
        finding = "the object is wider than the field of view"
        action = "it gets two sets of maps", ("--map-sets 2", "--map-sets 1")
        if decisions.propose("map_sets", 2, finding, *action):
            return
    decisions.choose(None, map_sets=1)


def rounded(value: float) -> float:
    """To what an estimate can tell, so that it reads well and is the same on every machine."""
    return float(f"{value:.2g}")


def _is_folded(scan: Scan, samples: Samples, coils: Coils, noise: float, owner: Index) -> bool:
    try:
        region = centre_of(scan, samples, owner)
    except InputError:  # the maps will refuse it, and name the slice
        return False
    if not region.suits_espirit(scan.image_shape):
        return False
    centre = region.calibration_images[:1, :, *calibration_box(region.sampled)]
    if not is_folded(mixed_maps(coils.mix, centre)[0], noise):
        return False
    # The noise of a faulty coil that has not been turned down looks like a second object.
    image = samples.images_with_data(owner)[0]
    gains = coil_weights(**one_image(scan, samples, image))
    return gains is None or is_folded(mixed_maps(np.diag(gains), centre)[0], noise)


def one_image(scan: Scan, samples: Samples, index: Index) -> dict:
    points = None if scan.trajectory is None else trajectory_of(scan, index)
    return {"kspace": kspace_of(scan, index), "mask": samples.masks[index], "trajectory": points}


# What a scan's calibration regions allow: the maps as they are, refined ones, or none.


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


# Whether a scan's frames are solved together, and under which model if the user names none.


_FOR_MOTION, _FOR_CONTRAST = "time-tv+tv", "lowrank"
_FEWEST_FRAMES = 3  # two have too little to tell each other


def choose_model(scan: Scan, samples: Samples, decisions: Decisions) -> None:
    settings = decisions.settings
    is_open = settings.reg is None and settings.is_open
    if is_open and scan.basis is not None:
        reg, cause = _FOR_CONTRAST, "the unknowns are coefficients"
    elif is_open and _gain_from_joining(scan, samples):
        series = samples.series()[len(samples.series()) // 2]
        if _changes_contrast(scan) or not are_alike(*middles(scan, samples, series)):
            reg, cause = _FOR_CONTRAST, "frames are sampled differently and change much"
        else:
            reg, cause = _FOR_MOTION, "frames are sampled differently"
    else:
        return decisions.choose(None, reg=settings.model)
    decisions.choose(f"{cause}, so {reg} solves them together (--reg)", reg=reg)


def joined_frames(scan: Scan, settings: ReconSettings) -> Frames | None:
    """What the first axis of a slice's image counts, or None if each frame is solved alone."""
    joining = [name for name in settings.regularisers if MODELS[name].joins_frames]
    if not joining and scan.basis is None:
        return None
    if not scan.frame_counters:
        raise InputError(
            f"reg (--reg) {joining[0]} joins frames, but this scan is read as a single frame; "
            "name its frame axis in axes (--axes), or choose another regulariser"
        )
    if not _share_maps(scan):
        raise InputError(
            "frames that are solved together share their coil maps, but maps (--maps) differs "
            "from frame to frame; give one set for each slice, or leave it out"
        )
    if scan.basis is None:
        return scan.frames or Frames(scan.frame_counters)
    if in_time := [name for name in settings.regularisers if MODELS[name].needs_time]:
        raise InputError(
            f"reg (--reg) {in_time[0]} needs frames, but with basis (--basis) the unknowns are "
            "coefficients; use lowrank, or a regulariser in space"
        )
    return Frames((("coefficient", scan.basis.shape[1]),))


def starts_from_average(scan: Scan, settings: ReconSettings) -> bool:
    """Frames that differ little in time are all near their average."""
    return scan.trajectory is None and any(MODELS[n].needs_time for n in settings.regularisers)


def _gain_from_joining(scan: Scan, samples: Samples) -> bool:
    if not scan.frame_counters or len(scan.kspace) < _FEWEST_FRAMES or not _share_maps(scan):
        return False
    for series in samples.series():
        frames = samples.images_with_data(series)
        if scan.trajectory is None:
            patterns = [samples.masks[index] for index in frames]
        else:
            patterns = [trajectory_of(scan, index) for index in frames]
        if any(not np.array_equal(pattern, patterns[0]) for pattern in patterns[1:]):
            return True
    return False


def _changes_contrast(scan: Scan) -> bool:
    """Whether the scanner says that all the frames are echoes or preparations."""
    return all(name in NOT_TIME for name, _ in scan.frame_counters)


def _share_maps(scan: Scan) -> bool:
    if scan.maps is None or scan.maps.ndim < len(scan.stack_shape) + 2 + len(scan.image_shape):
        return True
    by_frame = without_repeats(scan.maps)
    return all(np.array_equal(maps, by_frame[0]) for maps in by_frame[1:])


# The choices that save epochs: the weight of a dense centre, a basis's scale, and when to stop.


_DENSITY_CAP = 2.0  # a higher one saves fewer epochs, and a lower one no more
# The distance as a share of the noise, and at most, at which the error against the truth is within
# 2% of the plain run's. A capped model starts with a lower error, and motion gives a higher one.
_ON_THE_GRID, _WHEN_CAPPED, _FROM_THE_AVERAGE = (0.25, 0.005), (0.8, 0.03), (1.0, 0.02)


def cap_density(scan: Scan, decisions: Decisions) -> None:
    settings = decisions.settings
    if scan.trajectory is None and settings.density_cap:
        raise InputError("density_cap (--density-cap) is for scans with a trajectory; leave it out")
    if scan.trajectory is not None and settings.density_cap is None and settings.is_open:
        sentence = "densely sampled central k-space is weighted down (--density-cap 0)"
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
            decisions.choose(f"the noise sets the tolerance to {tol:g} (--tol)", tol=tol)


# Whether a scan is partial Fourier, and the penalty on its phase that then joins g.


_OVER_THE_NOISE = 2.0  # so a part that the data do measure moves by no more than their noise


def choose_phase_weight(scan: Scan, samples: Samples, noise: float, decisions: Decisions) -> None:
    """`noise` is that of a pixel of the scaled image; with 0 there is no penalty."""
    applies = scan.trajectory is None and scan.basis is None
    if decisions.settings.phase_weight and not applies:
        raise InputError(
            "phase_weight (--phase-weight) is for Cartesian scans with no basis; leave it out"
        )
    if decisions.settings.phase_weight is not None or not applies or not noise:
        return
    # Frames that are drawn at random may each be lopsided, where all of them together are not.
    if is_partial(np.logical_or.reduce(list(samples.masks.values()))) and all(
        is_partial(samples.masks[index]) for index in spread_over(samples.slices)
    ):
        weight = rounded(_OVER_THE_NOISE * noise)
        flags = f"--phase-weight {weight:g}", "--phase-weight 0"
        finding, action = "the scan is partial Fourier", "a smooth phase fills in the rest"
        decisions.propose("phase_weight", weight, finding, action, flags)


def phase_penalty(
    scan: Scan,
    samples: Samples,
    coils: Coils,
    index: Index,
    maps: np.ndarray,
    scale: float,
    noise: float,
) -> OffPhase:
    """With a weight of 1, for x as the solver has it. `maps` are `(set, coil, *image_shape)`."""

    def of(image: Index, one_set: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mask = samples.masks.get(image, np.zeros(scan.image_shape, bool)) | ~samples.kept(image)
        virtual = mixed(coils.mix, kspace_of(scan, image))
        scaled = (samples.ordered(coil * samples.kept(image) / scale) for coil in virtual)
        return smooth_phase(scaled, one_set, samples.ordered(mask), noise / scale)

    parts = [of(image, one_set) for one_set in maps for image in samples.images(index)]
    sets, frames = (len(maps),) * (len(maps) > 1), (-1,) * samples.is_series(index)
    phase, trust = (
        np.reshape(part, (*sets, *frames, *samples.shape)) for part in zip(*parts, strict=True)
    )
    return OffPhase(jnp.asarray(trust), jnp.asarray(phase))
