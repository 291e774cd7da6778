"""python -m experiments.examples [DIR]: runs each example, and draws its result."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import spdhg_jax as sj
from experiments.examples import (
    constraints,
    ct,
    deblurring,
    denoising,
    lasso,
    pet,
    pixel_weights,
    rules,
    subsets,
    svm,
)
from experiments.examples.drawing import show_images


def draw_lasso(figure: Figure) -> None:
    plot = figure.subplots()
    plot.stem(np.asarray(lasso.main()), markerfmt=".", basefmt="0.6")
    plot.set(xlabel="Feature", ylabel="Coefficient")


def draw_denoising(figure: Figure) -> None:
    show_images(figure, {"Noisy": denoising.make_data(), "Denoised": denoising.main()})


def _with_subsets(
    figure: Figure, images: dict, make_problem: Callable[[int], sj.Problem], counts: tuple[int, ...]
) -> None:
    figure.set_size_inches(2.3 * len(images) + 3.4, 2.8)
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(2.3 * len(images), 3.4))[0]
    show_images(left, images)
    subsets.draw(right.subplots(), make_problem, counts)


def draw_pet(figure: Figure) -> None:
    images = {"Truth": sj.mri.brain((pet.SIZE, pet.SIZE)), "From Poisson counts": pet.main()}
    _with_subsets(figure, images, partial(pet.make_problem, 128, 100), (1, 5, 20, 50))


def draw_deblurring(figure: Figure) -> None:
    counts = deblurring.make_data(deblurring.SIZE)[1]
    images = {"Blurred": counts / deblurring.PHOTONS, "Deblurred": deblurring.main()}
    _with_subsets(figure, images, partial(deblurring.make_problem, 128), (1, 2, 4))


def draw_svm(figure: Figure) -> None:
    samples, labels = svm.make_data()
    scores, plot = np.asarray(samples @ svm.main()), figure.subplots()
    for label in (-1, 1):
        plot.hist(scores[labels == label], 40, alpha=0.6, label=f"Label {label}")
    plot.set(xlabel="⟨sample, x⟩", ylabel="Samples")
    plot.legend(frameon=False)


def draw_constraints(figure: Figure) -> None:
    normals, bounds, point = constraints.make_data()
    plot = figure.subplots()
    for name, x in {"The given point": point, "The solution": constraints.main()}.items():
        plot.hist(np.asarray(normals @ x - bounds), 60, alpha=0.6, label=name)
    plot.axvline(0, color="0.3", lw=0.8)
    plot.set(xlabel="A x − bounds", ylabel="Constraints")
    plot.legend(frameon=False)


def draw_ct(figure: Figure) -> None:
    images = {"Truth": ct.make_truth(ct.SIZE), **ct.main()}
    make_problem = partial(ct.make_problem, sj.TotalVariation(ct.WEIGHT), ct.SIZE, ct.VIEWS)
    _with_subsets(figure, images, make_problem, (1, 4, 10, 40))


def draw_pixel_weights(figure: Figure) -> None:
    weights, images = pixel_weights.main()
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(3, 1.05))[0]
    show_images(left, images)
    panel = right.subplots()
    shown = panel.imshow(np.asarray(weights), norm="log")
    right.colorbar(shown, cax=panel.inset_axes((0, -0.1, 1, 0.05)), orientation="horizontal")
    panel.set_title("The weights", fontsize=10)
    panel.set_axis_off()


def draw_rules(figure: Figure) -> None:
    figure.set_size_inches(8, 3.8)
    colours = {type(rule).__name__: f"C{k}" for k, rule in enumerate(rules.RULES)}
    epochs = np.arange(1, rules.EPOCHS + 1)
    plots = figure.subplots(1, 2)
    for plot, (title, found) in zip(plots, rules.main().items(), strict=True):
        for name, (distances, rate) in found.items():
            style: dict = {"color": colours[name]}
            plot.semilogy(epochs, np.sqrt(np.mean(distances**2, 0)), label=name, **style)
            plot.fill_between(epochs, distances.min(0), distances.max(0), alpha=0.25, lw=0, **style)
            if rate is not None:
                plot.semilogy(epochs, rate, "--", lw=1, **style)
        plot.set(title=title, xlabel="Epochs", ylim=(max(plot.get_ylim()[0], 1e-5), 1.5))
    plots[0].plot([], "--", color="0.3", lw=1, label="The theorem's rate")
    plots[0].set_ylabel("Distance to the minimiser")
    figure.legend(
        *plots[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )


PICTURES: dict[str, Callable[[Figure], None]] = {
    "lasso": draw_lasso,
    "denoising": draw_denoising,
    "pet": draw_pet,
    "svm": draw_svm,
    "constraints": draw_constraints,
    "ct": draw_ct,
    "deblurring": draw_deblurring,
    "pixel_weights": draw_pixel_weights,
    "rules": draw_rules,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default="docs/images")
    parser.add_argument("--only", nargs="+", choices=PICTURES, default=PICTURES)
    arguments = parser.parse_args()
    for name in arguments.only:
        figure = Figure(figsize=(7, 2.8), layout="constrained")
        PICTURES[name](figure)
        figure.savefig(arguments.folder / f"example_{name}.png", dpi=100)


if __name__ == "__main__":
    main()
