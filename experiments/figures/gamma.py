"""The objective against γ, on the paper's grid and between its points."""

import itertools

import numpy as np

from experiments.figures.output import Result, colour, legend_below, line_style, subplots
from experiments.figures.protocol import Protocol
from experiments.figures.setup import REGULARISERS, Setup

_MARKERS = "os^Dv"


def start(protocol: Protocol) -> None:
    setup = protocol.setup
    protocol.start(cases := [case for each in REGULARISERS for case in setup.cases(each)])
    for case, method in itertools.product(cases, protocol.methods):
        protocol.trial(case, method, _between(setup))


def _between(setup: Setup) -> tuple[float, ...]:
    return tuple(
        gamma for gamma in setup.finer_gammas if not np.isclose(gamma, setup.gammas, atol=0).any()
    )


def make(protocol: Protocol) -> Result:
    setup = protocol.setup
    grids = setup.gammas, _between(setup)
    gammas, order = sorted(sum(grids, ())), np.argsort(sum(grids, ()))
    on_paper_grid = [gamma in setup.gammas for gamma in gammas]
    figure, axes = subplots(len(REGULARISERS), len(setup.coils), 4.6, sharex=True, sharey=True)
    numbers: dict = {"gammas": gammas}
    for row, regulariser in zip(axes, REGULARISERS, strict=True):
        for ax, case in zip(row, setup.cases(regulariser), strict=True):
            target, numbers[case.name] = protocol.target(case), {}
            for series, method in enumerate(protocol.methods):
                trials = [protocol.trial(case, method, grid).result() for grid in grids]
                objectives = np.hstack([trial["objectives"] for trial in trials])[order]
                curve = target.resolved(target.relative(objectives))
                style = line_style(method, 0) | {
                    "c": colour(series),
                    "marker": _MARKERS[series % len(_MARKERS)],
                }
                ax.loglog(gammas, curve, markevery=on_paper_grid, label=method.name, **style)
                best = np.nanargmin(objectives)
                numbers[case.name][method.name] = {
                    "best_gamma": gammas[best],
                    "best": curve[best],
                    "curve": curve,
                }
            ax.set(title=case.name)
        row[0].set(ylabel=rf"$\Phi_r$ after {setup.short_epochs} epochs")
    for ax in axes[-1]:
        ax.set(xlabel="γ")
    legend_below(figure, axes[0, 0], len(protocol.methods))
    return Result(figure, numbers)
