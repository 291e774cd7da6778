"""What the paper says of its figures, as measurements on one set-up.

`VISIBLE` and `SIGNIFICANT` were fixed with the grid of the sweep, before any of it was run.
"""

from concurrent.futures import Future
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from experiments.figures.methods import METHODS, PDHG, SPDHG, Method
from experiments.figures.protocol import Protocol
from experiments.figures.setup import REGULARISERS, Case
from experiments.scans import distance

VISIBLE = 0.02
"""The distance between two images from which they differ to the eye."""
SIGNIFICANT = 1.5
"""The least speed-up that counts."""
RELIABLE = 0.25
"""The most error in a target. Without this limit, the best fit is a set-up drowned in noise."""
CONVERGED = 1e-3
"""The default `tol` of `solve`. If both methods are this near the target, neither is the nearer."""
TIE = 1.0


class Measurements(NamedTuple):
    lead: dict[str, float]
    """For each problem: PDHG's distance from the target over SPDHG's, after the short run.
    It is `TIE` if both have converged."""
    speed_up: float
    """PDHG's epochs over SPDHG's, to the higher of their objectives after the short run."""
    early_difference: float
    """Between the methods' images with more coils, after the short run; the less of L2 and TV."""
    late_difference: float
    """The same after the long run; the larger of the two."""
    detail: float
    """With TV and no noise in the data: the error with few coils over that with more."""
    noisiness: float
    """With TV: what the noise adds to the image with more coils, over what it adds with few."""
    target_error: float
    """The distance of a target with more coils from the truth; the larger of L2 and TV."""
    target_floor: float
    """The least relative objective that all four targets resolve, by the independent check."""

    @property
    def claims(self) -> dict[str, bool | None]:
        """None for a tie."""
        l2, tv = ([v for name, v in self.lead.items() if name.startswith(r)] for r in REGULARISERS)
        return {
            "L2: SPDHG is nearer": _is_nearer(l2[-1:]),
            "TV: SPDHG is nearer": _is_nearer(tv),
            "Alike in the end": self.late_difference < VISIBLE,
            "More detail and noise": min(self.detail, self.noisiness) > 1,
            "Significantly faster": self.speed_up >= SIGNIFICANT,
        }

    @property
    def fit(self) -> tuple[int, float]:
        """How many of the paper's descriptions of its pictures hold, and the least margin on those.

        None of them depends on which method is nearer.
        """
        margins = [
            self.early_difference / VISIBLE,
            VISIBLE / max(self.late_difference, 1e-16),
            self.detail,
            self.noisiness,
            RELIABLE / self.target_error,
        ]
        return sum(margin > 1 for margin in margins), min(margins)


def _is_nearer(leads: list[float]) -> bool | None:
    """In every problem that has a winner."""
    decided = [lead for lead in leads if lead != TIE]
    return min(decided) > 1 if decided else None


def start(protocol: Protocol) -> None:
    setup = protocol.setup
    for each in REGULARISERS:
        protocol.start(setup.pair(each)[1:])
        for case in setup.pair(each):
            protocol.target_run(case)
            for method in METHODS:
                _short_runs(protocol, case, method)
    for case in setup.pair("TV"):
        _without_noise(protocol, case)


def measure(protocol: Protocol) -> Measurements:
    """Figures of SPDHG are medians over the seeds, and the speed-up is a mean over the problems."""
    setup = protocol.setup
    cases = [case for each in REGULARISERS for case in setup.pair(each)]
    with_more = cases[1::2]
    few, more = (_error_and_noise(protocol, case) for case in setup.pair("TV"))
    return Measurements(
        lead={case.name: _lead(protocol, case) for case in cases},
        speed_up=float(np.exp(np.log([_speed_up(protocol, case) for case in cases]).mean())),
        early_difference=min(_difference(protocol, case, "early_x") for case in with_more),
        late_difference=max(_difference(protocol, case, "x") for case in with_more),
        detail=few[0] / more[0],
        noisiness=more[1] / few[1],
        target_error=max(_target_error(protocol, case) for case in with_more),
        target_floor=max(protocol.target(case).floor for case in cases),
    )


def _lead(protocol: Protocol, case: Case) -> float:
    def away(method: Method) -> float:
        images = (run.result()["early_x"] for run in _short_runs(protocol, case, method))
        median = float(np.median([distance(x, protocol.target(case).x) for x in images]))
        return max(median, protocol.setup.target_tol)

    theirs, ours = away(PDHG), away(SPDHG)
    return TIE if max(theirs, ours) <= CONVERGED else theirs / ours


def _speed_up(protocol: Protocol, case: Case) -> float:
    def curve(method: Method) -> np.ndarray:
        objectives = [run.result()["objectives"] for run in _short_runs(protocol, case, method)]
        return protocol.target(case).relative(np.median(objectives, axis=0))

    curves = curve(SPDHG), curve(PDHG)
    level = max(protocol.target(case).floor, *(each[-1] for each in curves))
    ours, theirs = (max(int(np.argmax(each <= level)), 1) for each in curves)
    return theirs / ours


def _difference(protocol: Protocol, case: Case, image: str) -> float:
    one, other = (np.abs(protocol.run(case, method).result()[image]) for method in METHODS)
    return float(np.linalg.norm(one - other) / np.linalg.norm(protocol.target(case).x))


def _error_and_noise(protocol: Protocol, case: Case) -> np.ndarray:
    clean = _without_noise(protocol, case).result()["early_x"]
    noisy = _short_runs(protocol, case, SPDHG)[0].result()["early_x"]
    return np.linalg.norm([clean - case.scan().truth, noisy - clean], axis=(1, 2))


def _target_error(protocol: Protocol, case: Case) -> float:
    return distance(protocol.target(case).x, np.asarray(case.scan().truth))


def _short_runs(protocol: Protocol, case: Case, method: Method) -> list[Future]:
    short = protocol.setup.short_epochs
    return [protocol.run(case, method, seed, short) for seed in protocol.seeds(method)]


def _without_noise(protocol: Protocol, case: Case) -> Future:
    """SPDHG's short run, with the same γ and draws."""
    gamma, short = protocol.gamma(case, SPDHG), protocol.setup.short_epochs
    return protocol.run(replace(case, noise=0.0), SPDHG, epochs=short, gamma=gamma)
