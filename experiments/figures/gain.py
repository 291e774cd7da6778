"""Where SPDHG wins: its gain over PDHG in epochs and in seconds, beside ‖A‖ / max ‖A_i‖."""

import itertools
from concurrent.futures import Future
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from experiments.figures.cache import Arrays
from experiments.figures.contest import Entry, count_epochs, timings
from experiments.figures.methods import METHODS
from experiments.figures.output import COLOURS, Result, legend_below, subplots
from experiments.figures.protocol import Protocol, cost
from experiments.figures.setup import Case

_SEARCH_EPOCHS = 20_000  # about, for the bar


def start(protocol: Protocol) -> dict[Case, Future]:
    setup, contest = protocol.setup, protocol.setup.contest
    choices = itertools.product(contest.masks, contest.radii, contest.coils)
    cases = (replace(contest.case, mask=mask, radius=r, coils=n) for mask, r, n in choices)
    given = contest, setup.tuning_seed, setup.seeds
    return {
        case: protocol.runner.start(count_epochs, case, *given, cost=cost(case, _SEARCH_EPOCHS))
        for case in cases
    }


def make(protocol: Protocol) -> Result:
    setup, contest, runs = protocol.setup, protocol.setup.contest, start(protocol)
    panels = list(itertools.product(contest.masks, contest.radii))
    cases, counts = list(runs), [run.result() for run in runs.values()]
    races = tuple((case, _entries(count)) for case, count in zip(cases, counts, strict=True))
    protocol.runner.finish()  # nothing may run beside a timing
    timed = protocol.runner.start(
        timings, races, contest.timing_rounds, setup.seeds[0], cost=0
    ).result()

    predicted = np.array([c["PDHG norms"].max() / c["SPDHG norms"].max() for c in counts])
    in_epochs = np.array([c["PDHG epochs"] / c["SPDHG epochs"] for c in counts])
    in_seconds = timed["seconds"][..., 1] / timed["seconds"][..., 0]

    figure, axes = subplots(len(contest.masks), len(contest.radii), 4.8, sharex=True, sharey=True)
    rows = np.arange(len(cases)).reshape(len(panels), -1)
    for ax, (mask, radius), row in zip(axes.flat, panels, rows, strict=True):
        ax.axhline(1, c="0.75", lw=0.8)
        ax.loglog(contest.coils, predicted[row], "k:", label=r"Predicted: $\|A\| / \max \|A_i\|$")
        _median_and_range(ax, contest.coils, in_epochs[row], "o-", COLOURS[0], "In epochs")
        _median_and_range(ax, contest.coils, in_seconds[row], "s--", COLOURS[1], "In seconds")
        ax.set(title=f"Mask: {mask}; coil radius {radius:g}", xlabel="Coils")
        ax.set(ylabel="Gain, PDHG / SPDHG")
        for axis, ticks in (ax.xaxis, contest.coils), (ax.yaxis, (0.5, 1, 2, 4)):
            axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
            axis.set_minor_locator(NullLocator())
        ax.label_outer()
    legend_below(figure, axes[0, 0], 3)

    numbers = {
        f"{case.mask}, radius {case.radius:g}, {case.coils} coils": {
            "predicted": predicted[i],
            "gain_in_epochs": np.median(in_epochs[i]),
            "gain_in_seconds": np.median(in_seconds[i]),
            "gain_in_seconds_by_round": in_seconds[i],
        }
        | {name: value for name, value in counts[i].items() if "norms" not in name}
        for i, case in enumerate(cases)
    }
    machine = {name: timed[name] for name in ("cores", "load_average")}
    return Result(figure, {"timed_with": machine, "cases": numbers})


def _entries(count: Arrays) -> tuple[Entry, ...]:
    return tuple(
        Entry(
            method,
            float(count[f"{method} gamma"]),
            tuple(count[f"{method} norms"].tolist()),
            int(np.median(count[f"{method} epochs"])),
        )
        for method in METHODS
    )


def _median_and_range(
    ax: Axes, coils: tuple[int, ...], gains: np.ndarray, line: str, colour: str, label: str
) -> None:
    ax.plot(coils, np.median(gains, axis=1), line, c=colour, label=label)
    ax.fill_between(coils, gains.min(1), gains.max(1), color=colour, alpha=0.2, lw=0)
