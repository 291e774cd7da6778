"""`spdhg demo`: simulated scans, their reconstructions, and a picture of each."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import spdhg_jax as sj
from spdhg_jax._core.centred import centred_ifft
from spdhg_jax._core.devices import default_platform
from spdhg_jax._core.text import printable
from spdhg_jax.io.atomic import atomic_write
from spdhg_jax.io.formats import gif
from spdhg_jax.io.formats.contract import Output
from spdhg_jax.io.outputs import writable

COILS, LAM, EPOCHS = 8, 0.004, 60
GAMMAS = (0.0625, 0.125, 0.25, 0.5, 1.0, 2.0, 4.0)


def run_demo(folder: Path) -> None:
    path = writable(folder, "spdhg_demo.png")
    mask_key, noise_key, key = jax.random.split(jax.random.key(0), 3)
    truth = sj.mri.brain()
    maps = sj.mri.birdcage_maps(COILS, truth.shape)
    mask = sj.mri.random_mask(mask_key, truth.shape, fraction=0.25, centre=24)
    kspace = sj.mri.simulate(noise_key, truth, maps, mask)
    problem = sj.mri.sense(kspace, maps, sj.TotalVariation(LAM))
    solution = sj.solve(problem, key, tol=2e-5)

    def distance(_: sj.Problem, state: sj.State) -> Array:
        return jnp.linalg.norm(state.x - solution.x) / jnp.linalg.norm(solution.x)

    def best_curve(sampling: str) -> tuple[float, np.ndarray]:
        runs = {
            g: sj.spdhg(problem, key, EPOCHS, g, sampling=sampling, history=distance)
            for g in GAMMAS
        }
        curves = {gamma: np.asarray(run.history) for gamma, run in runs.items()}
        return min(curves.items(), key=lambda item: item[1][-1])

    zero_filled = np.abs(np.sum(maps.conj() * np.asarray(centred_ifft(kspace, (1, 2))), 0))
    image = np.abs(solution.x)
    error = np.linalg.norm(image - truth) / np.linalg.norm(truth)
    images = {
        "Truth": truth,
        f"Zero-filled, {np.mean(mask):.0%} of k-space": zero_filled,
        f"SPDHG, {COILS} coils, TV": image,
        f"Error × 10 ({error:.1%})": 10 * np.abs(image - truth),
    }
    with atomic_write(path) as file:
        figure = _draw(images, {"SPDHG": best_curve("uniform"), "PDHG": best_curve("full")})
        figure.savefig(file, format="png", dpi=110)
    print(f"{printable(path)}: error {error:.1%} from the truth, on {default_platform()}")


def _draw(images: dict[str, np.ndarray], curves: dict[str, tuple[float, np.ndarray]]) -> Figure:
    figure = Figure(figsize=(13, 3.1), layout="constrained")
    *panels, plot = figure.subplots(1, len(images) + 1, width_ratios=[1] * len(images) + [1.15])
    for panel, (title, image) in zip(panels, images.items(), strict=True):
        panel.imshow(image, cmap="gray", vmin=0, vmax=1)
        panel.set_title(title, fontsize=11)
        panel.set_axis_off()
    for name, (gamma, curve) in curves.items():
        plot.semilogy(np.arange(1, len(curve) + 1), curve, label=f"{name}, γ = {gamma:g}")
    plot.set(xlabel="Epochs", ylabel="Distance from the minimiser")
    plot.set_title("Each at its best γ", fontsize=11)
    plot.legend(frameon=False)
    return figure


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


FRAMES, SHAPE, CINE_COILS, LINES = 20, (96, 96), 8, 12
SHOWN = 7  # the frame in which the heart is smallest


def run_cine_demo(folder: Path) -> None:
    picture, film = (writable(folder, f"spdhg_demo_dynamic.{suffix}") for suffix in ("png", "gif"))
    truth, maps = beating_heart(FRAMES, SHAPE), sj.mri.birdcage_maps(CINE_COILS, SHAPE)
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
        _draw_cine(series).savefig(file, format="png", dpi=100)
    side_by_side, axes = np.concatenate(list(series.values()), -1), ("frame", "y", "x")
    gif.write(film, Output("image", side_by_side, axes, axes, scan))
    print(f"{printable(picture)} and {printable(film)}: error {', and '.join(errors)}")


def _draw_cine(series: dict[str, np.ndarray]) -> Figure:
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
