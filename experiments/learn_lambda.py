"""Learn total variation's λ on the front of a brain slice, and test it on the back.

Run it as `python -m experiments.learn_lambda [--quick] [--out DIR]`.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import spdhg_jax as sj

COILS, NOISE, EPOCHS = 8, 0.05, 36
FIRST_LAMBDA = 1e-3
BLUE, ORANGE = "#0072B2", "#D55E00"


class Scans(NamedTuple):
    """One scan, or a stack of them."""

    kspace: Array
    maps: Array
    mask: Array


def undersample(key: Array, truths: np.ndarray) -> Scans:
    """Each image with a mask and noise of its own."""
    maps = jnp.asarray(sj.mri.birdcage_maps(COILS, truths.shape[1:]))

    def scan(key: Array, truth: Array) -> Scans:
        mask_key, noise_key = jax.random.split(key)
        mask = sj.mri.random_mask(mask_key, truth.shape, 0.25, centre=len(truth) // 10)
        return Scans(sj.mri.simulate(noise_key, truth, maps, mask, NOISE), maps, mask)

    return jax.vmap(scan)(jax.random.split(key, len(truths)), jnp.asarray(truths))


def reconstruct(log_lambda: Array, scan: Scans) -> Array:
    g = sj.TotalVariation(jnp.exp(log_lambda))
    problem = sj.mri.sense(scan.kspace, scan.maps, g, mask=scan.mask)
    return sj.spdhg(problem, jax.random.key(0), EPOCHS, gamma=2.0, sampling="shuffled").x


@jax.jit
def evaluate(lam: float, scans: Scans, truths: Array) -> tuple[Array, Array]:
    """The root-mean-square relative error, and the images."""
    images = jax.lax.map(lambda scan: reconstruct(jnp.log(lam), scan), scans)
    squares = jnp.sum(jnp.abs(images - truths) ** 2, (1, 2)) / jnp.sum(truths**2, (1, 2))
    return jnp.sqrt(squares.mean()), images


def draw(
    losses: Array, curve: dict[float, float], learned: float, images: dict[str, np.ndarray]
) -> Figure:
    figure = Figure(figsize=(9, 5.6), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=(3, 2), squeeze=False).flat
    training, testing = top.subplots(1, 2)
    training.plot(np.sqrt(losses), color=BLUE)
    training.set(title="Training: the front half", xlabel="Adam step", ylabel="Relative error")
    grid = sorted(curve.keys() - {learned})
    testing.semilogx(grid, [curve[lam] for lam in grid], color=BLUE, label="Grid search")
    testing.plot(learned, curve[learned], "o", color=ORANGE, label=f"Learned: λ = {learned:.3g}")
    testing.set(title="Test: the back half", xlabel="λ", ylabel="Relative error")
    testing.legend(frameon=False)
    for axes, (title, halves) in zip(bottom.subplots(1, len(images)), images.items(), strict=True):
        axes.imshow(np.hstack(list(np.abs(halves))), cmap="gray", vmin=0, vmax=1)
        axes.set_title(title)
        axes.set_axis_off()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="smaller images and a coarser grid")
    parser.add_argument("--out", type=Path, default=Path("docs/images"))
    options = parser.parse_args()

    brain = sj.mri.brain((56, 48) if options.quick else (224, 192))
    # Left and right nearly mirror each other, so they stay on the same side of the split.
    front, back = (np.stack(np.hsplit(half, 2)) for half in np.vsplit(brain, 2))
    training, test = undersample(jax.random.key(1), front), undersample(jax.random.key(2), back)

    result = sj.learn(
        reconstruct, np.log(FIRST_LAMBDA), training, jnp.asarray(front), iterations=30
    )
    learned = float(np.exp(result.parameters))
    grid = np.geomspace(FIRST_LAMBDA, 1, 31 if options.quick else 121).tolist()
    curve = {lam: float(evaluate(lam, test, back)[0]) for lam in [*grid, learned]}
    best = min(grid, key=curve.__getitem__)
    for name, lam in {"First": grid[0], "Learned": learned, "Best on the grid": best}.items():
        excess = curve[lam] / curve[best] - 1
        print(f"{name:17} λ = {lam:.4f}, test error {curve[lam]:.4f} ({excess:+.2%})")

    images = {
        f"First λ = {FIRST_LAMBDA}": evaluate(FIRST_LAMBDA, test, back)[1],
        "Learned λ": evaluate(learned, test, back)[1],
        "Truth": back,
    }
    options.out.mkdir(parents=True, exist_ok=True)
    draw(result.losses, curve, learned, images).savefig(options.out / "learn_lambda.png", dpi=110)


if __name__ == "__main__":
    main()
