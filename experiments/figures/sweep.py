"""The paper's claims on every combination of the maps, masks and noise that it leaves open."""

import itertools
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from experiments.figures import claims
from experiments.figures.claims import RELIABLE, SIGNIFICANT, TIE, VISIBLE
from experiments.figures.output import Result, subplots
from experiments.figures.protocol import Protocol
from experiments.figures.setup import Sweep


def start(protocol: Protocol) -> None:
    for each in _protocols(protocol):
        claims.start(each)


def make(protocol: Protocol) -> Result:
    sweep, protocols = protocol.setup.sweep, _protocols(protocol)
    choices = [
        {name: getattr(each.setup.case, name) for name in sweep.levels} for each in protocols
    ]
    found = [claims.measure(each) for each in protocols]
    best = max(range(len(found)), key=lambda i: found[i].fit)

    short, long = protocol.setup.short_epochs, protocol.setup.long_epochs
    figure, axes = subplots(len(found[0].lead) // 2 + 3, 2, 9.6, sharex=True, sharey=True)
    for ax, *cells in zip(axes.flat, *(_panels(m, short, long) for m in found), strict=True):
        titles, values, thresholds = zip(*cells, strict=True)
        _table(ax, sweep, np.array(values), thresholds[0], best)
        ax.set_title(titles[0])
    legend = (
        "Blue agrees with the paper, and red does not. In a tie, both methods have converged. "
        "The frame is the best fit to its text."
    )
    figure.supxlabel(legend, fontsize=8)

    verdicts = {
        claim: _verdict(choices, [m.claims[claim] for m in found]) for claim in found[0].claims
    }
    rows = [choice | m._asdict() for choice, m in zip(choices, found, strict=True)]
    return Result(figure, {"verdicts": verdicts, "best_fit": choices[best], "set-ups": rows})


def _panels(m: claims.Measurements, short: int, long: int) -> list[tuple[str, float, float]]:
    """Titles, values, and the thresholds to exceed. A negative one is a size to stay below."""
    return [
        *((f"{name}: SPDHG is nearer by", lead, 1.0) for name, lead in m.lead.items()),
        ("Speed-up in epochs", m.speed_up, SIGNIFICANT),
        ("Error of the target (%)", 100 * m.target_error, -100 * RELIABLE),
        (f"Difference after {short:,} epochs (%)", 100 * m.early_difference, 100 * VISIBLE),
        (f"Difference after {long:,} epochs (%)", 100 * m.late_difference, -100 * VISIBLE),
        ("More coils: more detail by", m.detail, 1.0),
        ("More coils: more noise by", m.noisiness, 1.0),
    ]


def _protocols(protocol: Protocol) -> list[Protocol]:
    setup = protocol.setup
    return [
        replace(protocol, setup=replace(setup, case=case)) for case in setup.sweep.cases(setup.case)
    ]


def _verdict(choices: list[dict], holds: list[bool | None]) -> dict:
    """In how many set-ups a claim holds, in all and at each level of each choice."""

    def by_level(name: str) -> dict[str, int]:
        levels = [str(choice[name]) for choice in choices]
        return {
            level: sum(bool(h) for h, at in zip(holds, levels, strict=True) if at == level)
            for level in levels
        }

    return {"holds_in": holds.count(True), "ties": holds.count(None), "of": len(holds)} | {
        name: by_level(name) for name in choices[0]
    }


def _table(ax: Axes, sweep: Sweep, values: np.ndarray, threshold: float, marked: int) -> None:
    maps = list(itertools.product(sweep.map_kinds, sweep.radii, sweep.noises))
    masks = list(itertools.product(sweep.masks, sweep.accelerations))
    values = values.reshape(len(maps), len(masks))
    margin = np.sign(threshold) * np.log10(np.maximum(values, 1e-16) / abs(threshold))
    shade = np.clip(margin, -1, 1) + 0.3 * np.sign(margin)  # so that a small margin shows its side
    ax.imshow(shade, cmap="RdBu", vmin=-2.4, vmax=2.4, aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        ax.text(
            column,
            row,
            "tie" if value == threshold == TIE else _short(value),
            ha="center",
            va="center",
            fontsize=6,
        )
    row, column = divmod(marked, len(masks))
    ax.add_patch(Rectangle((column - 0.5, row - 0.5), 1, 1, fill=False, lw=1.2, clip_on=False))
    rows = [f"{kind}, radius {radius:g}, noise {noise:.0%}" for kind, radius, noise in maps]
    ax.set_yticks(range(len(maps)), rows, fontsize=6)
    ax.set_xticks(range(len(masks)), [f"{mask}\n{n}×" for mask, n in masks], fontsize=5.5)
    ax.tick_params(length=0)
    ax.set_frame_on(False)


def _short(value: float) -> str:
    if not 0.01 <= value < 999.5:
        return "<0.01" if value < 1 else ">999"
    return f"{value:.{0 if value >= 9.95 else 1 if value >= 2.5 else 2}f}"
