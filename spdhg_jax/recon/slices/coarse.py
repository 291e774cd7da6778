"""The samples of a coarse image, which a slice's maps are refined on."""

import numpy as np

from spdhg_jax._core.calibration_region import central_box
from spdhg_jax._core.scan import Scan, kspace_of
from spdhg_jax.mri.calibration.frames import are_alike, averaged
from spdhg_jax.mri.calibration.refining import Middle, coarse_grid
from spdhg_jax.recon.slices.centres import first_column, middles, samples_near
from spdhg_jax.recon.slices.samples import Index, Samples


def coarse_samples(scan: Scan, samples: Samples, index: Index) -> Middle:
    """Of all the frames if they are alike, or of the strongest."""
    images = [image for image in samples.images(index) if image in samples.masks]
    grid, weights = coarse_grid(scan.image_shape), first_column(scan, samples, images)
    if len(images) > 1:
        centres, sampled = middles(scan, samples, index)
        is_averaged = weights is not None and scan.trajectory is None
        if not (is_averaged or are_alike(centres, sampled)):
            strengths = np.abs(centres).reshape(len(images), -1).max(1)
            images, weights = [images[int(strengths.argmax())]], None
    if scan.trajectory is None:
        box = central_box(scan.image_shape, grid)
        centres = np.stack([kspace_of(scan, image)[:, *box] for image in images])
        masks = np.stack([samples.masks[image][box] for image in images])
        return Middle(*averaged(centres, masks, weights), grid)
    parts, points = samples_near(scan, samples, images, np.array(grid) / 2)
    pooled = np.concatenate(points).astype(np.float32)
    return Middle(np.concatenate(parts, 1), np.ones(len(pooled), bool), grid, pooled)
