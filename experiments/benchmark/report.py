"""The benchmark's table and figure."""

import math
import statistics
from typing import Any

from matplotlib.figure import Figure

from experiments.benchmark import measure
from experiments.benchmark.features import HEADS
from experiments.benchmark.ours import Solve
from experiments.benchmark.race import CONTENDERS


def table(results: dict[str, Any]) -> str:
    lines = [
        "| Case | Goal | Solver | Best setting | Seconds | Over `solve` | Peak MB |",
        "|---" * 7 + "|",
    ]
    for case, race in results["races"].items():
        times = {r["name"]: r["seconds"] for r in race["records"] if "seconds" in r}
        for number, record in enumerate(race["records"]):
            first = [case, f"{race['goal']:g}"] if number == 0 else ["", ""]
            lines.append(f"| {' | '.join([*first, record['name'], *_cells(record, times)])} |")
    parts = dict(results["rows"])
    if files := parts.pop("files", None):
        heads = "Scan | No flags, first | Again | Peak MB | To 0.01 | BART to 0.01 | Over ours"
        lines += ["", f"| {heads} |", "|---" * 7 + "|", *(f"| {' | '.join(r)} |" for r in files)]
    if features := parts.pop("features", None):
        lines += ["", f"| {' | '.join(HEADS)} |", "|---" * len(HEADS) + "|"]
        lines += [f"| {' | '.join(row)} |" for row in features]
    if parts:
        lines += ["", "| Measure | Result |", "|---|---|"]
        lines += [f"| {' | '.join(row)} |" for rows in parts.values() for row in rows]
    return "\n".join([*lines, "", results["machine"], ""])


def _cells(record: dict[str, Any], times: measure.Times) -> list[str]:
    if "seconds" not in record:
        return ["", f"over {record['patience']:g}", "", ""]
    name, memory = record["name"], record["megabytes"]
    is_peer = name != Solve.name and Solve.name in times
    return [
        ", ".join(f"{key} {value:g}" for key, value in record["setting"].items()),
        f"{statistics.median(record['seconds']):.3g}",
        measure.spread(measure.ratios(times, name, Solve.name)) if is_peer else "",
        "" if math.isnan(memory) else f"{memory:.0f}",
    ]


def figure(results: dict[str, Any]) -> Figure:
    races = results["races"]
    columns = min(3, len(races))
    rows = math.ceil(len(races) / columns)
    picture = Figure(figsize=(max(4 * columns, 6), 3.2 * rows + 0.6), layout="constrained")
    lines = {}
    for number, (case, race) in enumerate(races.items(), 1):
        axes = picture.add_subplot(rows, columns, number)
        for record in race["records"]:
            if "curve" in record:
                name, colour = record["name"], f"C{list(CONTENDERS).index(record['name'])}"
                seconds, distances = zip(*record["curve"], strict=True)
                # The curve is one run. It is drawn to end at the median of all of them.
                stretch = statistics.median(record["seconds"]) / seconds[-1]
                points = [max(s * stretch, 1e-3) for s in seconds], distances
                (lines[name],) = axes.loglog(
                    *points, color=colour, lw=2.5 if name == Solve.name else 1.3
                )
        axes.tick_params(which="minor", labelbottom=False)
        axes.axhline(race["goal"], color="0.6", lw=0.8, ls=":")
        axes.set(title=case, xlabel="Seconds", ylabel="Distance", ylim=(race["goal"] / 3, 1))
    picture.legend(
        lines.values(),
        lines.keys(),
        loc="outside lower center",
        ncols=2 * columns + 1,
        frameon=False,
    )
    return picture
