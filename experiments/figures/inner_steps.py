"""How much more inner steps in the prox of total variation change the curves of Figure 3."""

from dataclasses import replace

import numpy as np

from experiments.figures.output import (
    RELATIVE_OBJECTIVE,
    Result,
    legend_below,
    line_style,
    subplots,
)
from experiments.figures.protocol import Protocol
from experiments.figures.setup import METHODS


def make(protocol: Protocol) -> Result:
    usual, more = protocol.setup.case.inner_steps, protocol.setup.checked_inner_steps
    figure, [[left, right]] = subplots(1, 2, 3.4)
    numbers = {}
    for series, case in enumerate(protocol.setup.cases("TV")):
        target = protocol.target(case)
        for method in METHODS:
            # γ is chosen afresh too, since a poor prox could be what decided it.
            gammas = {c: protocol.gamma(c, method) for c in (case, replace(case, inner_steps=more))}
            curve, careful = (
                target.resolved(target.relative(protocol.long_run(c, method, gamma)["objectives"]))
                for c, gamma in gammas.items()
            )
            change = np.abs(curve / careful - 1)
            label, style = f"{method}, {case.coils} coils", line_style(method, series)
            left.semilogy(curve, label=label, **style)
            left.semilogy(careful, "o", c=style["c"], mfc="none", markevery=len(curve) // 25)
            right.plot(100 * change, **style)
            numbers[label] = {
                "gammas": list(gammas.values()),
                "largest_relative_change": np.nanmax(change),
            }
    left.set(title=f"(a) {usual} inner steps (lines) and {more} (circles)")
    left.set(xlabel="Epoch", ylabel=RELATIVE_OBJECTIVE)
    right.set(title="(b) The difference", xlabel="Epoch", ylabel=r"Change in $\Phi_r$ (%)")
    legend_below(figure, left, len(protocol.setup.coils))
    return Result(figure, numbers)
