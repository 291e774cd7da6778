"""The eight panels that Figures 1 and 2 share."""

import string

import numpy as np

from experiments.figures.output import Result, subplots
from experiments.figures.protocol import Protocol
from experiments.figures.setup import METHODS, simulate
from experiments.scans import distance


def eight_panels(protocol: Protocol, regulariser: str) -> Result:
    setup = protocol.setup
    few, more = setup.cases(regulariser)[:2]
    panels = [
        ("Ground truth", simulate(more).truth, more),
        (f"Target, {more.coils} coils", protocol.target(more).x, more),
    ]
    for case, epochs, image in [
        (few, setup.short_epochs, "early_x"),
        (more, setup.short_epochs, "early_x"),
        (more, setup.long_epochs, "x"),
    ]:
        for method in METHODS:
            gamma = protocol.gamma(case, method)
            title = f"{method}, {case.coils} coils\n{epochs:,} epochs, γ = {gamma:g}"
            panels.append((title, protocol.long_run(case, method, gamma)[image], case))

    figure, axes = subplots(2, 4, 5.0)
    numbers = {}
    for letter, ax, (title, x, case) in zip(
        string.ascii_lowercase, axes.flat, panels, strict=False
    ):
        assert x is not None
        gap = distance(x, protocol.target(case).x)
        shown = ax.imshow(np.abs(x), cmap="gray", vmin=0, vmax=1, interpolation="none")
        ax.set(title=f"({letter}) {title}", xticks=[], yticks=[], frame_on=False)
        ax.set_xlabel(f"distance {gap:.1e}" if gap else "distance 0")
        numbers[title.replace("\n", ", ")] = {"distance": gap}
    figure.colorbar(shown, ax=axes, shrink=0.6, aspect=30, pad=0.02, label="|x|", extend="max")
    return Result(figure, numbers)
