"""The middle of k-space, from which a slice's maps are estimated and refined."""

import math
from typing import NamedTuple

import numpy as np

from spdhg_jax._core.scan import (
    Scan,
    calibration_mask,
    central_box,
    kspace_of,
    of_slice,
    trajectory_of,
)
from spdhg_jax.errors import InputError
from spdhg_jax.mri.calibration.espirit import (
    LARGEST_REGION,
    PEAK_NEAR_ENOUGH,
    SMALLEST_REGION,
    box_around,
    calibration_box,
    magnitude_of,
    margins,
    peak_offset,
)
from spdhg_jax.mri.calibration.frames import (
    are_alike,
    averaged,
    filled,
    principal_images,
    shared_centre,
)
from spdhg_jax.mri.calibration.gridding import gridded_centre
from spdhg_jax.mri.calibration.refining import Middle, coarse_grid
from spdhg_jax.recon.slices.samples import Index, Samples, slice_name

_REACH = LARGEST_REGION  # samples to each side, since the region may lie all to one
_FEWEST_LINES = 4  # from fewer, not even the image and the maps together can be told
MOST_KEPT = 16  # so that memory does not grow with the stack
_STRONGEST = 9  # samples, whose median is the peak even if a few are spikes
_AT_THE_CENTRE = 0.25  # cycles; samples this near agree, whichever way their spoke runs


class Centre(NamedTuple):
    calibration_images: np.ndarray
    """`(image, coil, *grid)`, centred: one image, or a few mixtures of the frames."""
    sampled: np.ndarray

    @property
    def margins(self) -> list[tuple[int, int]]:
        return margins(calibration_box(self.sampled, _FEWEST_LINES), self.sampled.shape)

    def narrowest(self, shape: tuple[int, ...], share: float = 1.0) -> float:
        """The shortest side that is less than this share of the image's, or else infinity."""
        sides = (before + 1 + after for before, after in self.margins)
        return min(
            (side for side, n in zip(sides, shape, strict=True) if side < share * n),
            default=math.inf,
        )

    def suits_espirit(self, shape: tuple[int, ...]) -> bool:
        return self.narrowest(shape) >= SMALLEST_REGION


def centre_of(scan: Scan, samples: Samples, index: Index) -> Centre:
    """Of one image, or of all the frames of a series."""
    try:
        with samples.lock:
            is_kept = index in samples.centres or len(samples.centres) < MOST_KEPT
            if is_kept and index not in samples.centres:
                samples.centres[index] = _centre(scan, samples, index)
        return samples.centres[index] if is_kept else _centre(scan, samples, index)
    except InputError as error:
        raise InputError(f"{slice_name(index)}{error}") from None


def _centre(scan: Scan, samples: Samples, index: Index) -> Centre:
    images = samples.images_with_data(index)
    if scan.trajectory is not None:
        calibration_images = _gridded(scan, samples, images)
        return Centre(calibration_images, np.ones(calibration_images.shape[2:], bool))
    source = scan.kspace if scan.calibration is None else scan.calibration
    box, rank = box_around(scan.image_shape, _peak(scan, samples, images[0])), len(scan.image_shape)
    masks = np.stack([calibration_mask(scan, i, samples.masks[i])[box] for i in images])
    centres = np.stack([of_slice(source, i, rank + 1)[:, *box] for i in images])
    for k, image in enumerate(images):
        if image in samples.spikes and (spikes := ~samples.kept(image)[box]).any():
            # A hole would cut the region short. Where it cannot be predicted, 0 will do.
            predicted = filled(centres[k] * ~spikes, masks[k] & ~spikes)[0]
            centres[k] = np.where(spikes, predicted, centres[k])
            masks[k] |= spikes
    if len(images) == 1:
        return _trimmed(centres, masks[0])
    weights = first_column(scan, samples, images)
    has_any = masks.reshape(len(masks), -1).any(1) | (not masks.any())
    weights = None if weights is None else weights[has_any]
    return _trimmed(*shared_centre(centres[has_any], masks[has_any], weights))


def first_column(scan: Scan, samples: Samples, images: list[Index]) -> np.ndarray | None:
    """How much of the first coefficient's image each frame holds, if there is a basis."""
    if scan.basis is None:
        return None
    length = 1 if samples.basis_lengths is None else samples.basis_lengths[0]
    return scan.basis[[index[0] for index in images], 0] / length


def middles(scan: Scan, samples: Samples, series: Index) -> tuple[np.ndarray, np.ndarray]:
    """Samples `(frame, coil, …)` where the frames overlap, and which of them were acquired."""
    images = samples.images_with_data(series)
    if scan.trajectory is None:
        box = box_around(scan.image_shape, _peak(scan, samples, images[0]))
        centres = np.stack([kspace_of(scan, i)[:, *box] for i in images])
        return centres, np.stack([samples.masks[i][box] for i in images])

    def at_the_centre(index: Index) -> np.ndarray:
        radii = np.linalg.norm(trajectory_of(scan, index), axis=-1)
        radii = np.where(samples.kept(index), radii, np.inf)
        return kspace_of(scan, index)[:, radii <= radii.min() + _AT_THE_CENTRE].mean(1)

    return np.stack(list(map(at_the_centre, images)))[..., None], np.ones((len(images), 1), bool)


def _peak(scan: Scan, samples: Samples, image: Index) -> tuple:
    """Where to calibrate, in cycles from the centre of k-space."""
    rank, kept = len(scan.image_shape), samples.kept(image)
    if scan.trajectory is None:
        source = scan.kspace if scan.calibration is None else scan.calibration
        sampled = calibration_mask(scan, image, samples.masks[image] | ~kept)
        return peak_offset(magnitude_of(of_slice(source, image, rank + 1)) * kept, sampled)
    magnitude = (magnitude_of(kspace_of(scan, image)) * kept).ravel()
    strongest = np.argsort(magnitude)[-_STRONGEST:]
    points = trajectory_of(scan, image).reshape(-1, rank)[strongest]
    peak = points[np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()]
    return tuple(peak) if np.abs(peak).max() > PEAK_NEAR_ENOUGH else (0,) * rank


def _trimmed(calibration_images: np.ndarray, sampled: np.ndarray) -> Centre:
    """The calibration region, with as much padding as keeps it centred."""
    box = calibration_box(sampled, _FEWEST_LINES)
    sides = margins(box, sampled.shape)
    padding = [(max(0, after - before), max(0, before - after - 1)) for before, after in sides]
    mask = np.pad(sampled[box], padding)
    return Centre(np.pad(calibration_images[:, :, *box], [(0, 0), (0, 0), *padding]), mask)


def samples_near(
    scan: Scan, samples: Samples, images: list[Index], reach: np.ndarray | int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each image's samples `(coil, sample)` within so many cycles of the peak, and their points.

    Those are counted from the peak, which changes no map.
    """
    peak = np.array(_peak(scan, samples, images[0]))
    trajectories = [trajectory_of(scan, index) - peak for index in images]
    near = [
        np.all(np.abs(points) < reach, -1) & samples.kept(index)
        for index, points in zip(images, trajectories, strict=True)
    ]
    parts = [kspace_of(scan, index)[:, inside] for index, inside in zip(images, near, strict=True)]
    points = [every[inside] for every, inside in zip(trajectories, near, strict=True)]
    return parts, points


def _gridded(scan: Scan, samples: Samples, images: list[Index]) -> np.ndarray:
    parts, points = samples_near(scan, samples, images, _REACH)
    if all(np.array_equal(other, points[0]) for other in points[1:]):
        calibration_images, pooled = np.stack(parts), points[0]
        calibration_images = (
            principal_images(calibration_images)
            if len(calibration_images) > 1
            else calibration_images
        )
    else:
        calibration_images, pooled = np.concatenate(parts, 1)[None], np.concatenate(points)
    # Fitted as so many coils, the looks keep their sizes.
    coils = calibration_images.reshape(-1, len(pooled)) if len(pooled) else np.zeros((1, 0))
    centre = gridded_centre(coils / (np.abs(coils).max(initial=0) or 1), pooled, scan.image_shape)
    return centre.reshape(len(calibration_images), scan.coils, *centre.shape[1:])


def coarse_samples(scan: Scan, samples: Samples, index: Index) -> Middle:
    """Of all the frames if they are alike, or of the strongest."""
    images = samples.images_with_data(index)
    grid, weights = coarse_grid(scan.image_shape), first_column(scan, samples, images)
    if len(images) > 1:
        centres, sampled = middles(scan, samples, index)
        is_averaged = weights is not None and scan.trajectory is None
        if not (is_averaged or are_alike(centres, sampled)):
            strengths = np.abs(centres).reshape(len(images), -1).max(1)
            images, weights = [images[int(strengths.argmax())]], None
    if scan.trajectory is None:
        room = (np.array(scan.image_shape) - grid) // 2
        shifts = np.clip(_peak(scan, samples, images[0]), -room, room)
        sides = zip(central_box(scan.image_shape, grid), shifts, strict=True)
        box = tuple(slice(side.start + shift, side.stop + shift) for side, shift in sides)
        centres = np.stack([kspace_of(scan, image)[:, *box] for image in images])
        masks = np.stack([samples.masks[image][box] for image in images])
        return Middle(*averaged(centres, masks, weights), grid)
    parts, points = samples_near(scan, samples, images, np.array(grid) / 2)
    pooled = np.concatenate(points).astype(np.float32)
    return Middle(np.concatenate(parts, 1), np.ones(len(pooled), bool), grid, pooled)
