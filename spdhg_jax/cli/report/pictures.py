"""From arrays to the pictures of a page."""

import base64
import io
import math

import numpy as np
from PIL import Image, ImageDraw

from spdhg_jax.io.formats.png import WHITE_PERCENTILE

_MOST_SAMPLES = 100_000  # of a trajectory; more would only blacken the picture
_TRAJECTORY_SIDE = 640
_QUIET = "#767c85"

Curve = list[tuple[int, float]]
"""Epochs, and the estimated distance after them."""


def middle(array: np.ndarray, rank: int) -> np.ndarray:
    """The middle entry along every axis before the last `rank`."""
    return array[tuple(n // 2 for n in array.shape[: array.ndim - rank])]


def planes(array: np.ndarray, rank: int) -> list[np.ndarray]:
    """A slice itself, or the three planes through the middle of a volume."""
    array = middle(array, rank)
    return [middle(np.moveaxis(array, axis, 0), 2) for axis in range(3)] if rank == 3 else [array]


def plane_axes(rank: int) -> list[tuple[int, int]]:
    """The axes down and across each of `planes`."""
    return [(1, 2), (0, 2), (0, 1)] if rank == 3 else [(0, 1)]


def white_of(arrays: list[np.ndarray]) -> float:
    magnitudes = np.abs(np.concatenate([array.ravel() for array in arrays]))
    return float(np.percentile(magnitudes, WHITE_PERCENTILE) or magnitudes.max() or 1)


def grey(array: np.ndarray, white: float) -> Image.Image:
    return _picture(array / white)


def coloured(array: np.ndarray, white: float) -> Image.Image:
    """The magnitude as brightness, and the phase as a pale hue."""
    hue = 0.75 + 0.25 * np.cos(np.angle(array)[..., None] - 2 * np.pi / 3 * np.arange(3))
    return _picture(hue * np.minimum(np.abs(array) / white, 1)[..., None])


def scattered(points: np.ndarray, matrix: tuple[int, int]) -> Image.Image:
    """A trajectory of `(shot, sample, 2)` in the k-space of its matrix, with one shot marked."""
    side = _TRAJECTORY_SIDE

    def pixels(points: np.ndarray) -> list[float]:
        return ((points[..., ::-1] / matrix[::-1] + 0.5) * (side - 1)).ravel().tolist()

    picture = Image.new("RGB", (side, side))
    draw = ImageDraw.Draw(picture)
    every = math.ceil(points[..., 0].size / _MOST_SAMPLES)
    draw.point(pixels(points.reshape(-1, 2)[::every]), "white")
    if len(points) > 1:
        draw.line(pixels(points[0]), "orange", width=3)
    return picture


def convergence_plot(curve: Curve, others: list[Curve], tol: float) -> Image.Image:
    """The distance against the epoch. Its colours suit a light page and a dark one."""
    from matplotlib.figure import Figure  # only here, since it takes a while to import
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(5.2, 3.2), layout="constrained")
    axes = figure.add_subplot(yscale="log", frameon=False)
    for other in others:
        axes.plot(*np.transpose(other), color="#999999", alpha=0.5, marker=".", markevery=[-1])
    if curve:
        axes.plot(*np.transpose(curve), color="#2f7ed8", marker=".")
    if tol > 0:
        axes.axhline(tol, color="#23914a", linestyle="--", label=f"--tol {tol:g}")
        axes.legend(frameon=False, labelcolor=_QUIET)
    axes.set_xlim(left=0)
    axes.set_xlabel("Epoch", color=_QUIET)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    axes.tick_params(which="both", colors=_QUIET, length=0)
    axes.grid(color=_QUIET, alpha=0.25)
    figure.savefig(file := io.BytesIO(), format="png", dpi=180, transparent=True)
    return Image.open(file)


def data_url(picture: Image.Image, longest: int) -> str:
    picture = picture.copy()
    picture.thumbnail((longest, longest), Image.Resampling.BOX)
    picture.save(file := io.BytesIO(), "PNG")
    return f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"


def _picture(levels: np.ndarray) -> Image.Image:
    return Image.fromarray(np.rint(255 * np.minimum(levels, 1)).astype(np.uint8))
