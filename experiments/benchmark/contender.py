"""What a contender is, and how each is given its best settings."""

import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from experiments.benchmark.cases import Case
from experiments.scans import distance

Tuning = dict[str, Any]
"""The values of a contender's own parameters, such as its γ."""
Curve = list[tuple[float, float]]
"""Pairs of seconds and distance."""


class Entry(NamedTuple):
    """A contender's best way to the goal."""

    setting: Tuning
    curve: Curve


class Contender:
    """A solver of a case. The default search suits one that yields its iterates."""

    name: str

    def __init__(self, case: Case, known: Tuning | None = None) -> None:
        """A `known` setting takes the place of the search."""
        self.case, self.known = case, known

    def settings(self) -> list[Tuning]:
        """The candidates, the likeliest first, since its time bounds the others'."""
        return [{}]

    def iterates(self, **setting: Any) -> Iterator[Any]:
        raise NotImplementedError

    def minimiser(self) -> np.ndarray:
        return self.case.minimiser()

    def distance(self, x: Any) -> float:
        return distance(x, self.minimiser(), self.case.support)

    def tune(self, patience: float) -> Entry | None:
        """The fastest setting, or None if none reaches the goal in `patience` seconds."""
        best = None
        for setting in [self.known] if self.known else self.settings():
            curve = self._curve(setting, patience)
            if curve[-1][1] <= self.case.goal and curve[-1][0] <= patience:
                best, patience = Entry(setting | {"iterations": len(curve)}, curve), curve[-1][0]
        return best

    def seconds(self, iterations: int, **setting: Any) -> float:
        """The time of one run, set-up included."""
        began = time.perf_counter()
        for _, x in zip(range(iterations), self.iterates(**setting), strict=False):
            last = x
        np.asarray(last)
        return time.perf_counter() - began

    def _curve(self, setting: Tuning, patience: float) -> Curve:
        next(self.iterates(**setting))  # compiles, where there is anything to compile
        iterates, seconds, away, curve = self.iterates(**setting), 0.0, math.inf, []
        while seconds < patience and away > self.case.goal:
            began = time.perf_counter()
            x = np.asarray(next(iterates))
            seconds += time.perf_counter() - began
            away = self.distance(x)
            curve.append((seconds, away))
        return curve
