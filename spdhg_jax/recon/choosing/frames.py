"""Whether a scan's frames are solved together, and under which model if the user names none."""

import numpy as np

from spdhg_jax._core.scan import Frames, Scan, trajectory_of, without_repeats
from spdhg_jax.errors import InputError
from spdhg_jax.mri.calibration.frames import are_alike
from spdhg_jax.recon.choosing.decisions import Decisions
from spdhg_jax.recon.models import MODELS, NOT_TIME
from spdhg_jax.recon.settings import ReconSettings
from spdhg_jax.recon.slices.centres import middles
from spdhg_jax.recon.slices.samples import Samples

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
