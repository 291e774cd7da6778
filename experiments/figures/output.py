"""One look for every figure, and the files that a figure is saved as."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.figures.cache import VERSIONS
from experiments.figures.files import whole_file
from experiments.figures.methods import Method

STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
}
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
PAGE_WIDTH = 7.2
RELATIVE_OBJECTIVE = r"Relative objective $\Phi_r$"


class Result(NamedTuple):
    figure: Figure
    numbers: dict[str, Any]


def subplots(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure((PAGE_WIDTH, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def colour(series: int) -> str:
    return COLOURS[series % len(COLOURS)]


def line_style(method: Method, series: int) -> dict[str, Any]:
    """Curves often coincide, so each series starts its dashes elsewhere."""
    return {"c": colour(series), "ls": (3 * series, method.dashes) if method.dashes else "-"}


def legend_below(figure: Figure, axes: Axes, columns: int) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=columns)


def save(result: Result, setup: dict[str, Any], stem: Path) -> None:
    """The figure as PNG and PDF, and its numbers as JSON."""
    # With no date in it, a PDF changes only when its figure does.
    for suffix, metadata in ("png", {}), ("pdf", {"CreationDate": None}):
        with whole_file(stem.with_suffix(f".{suffix}")) as file:
            result.figure.savefig(file, format=suffix, metadata=metadata)
        # Both formats keep the first one's layout, which is slow to find.
        result.figure.set_layout_engine("none")
    record = {"versions": VERSIONS, "setup": setup, "results": _plain(result.numbers)}
    text = json.dumps(record, indent=1, ensure_ascii=False)
    one_line_lists = re.sub(r"\[[^\[\]{}]*\]", lambda found: "".join(found[0].split()), text)
    with whole_file(stem.with_suffix(".json")) as file:
        file.write(f"{one_line_lists}\n".encode())


def _plain(value: Any) -> Any:
    """JSON's own types, with four digits, and null for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, float):
        return float(f"{value:.4g}") if np.isfinite(value) else None
    return value
