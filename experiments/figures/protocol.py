"""The paper's protocol: how γ is chosen, what the target is, and the relative objective."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from experiments.figures import reference
from experiments.figures.cache import Arrays, Cache
from experiments.figures.runs import run
from experiments.figures.setup import Case, Setup
from experiments.scans import distance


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
    cache: Cache

    def short_objectives(self, case: Case, method: str, gammas: tuple[float, ...]) -> np.ndarray:
        """For each γ, the objective after the epochs that decide between them."""
        seed, epochs = self.setup.tuning_seed, self.setup.short_epochs
        runs = (self._run(case, method, gamma, seed, epochs) for gamma in gammas)
        return np.array([result["objectives"][-1] for result in runs])

    def gamma(self, case: Case, method: str) -> float:
        gammas = self.setup.gammas
        return gammas[np.nanargmin(self.short_objectives(case, method, gammas))]

    def long_run(self, case: Case, method: str, gamma: float, seed: int | None = None) -> Arrays:
        seed = self.setup.seeds[0] if seed is None else seed
        return self._run(case, method, gamma, seed, self.setup.long_epochs)

    def curves(self, case: Case, method: str) -> np.ndarray:
        """The relative objective at the chosen γ, with one row for each seed that matters."""
        seeds = self.setup.seeds if method == "SPDHG" else self.setup.seeds[:1]
        gamma = self.gamma(case, method)
        objectives = [self.long_run(case, method, gamma, seed)["objectives"] for seed in seeds]
        return self.target(case).relative(np.array(objectives))

    def target(self, case: Case) -> Target:
        # A warm-started prox has the same fixed point however few its inner steps.
        result = self._run(
            replace(case, inner_steps=1),
            "SPDHG",
            self.gamma(case, "SPDHG"),
            self.setup.target_seed,
            self.setup.target_epochs,
        )
        x, first, last = result["x"], result["objectives"][0], result["objectives"][-1]
        if case.regulariser == "TV":
            checks = reference.check_tv(case, x, result["dual"])
        else:
            other = self.cache(reference.conjugate_gradients, case)["x"]
            checks = reference.check_l2(case, x) | {"distance_to_cg": distance(x, other)}
        # Ten times the uncertainty, so that a value on the floor is right to a tenth.
        floor = 10 * max(checks["excess_bound"] / (first - last), np.finfo(float).eps)
        return Target(x, last, first - last, floor, checks)

    def _run(self, case: Case, method: str, gamma: float, seed: int, epochs: int) -> Arrays:
        return self.cache(run, case, method, gamma, seed, epochs, self.setup.short_epochs)
