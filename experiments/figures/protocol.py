"""The paper's protocol: how γ is chosen, what the target is, and the relative objective.

Each kind of run has a method that starts it and gives its future. Asking again starts nothing.
"""

import functools
import math
import warnings
from collections.abc import Iterable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from experiments.figures import reference, runs
from experiments.figures.cache import Arrays
from experiments.figures.methods import METHODS, Method
from experiments.figures.runner import Runner
from experiments.figures.setup import Case, Setup

_FURTHEST_TARGET = 1e-5  # from the minimiser; a nearer one changes no distance that a figure prints


class Target(NamedTuple):
    x: np.ndarray
    objective: float
    initial_gap: float
    floor: float
    """The lowest relative objective that this target can resolve."""
    checks: dict[str, float]

    def relative(self, objectives: np.ndarray) -> np.ndarray:
        return (objectives - self.objective) / self.initial_gap

    def resolved(self, relative: np.ndarray) -> np.ndarray:
        """NaN, which is neither drawn nor reported, in place of values below the floor."""
        return np.where(relative >= self.floor, relative, np.nan)


@dataclass(frozen=True)
class Protocol:
    setup: Setup
    runner: Runner
    methods: tuple[Method, ...] = METHODS

    def start(self, cases: Iterable[Case], every_seed: bool = False) -> None:
        """All that the paper does with these cases. The longest runs go first, to end together."""
        cases = sorted(cases, key=lambda case: -cost(case, 1))
        for case in cases:
            self.target_run(case)
        for case in cases:
            for method in self.methods:
                self.trial(case, method, self.setup.gammas)
        for case in cases:
            for method in self.methods:
                for seed in self.seeds(method)[: None if every_seed else 1]:
                    self.run(case, method, seed)

    def trial(self, case: Case, method: Method, gammas: tuple[float, ...]) -> Future:
        """For each γ, the objective after the epochs that decide between them."""
        seed, epochs = self.setup.tuning_seed, self.setup.short_epochs
        work = cost(case, epochs * len(gammas))
        return self.runner.start(runs.trial, case, method, gammas, seed, epochs, cost=work)

    def gamma(self, case: Case, method: Method) -> Future:
        gammas = self.setup.gammas
        return self.runner.then(_best, gammas, self.trial(case, method, gammas))

    def run(
        self,
        case: Case,
        method: Method,
        seed: int | None = None,
        epochs: int | None = None,
        gamma: Future | None = None,
    ) -> Future:
        """By default the long run of the first seed, at the chosen γ."""
        setup, gamma = self.setup, gamma or self.gamma(case, method)
        seed, epochs = self.seeds(method)[0] if seed is None else seed, epochs or setup.long_epochs
        given = case, method, gamma, seed, epochs, setup.short_epochs
        return self.runner.start(runs.run, *given, cost=cost(case, epochs))

    def target_run(self, case: Case) -> Future:
        # A warm-started prox has the same fixed point however few its inner steps.
        setup, plain = self.setup, replace(case, inner_steps=1)
        given = plain, setup.target_tol, setup.target_epochs, setup.target_seed
        return self.runner.start(runs.target, *given, cost=cost(plain, 2 * setup.long_epochs))

    def seeds(self, method: Method) -> tuple[int, ...]:
        return method.seeds_among(self.setup.seeds)

    def target(self, case: Case) -> Target:
        return _checked(case, self.target_run(case))

    def curves(self, case: Case, method: Method) -> np.ndarray:
        """The relative objective at the chosen γ, with one row for each seed that matters."""
        results = [self.run(case, method, seed).result() for seed in self.seeds(method)]
        return self.target(case).relative(np.array([each["objectives"] for each in results]))


def cost(case: Case, epochs: int) -> float:
    """Roughly, an inner step of total variation takes as long as a coil's two transforms."""
    inner = case.inner_steps if case.regulariser == "TV" else 0
    return math.prod(case.shape) * case.coils * epochs * (1 + inner)


@functools.lru_cache(maxsize=16)
def _checked(case: Case, run: Future) -> Target:
    result = run.result()
    x, (first, last) = result["x"], result["objectives"]
    if not result["distance"] <= _FURTHEST_TARGET:
        warnings.warn(
            f"the {case.regulariser} target of {case.coils} coils did not converge in "
            f"{result['epochs']} epochs, so distances to it may be wrong; raise --epochs or --lam",
            stacklevel=1,
        )
    checks = {"epochs": result["epochs"]} | (
        reference.check_tv(case, x, result["dual"])
        if case.regulariser == "TV"
        else reference.check_l2(case, x)
    )
    # Ten times the uncertainty, so that a value on the floor is right to a tenth.
    floor = 10 * max(checks["excess_bound"] / (first - last), np.finfo(float).eps)
    return Target(x, last, first - last, floor, checks)


def _best(gammas: tuple[float, ...], trial: Arrays) -> float:
    return gammas[np.argmin(np.nan_to_num(trial["objectives"], nan=np.inf))]
