"""`spdhg demo --dynamic`: a simulated cine, solved frame by frame and all at once."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import spdhg_jax as sj
from spdhg_jax._core.text import printable
from spdhg_jax.cli.demos.heart import HEART, beating_heart, changing_lines
from spdhg_jax.io.atomic import atomic_write
from spdhg_jax.io.formats.contract import Output
from spdhg_jax.io.formats.pictures import gif
from spdhg_jax.io.outputs import writable

FRAMES, SHAPE, COILS, LINES = 20, (96, 96), 8, 12
SHOWN = 7  # the frame in which the heart is smallest


def run_demo(folder: Path) -> None:
    picture, film = (writable(folder, f"spdhg_demo_dynamic.{suffix}") for suffix in ("png", "gif"))
    truth, maps = beating_heart(FRAMES, SHAPE), sj.mri.birdcage_maps(COILS, SHAPE)
    keys, masks = jax.random.split(jax.random.key(0), FRAMES), changing_lines(FRAMES, SHAPE, LINES)
    frames = zip(keys, truth, masks, strict=True)
    kspace = np.stack([sj.mri.simulate(key, image, maps, mask) for key, image, mask in frames])
    scan = sj.io.as_scan(kspace, axes="frame,coil,y,x")

    series, errors = {f"Truth; {LINES} of {SHAPE[1]} lines a frame": truth}, []
    for way, reg in (("frame by frame", "tv"), ("together", None)):
        result = sj.reconstruct(scan, reg=reg, tol=3e-3)
        error = np.linalg.norm(np.abs(result.image) - truth) / np.linalg.norm(truth)
        series[f"{way.capitalize()}, {result.reg}: {error:.1%}"] = np.abs(result.image)
        errors.append(f"{error:.1%} {way}")
    with atomic_write(picture) as file:
        _draw(series).savefig(file, format="png", dpi=100)
    side_by_side, axes = np.concatenate(list(series.values()), -1), ("frame", "y", "x")
    gif.write(film, Output("image", side_by_side, axes, axes, scan))
    print(f"{printable(picture)} and {printable(film)}: error {', and '.join(errors)}")


def _draw(series: dict[str, np.ndarray]) -> Figure:
    """One frame of each, and below it a line through the heart as time goes on."""
    row = round(SHAPE[0] * (1 + HEART[0]) / 2)
    figure = Figure(figsize=(9.6, 5), layout="constrained")
    panels = figure.subplots(2, len(series), height_ratios=[2, 1])
    for (above, below), (title, frames) in zip(panels.T, series.items(), strict=True):
        above.imshow(frames[SHOWN], cmap="gray", vmin=0, vmax=1, aspect="auto")
        above.axhline(row, color="orange", linewidth=0.8, linestyle=":")
        above.set_title(title, fontsize=11)
        above.set_axis_off()
        below.imshow(frames[:, row], cmap="gray", vmin=0, vmax=1, aspect="auto")
        below.set(xticks=[], yticks=range(0, FRAMES, 5), xlabel="Along the dotted line")
    panels[1, 0].set_ylabel("Frame")
    return figure
