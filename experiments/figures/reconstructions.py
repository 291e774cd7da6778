"""Figures 1 and 2, the reconstructions with g = λ‖x‖² and with g = λ‖∇x‖₁; and their errors."""

import string
from typing import NamedTuple

import numpy as np

from experiments.figures.methods import METHODS
from experiments.figures.output import Result, subplots
from experiments.figures.protocol import Protocol
from experiments.figures.setup import REGULARISERS, Case
from experiments.scans import distance


class Panel(NamedTuple):
    title: str
    x: np.ndarray
    case: Case


def start(protocol: Protocol, regularisers: tuple[str, ...] = REGULARISERS) -> None:
    protocol.start(case for each in regularisers for case in protocol.setup.pair(each))


def panels(protocol: Protocol, regulariser: str) -> list[Panel]:
    """The paper's (c) to (h)."""
    setup, found = protocol.setup, []
    few, more = setup.pair(regulariser)
    for case, epochs, image in [
        (few, setup.short_epochs, "early_x"),
        (more, setup.short_epochs, "early_x"),
        (more, setup.long_epochs, "x"),
    ]:
        for method in METHODS:
            gamma = protocol.gamma(case, method).result()
            title = f"{method}, {case.coils} coils\n{epochs:,} epochs, γ = {gamma:g}"
            found.append(Panel(title, protocol.run(case, method).result()[image], case))
    return found


def eight_panels(protocol: Protocol, regulariser: str) -> Result:
    more = protocol.setup.pair(regulariser)[1]
    shown = [
        Panel("Ground truth", np.asarray(more.scan().truth), more),
        Panel(f"Target, {more.coils} coils", protocol.target(more).x, more),
        *panels(protocol, regulariser),
    ]
    figure, axes = subplots(2, 4, 5.0)
    numbers = {}
    for letter, ax, (title, x, case) in zip(string.ascii_lowercase, axes.flat, shown, strict=False):
        gap = distance(x, protocol.target(case).x)
        image = ax.imshow(np.abs(x), cmap="gray", vmin=0, vmax=1, interpolation="none")
        ax.set(title=f"({letter}) {title}", xticks=[], yticks=[], frame_on=False)
        ax.set_xlabel(f"distance {gap:.1e}" if gap else "distance 0")
        numbers[f"({letter}) {title}".replace("\n", ", ")] = {"distance": gap}
    figure.colorbar(image, ax=axes, shrink=0.6, aspect=30, pad=0.02, label="|x|", extend="max")
    return Result(figure, numbers)


def errors(protocol: Protocol) -> Result:
    """|x − x*| in the panels (c) to (h) of both figures, on one scale."""
    rows = {each: panels(protocol, each) for each in REGULARISERS}
    images = [[np.abs(x - protocol.target(case).x) for _, x, case in row] for row in rows.values()]
    top = np.quantile(images, 0.995, axis=(2, 3)).max()  # a few pixels would darken all the rest
    figure, axes = subplots(len(rows), 6, 3.9)
    numbers: dict = {"top_of_the_scale": top}
    for row, (regulariser, shown), of_row in zip(axes, rows.items(), images, strict=True):
        for letter, ax, panel, error in zip("cdefgh", row, shown, of_row, strict=True):
            image = ax.imshow(error, cmap="magma", vmin=0, vmax=top, interpolation="none")
            ax.set_title(f"({letter}) {panel.title.partition(', γ')[0]}", fontsize=7)
            ax.set(xticks=[], yticks=[], frame_on=False)
            numbers[f"{regulariser} ({letter})"] = {"largest": error.max()}
        row[0].set_ylabel(regulariser)
    figure.colorbar(
        image, ax=axes, location="bottom", shrink=0.5, aspect=40, label="|x − x*|", extend="max"
    )
    return Result(figure, numbers)
