"""Figure 3: the relative objective at every epoch."""

import numpy as np

from experiments.figures.output import (
    RELATIVE_OBJECTIVE,
    Result,
    colour,
    legend_below,
    line_style,
    subplots,
)
from experiments.figures.protocol import Protocol
from experiments.figures.setup import REGULARISERS
from experiments.scans import distance


def start(protocol: Protocol) -> None:
    cases = (case for each in REGULARISERS for case in protocol.setup.cases(each))
    protocol.start(cases, every_seed=True)


def make(protocol: Protocol) -> Result:
    figure, [axes] = subplots(1, 2, 3.8, sharey=True)
    numbers: dict = {}
    for letter, ax, regulariser in zip("ab", axes, REGULARISERS, strict=True):
        for series, case in enumerate(protocol.setup.cases(regulariser)):
            target = protocol.target(case)
            about = {"floor": target.floor}
            if (truth := case.scan().truth) is not None:
                about["distance_to_truth"] = distance(target.x, truth)
            numbers[case.name] = {"target": target.checks | about}
            for method in protocol.methods:
                curves = protocol.curves(case, method)
                median = target.resolved(np.median(curves, axis=0))
                low, high = np.maximum(curves.min(0), target.floor), curves.max(0)
                ax.semilogy(
                    median, label=f"{method}, {case.coils} coils", **line_style(method, series)
                )
                band = {"color": colour(series), "alpha": 0.25, "lw": 0}
                ax.fill_between(np.arange(len(median)), low, high, high >= low, **band)
                record = {"gamma": protocol.gamma(case, method).result(), "median": median}
                if len(curves) > 1:
                    record["lowest"] = target.resolved(curves.min(0))
                    record["highest"] = target.resolved(high)
                numbers[case.name][method.name] = record
        ax.axvline(protocol.setup.short_epochs, c="0.8", lw=0.8, zorder=0)
        ax.set(title=f"({letter}) {regulariser} regulariser", xlabel="Epoch", xlim=(0, None))
    axes[0].set(ylabel=RELATIVE_OBJECTIVE)
    legend_below(figure, axes[0], min(max(2, len(protocol.setup.coils)), 4))
    return Result(figure, numbers)
