"""A simulated cardiac cine."""

import numpy as np

HEART = (0.02, 0.16)
"""The centre of the left ventricle, down and across, in half fields of view."""
_SYSTOLE = 0.35  # of a heartbeat


def beating_heart(frames: int, shape: tuple[int, int]) -> np.ndarray:
    """One heartbeat in a short-axis slice: `(frames, *shape)` in float32, with a peak near 1."""
    return np.stack([chest(beat, shape) for beat in np.arange(frames) / frames])


def chest(beat: float, shape: tuple[int, int]) -> np.ndarray:
    """The slice after so many heartbeats. It is drawn from the back, each organ over the last."""
    y, x = np.ix_(*[(np.arange(n) - n // 2) / (n / 2) for n in shape])
    image = np.zeros(shape)

    def paint(level: float, down: float, across: float, height: float, width: float) -> None:
        """An ellipse whose edge is one pixel wide, so that it can move by less than a pixel."""
        radius = np.hypot((y - down) / height, (x - across) / width)
        slope = np.hypot(*np.gradient(radius)).clip(1e-6)
        image[:] += np.clip(0.5 + (1 - radius) / slope, 0, 1) * (level - image)

    squeeze, (down, across) = _contraction(beat), HEART
    paint(0.75, 0, 0, 0.78, 0.92)  # fat
    paint(0.32, 0, 0, 0.71, 0.86)  # muscle
    for side in (-1, 1):
        paint(0.05, 0.02, 0.43 * side, 0.52, 0.34)  # a lung
    paint(0.50, 0.56, 0, 0.10, 0.11)  # the spine
    paint(0.60 + 0.35 * squeeze, 0.42, 0.20, 0.06, 0.06)  # the aorta brightens with its flow
    right = (down - 0.10, across - 0.27 + 0.05 * squeeze)
    paint(0.28, *right, 0.32 - 0.05 * squeeze, 0.26 - 0.05 * squeeze)
    paint(0.85, *right, 0.28 - 0.07 * squeeze, 0.22 - 0.07 * squeeze)
    # The left ventricle's wall keeps its area, and so thickens as the blood leaves.
    pool = 0.21 - 0.09 * squeeze
    paint(0.28, down, across, *[np.hypot(pool, 0.19)] * 2)
    paint(1.00, down, across, pool, pool)
    for angle in (0.9, 2.2):  # papillary muscles
        paint(
            0.28,
            down + 0.65 * pool * np.cos(angle),
            across + 0.65 * pool * np.sin(angle),
            *[0.03] * 2,
        )
    # The tissue is not flat, which would flatter total variation.
    texture = 0.94 + 0.03 * (np.sin(7 * y + 4 * x) + np.sin(13 * x - 9 * y))
    return (image * texture).astype(np.float32)


def changing_lines(
    frames: int, shape: tuple[int, int], lines: int, centre: int = 4, seed: int = 0
) -> np.ndarray:
    """Masks `(frames, *shape)` of so many whole `lines` each, along the last axis.

    The `centre` middle ones are always among them. The rest are drawn anew for each frame, more
    often near the middle, so that the frames together have a calibration region.
    """
    rng, offset = np.random.default_rng(seed), np.abs(np.arange(shape[1]) - shape[1] // 2 + 0.25)
    chance = np.where(offset < centre / 2, 1e9, 1 / (1 + (8 * offset / shape[1]) ** 2))
    masks = np.zeros((frames, *shape), bool)
    for mask in masks:
        mask[:, rng.choice(shape[1], lines, replace=False, p=chance / chance.sum())] = True
    return masks


def _contraction(beat: float) -> float:
    """From 0 to 1 in the quick systole, and slowly back."""
    half_turns = np.interp(beat % 1, (0, _SYSTOLE, 1), (0, 1, 2))
    return float(1 - np.cos(np.pi * half_turns)) / 2
