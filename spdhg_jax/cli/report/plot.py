"""The convergence plot, as SVG."""

import math
from xml.etree.ElementTree import Element

from spdhg_jax.cli.report.diagnostics import Curve
from spdhg_jax.cli.report.markup import tag

_WIDTH, _HEIGHT = 520, 320
_LEFT, _RIGHT, _TOP, _BOTTOM = 48, 504, 12, 276  # the edges of the axes
_MOST_TICKS = 7
_MOST_DOTS = 40  # more would hide the line


def convergence_plot(curve: Curve, others: list[Curve], tol: float) -> Element:
    """The distance against the epoch, on a logarithmic scale. Some curve must have a point."""
    epochs, distances = zip(*(point for each in (curve, *others) for point in each), strict=True)
    levels = [*distances, tol] if tol > 0 else distances
    low = math.floor(math.log10(min(levels)))
    high = max(math.ceil(math.log10(max(levels))), low + 1)
    step = round_up(max(1, max(epochs) / _MOST_TICKS))
    last = math.ceil(max(epochs) / step) * step

    def x(epoch: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * epoch / last, 1)

    def y(distance: float) -> float:
        return round(_TOP + (_BOTTOM - _TOP) * (high - math.log10(distance)) / (high - low), 1)

    def level(distance: float, kind: str) -> Element:
        return tag("line", x1=_LEFT, x2=_RIGHT, y1=y(distance), y2=y(distance), class_=kind)

    def label(text: str, x: float, y: float, anchor: str) -> Element:
        return tag("text", text, x=x, y=y, text_anchor=anchor)

    def drawn(curve: Curve, kind: str) -> Element:
        line = tag("polyline", points=" ".join(f"{x(e)},{y(d)}" for e, d in curve))
        dotted = curve if kind == "shown" and len(curve) <= _MOST_DOTS else curve[-1:]
        return tag(
            "g", line, *(tag("circle", cx=x(e), cy=y(d), r=3) for e, d in dotted), class_=kind
        )

    parts = [label("Epoch", (_LEFT + _RIGHT) / 2, _HEIGHT - 6, "middle")]
    for power in range(high, low - 1, -math.ceil((high - low) / _MOST_TICKS)):
        text = f"1e{power}" if power else "1"
        parts += [level(10.0**power, "grid"), label(text, _LEFT - 8, y(10.0**power) + 4, "end")]
    parts += [label(str(e), x(e), _BOTTOM + 18, "middle") for e in range(0, last + 1, step)]
    if tol > 0:
        parts += [level(tol, "goal"), label(f"--tol {tol:g}", _LEFT + 4, y(tol) - 6, "start")]
    parts += [*(drawn(other, "other") for other in others), drawn(curve, "shown")]
    view = f"0 0 {_WIDTH} {_HEIGHT}"
    return tag("svg", *parts, viewBox=view, role="img", aria_label="Distance against epoch")


def round_up(number: float) -> int:
    """The first of 1, 2, 5, 10, 20, … that is no less than a number of at least 1."""
    power = 10 ** math.floor(math.log10(number))
    return next(digit * power for digit in (1, 2, 5, 10) if digit * power >= number)
