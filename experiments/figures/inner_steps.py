"""How much more inner steps in the prox of total variation change the curves of Figure 3."""

from dataclasses import replace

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
from experiments.figures.setup import METHODS


def make(protocol: Protocol) -> Result:
    usual, more = protocol.setup.case.inner_steps, protocol.setup.checked_inner_steps
    figure, [[left, right]] = subplots(1, 2, 3.4)
    numbers = {}
    for colour, case in zip(COLOURS, protocol.setup.cases("TV"), strict=False):
        target = protocol.target(case)
        for method in METHODS:
            gamma = protocol.gamma(case, method)
            curve, careful = (
                target.resolved(target.relative(protocol.long_run(c, method, gamma)["objectives"]))
                for c in (case, replace(case, inner_steps=more))
            )
            change = np.abs(curve / careful - 1)
            label = f"{method}, {case.coils} coils"
            left.semilogy(curve, LINES[method], c=colour, label=label)
            left.semilogy(careful, "o", c=colour, mfc="none", markevery=len(curve) // 25)
            right.plot(100 * change, LINES[method], c=colour)
            numbers[label] = {"largest_relative_change": np.nanmax(change)}
    left.set(title=f"(a) {usual} inner steps (lines) and {more} (circles)")
    left.set(xlabel="Epoch", ylabel=RELATIVE_OBJECTIVE)
    right.set(title="(b) The difference", xlabel="Epoch", ylabel=r"Change in $\Phi_r$ (%)")
    legend_below(figure, left, len(protocol.setup.coils))
    return Result(figure, numbers)
