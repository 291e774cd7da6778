"""The results as Markdown, as JSON, and as a picture of each case's image."""

import json
import statistics
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from experiments.benchmark import measure
from experiments.figures.files import whole_file

Cases = dict[str, dict[str, Any]]

_GOALS = """\
The goals on an H100 are 10× SigPy for the slice, the batch and the volume, and a step on a
large case within 2× of its limit.

- **Compiling** is the first run less the second, with no cache.
- **Warm** is the time to the distance from the minimiser, with the arrays already on the device.
  The minimiser is from a run to a twentieth of that distance.
- **Peak MB** is of the device's memory, with the inputs. On a CPU, it is that of the process.
- **Kernels' MB** is what one compiled step reads and writes. **Least MB** counts each array of
  the step once, and twice if it changes.
- **Over that limit** is the step's time over the time in which a copy moves those bytes.
- **Over `solve`** is a peer's time over that of `solve`. Each peer has its best step sizes, and
  only the iterations that it needs. "Over" before a figure means that it fell short of the goal.\
"""


def write(results: dict[str, Any], folder: Path) -> None:
    cases = {
        name: {key: value for key, value in case.items() if key != "picture"}
        for name, case in results["cases"].items()
    }
    page = ["# Correctness", "", *results["checks"], "", "# Speed", "", speed_tables(cases), ""]
    page += [_GOALS, ""]
    page += [f"- **{failure}**\n" for failure in failures(results)]
    texts = {
        "accelerator.json": json.dumps(results | {"cases": cases}, indent=1),
        "accelerator.md": "\n".join(page),
    }
    for name, text in texts.items():
        with whole_file(folder / name) as file:
            file.write(text.encode())


def draw(cases: Cases, folder: Path) -> None:
    figure = Figure(figsize=(12, 6.4), layout="constrained")
    drawn = {name: case for name, case in cases.items() if "picture" in case}
    for number, (name, case) in enumerate(drawn.items(), 1):
        axes = figure.add_subplot(2, 4, number)
        axes.imshow(case["picture"], cmap="gray")
        axes.set_title(f"{name}\n{case['description']}", fontsize=9)
        axes.set_axis_off()
    with whole_file(folder / "accelerator.png") as file:
        figure.savefig(file, format="png", dpi=100)


def failures(results: dict[str, Any]) -> list[str]:
    found = {"The checks": results.get("checks_failure")}
    found |= {name: case.get("failure") for name, case in results["cases"].items()}
    return [f"{name} failed: {failure}" for name, failure in found.items() if failure]


def speed_tables(cases: Cases) -> str:
    solves = _table(
        "Case | Scan | Distance | Epochs | Compiling, s | Warm, ms | Peak MB",
        (_solve_row(name, case) for name, case in cases.items()),
    )
    steps = _table(
        "Case | A step, µs | GB/s of a copy | Kernels' MB | Over that limit | Least MB | "
        "Over that limit",
        ([name, *_step_cells(case["step"])] for name, case in cases.items() if "step" in case),
    )
    peers = _table(
        "Case | Peer | Best setting | Iterations | Warm, ms | Over `solve`",
        (
            [name, peer, *_peer_cells(found)]
            for name, case in cases.items()
            for peer, found in case.get("peers", {}).items()
        ),
    )
    return "\n\n".join([solves, steps, peers])


def _table(heads: str, rows: Iterable[list[str]]) -> str:
    rule = "|---" * (heads.count("|") + 1) + "|"
    return "\n".join([f"| {heads} |", rule, *(f"| {' | '.join(row)} |" for row in rows)])


def _solve_row(name: str, case: dict[str, Any]) -> list[str]:
    def cell(key: str, form: str) -> str:
        return format(case[key], form) if key in case else ""

    return [
        name,
        case.get("description", "Failed" if case.get("failure") else "Not run yet"),
        cell("goal", "g"),
        cell("epochs", "d"),
        cell("compiling", ".1f"),
        _milliseconds(case["seconds"]) if "seconds" in case else "",
        cell("megabytes", ",.0f"),
    ]


def _step_cells(step: dict[str, float]) -> list[str]:
    cells = [f"{1e6 * step['seconds']:,.0f}", f"{step['bandwidth'] / 1e9:,.0f}"]
    for moved in (step["kernels_bytes"], step["least_bytes"]):
        cells += [f"{moved / 1e6:,.1f}", f"{step['seconds'] * step['bandwidth'] / moved:.1f}×"]
    return cells


def _peer_cells(found: dict[str, Any]) -> list[str]:
    if "absent" in found:
        return [f"Not run: {found['absent']}", "", "", ""]
    setting = ", ".join(f"{name} {value:.2g}" for name, value in found["setting"].items())
    setting += "" if found["is_complete"] else "; the search ran out of time"
    over = "" if found["has_reached"] else "over "
    cells = found["iterations"], _milliseconds(found["seconds"]), measure.spread(found["ratios"])
    return [setting, *(f"{over}{cell}" for cell in cells)]


def _milliseconds(seconds: list[float]) -> str:
    return f"{1e3 * statistics.median(seconds):,.1f}"
