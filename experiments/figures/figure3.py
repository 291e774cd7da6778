"""Figure 3: the relative objective at every epoch."""

import numpy as np

from experiments.figures.output import (
    COLOURS,
    LINES,
    RELATIVE_OBJECTIVE,
    Result,
    legend_below,
    subplots,
)
from experiments.figures.protocol import Protocol
from experiments.figures.setup import METHODS, REGULARISERS


def make(protocol: Protocol) -> Result:
    figure, [axes] = subplots(1, 2, 3.8, sharey=True)
    numbers: dict = {}
    for letter, ax, regulariser in zip("ab", axes, REGULARISERS, strict=True):
        for colour, case in zip(COLOURS, protocol.setup.cases(regulariser), strict=False):
            target = protocol.target(case)
            numbers[case.name] = {"target": target.checks | {"floor": target.floor}}
            for method in METHODS:
                curves = protocol.curves(case, method)
                median = target.resolved(np.median(curves, axis=0))
                low, high = np.maximum(curves.min(0), target.floor), curves.max(0)
                ax.semilogy(median, LINES[method], c=colour, label=f"{method}, {case.coils} coils")
                epochs = np.arange(len(median))
                ax.fill_between(epochs, low, high, high >= low, color=colour, alpha=0.25, lw=0)
                record = {"gamma": protocol.gamma(case, method), "median": median}
                if len(curves) > 1:
                    record["lowest"] = target.resolved(curves.min(0))
                    record["highest"] = target.resolved(high)
                numbers[case.name][method] = record
        ax.axvline(protocol.setup.short_epochs, c="0.8", lw=0.8, zorder=0)
        ax.set(title=f"({letter}) {regulariser} regulariser", xlabel="Epoch", xlim=(0, None))
    axes[0].set(ylabel=RELATIVE_OBJECTIVE)
    legend_below(figure, axes[0], len(protocol.setup.coils))
    return Result(figure, numbers)
