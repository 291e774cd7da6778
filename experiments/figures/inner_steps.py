"""How much more inner steps in the prox of total variation change the curves of Figure 3."""

from dataclasses import replace

import numpy as np

from experiments.figures.methods import METHODS
from experiments.figures.output import (
    RELATIVE_OBJECTIVE,
    Result,
    legend_below,
    line_style,
    subplots,
)
from experiments.figures.protocol import Protocol
from experiments.figures.setup import Case


def start(protocol: Protocol) -> None:
    usual, careful = _cases(protocol)
    protocol.start([usual])
    for method in METHODS:  # with γ chosen afresh, since a poor prox could have decided it
        protocol.run(careful, method)


def make(protocol: Protocol) -> Result:
    cases = usual, careful = _cases(protocol)
    target = protocol.target(usual)
    figure, [[left, right]] = subplots(1, 2, 3.0)
    numbers = {}
    for series, method in enumerate(METHODS):
        runs = (protocol.run(case, method).result() for case in cases)
        curve, exact = (target.resolved(target.relative(run["objectives"])) for run in runs)
        change, style = np.abs(curve / exact - 1), line_style(method, series)
        left.semilogy(curve, label=f"{method}, {usual.coils} coils", **style)
        left.semilogy(exact, "o", c=style["c"], mfc="none", markevery=max(len(curve) // 25, 1))
        right.plot(100 * change, **style)
        numbers[method.name] = {
            "gammas": [protocol.gamma(case, method).result() for case in cases],
            "largest_relative_change": np.nanmax(change),
        }
    left.set(
        title=f"(a) Inner steps: {usual.inner_steps} (lines) and {careful.inner_steps} (circles)"
    )
    left.set(xlabel="Epoch", ylabel=RELATIVE_OBJECTIVE)
    right.set(title="(b) The difference", xlabel="Epoch", ylabel=r"Change in $\Phi_r$ (%)")
    legend_below(figure, left, len(METHODS))
    return Result(figure, numbers)


def _cases(protocol: Protocol) -> tuple[Case, Case]:
    case = protocol.setup.pair("TV")[1]
    return case, replace(case, inner_steps=protocol.setup.checked_inner_steps)
