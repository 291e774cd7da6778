"""python -m experiments.suite [--data DIR] [--family hard] [--only TEXT]: one row a problem."""

import argparse
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import spdhg_jax as sj
from experiments.scans import distance
from experiments.suite.problems import Case, cases

TOLERANCES = (1e-2, 1e-3, 1e-4)
LONGEST = 3200
CHUNK = 8
PARTS = {"Used to design the rule": False, "Held out (*)": True}

Distance = Callable[[jax.Array], float]


class Row(NamedTuple):
    case: Case
    target_error: float
    best_gamma: float
    best_epochs: int
    needed: dict[float, int]
    stops: dict[float, tuple[int, float]]
    """For each tol: the epoch at which `solve` reported convergence, and its true distance."""

    @property
    def ratio(self) -> float:
        return self.needed[1e-3] / self.best_epochs


def find_target(problem: sj.Problem, support: np.ndarray | bool) -> tuple[np.ndarray, float]:
    """A long run on a key of its own, and how far it moved in its second half."""
    key, epochs = jax.random.key(99), 100
    run = sj.solve(problem, key, 0.0, epochs)
    while True:
        epochs, half = 2 * epochs, run.x
        run = sj.solve(problem, key, 0.0, epochs, state=run.state)
        moved = distance(half, np.asarray(run.x), support)
        if moved < 3e-5 or epochs >= LONGEST:
            return np.asarray(run.x), moved


def epochs_with(problem: sj.Problem, gamma: float, away: Distance, limit: int) -> int:
    """The epochs that shuffled SPDHG takes to distance 1e-3, or more than `limit`."""
    norms, state = sj.operator_norms(problem), sj.init(problem)
    while state.epoch < limit:
        options: dict = {"sampling": "shuffled", "norms": norms, "state": state, "history": _x}
        run = sj.spdhg(problem, jax.random.key(0), CHUNK, gamma, **options)
        for epoch, x in enumerate(np.asarray(run.history), int(state.epoch) + 1):
            if away(x) <= 1e-3:
                return epoch
        state = run.state
    return limit + 1


def _x(_: sj.Problem, state: sj.State) -> jax.Array:
    return state.x


def best_fixed(problem: sj.Problem, away: Distance, gamma: float, limit: int) -> tuple[float, int]:
    """The best power of two: `gamma`, then outwards until two in a row are no better."""
    epochs = {gamma: epochs_with(problem, gamma, away, limit)}
    for factor in (2, 0.5):
        trial, misses = gamma, 0
        while misses < 2:
            trial, best = trial * factor, min(epochs.values())
            epochs[trial] = epochs_with(problem, trial, away, best)
            misses = 0 if epochs[trial] < best else misses + 1
    return min(epochs.items(), key=lambda item: item[1])


def measure(case: Case) -> Row:
    problem, support = case.build()
    target, target_error = find_target(problem, support)
    needed: dict[float, int] = {}
    stops: dict[float, tuple[int, float]] = {}

    def away(x: jax.Array) -> float:
        return distance(x, target, support)

    def watch(now: sj.Solution) -> bool:
        true = away(now.x)
        needed.update(
            {tol: int(now.epochs) for tol in TOLERANCES if tol not in needed and true <= tol}
        )
        return len(needed) == len(TOLERANCES)

    sj.solve(problem, jax.random.key(0), 0.0, LONGEST, callback=watch, callback_every=1)
    for tol in TOLERANCES:
        if (end := sj.solve(problem, jax.random.key(0), tol, LONGEST)).converged:
            stops[tol] = int(end.epochs), away(end.x)
    best = best_fixed(problem, away, case.first_gamma, 6 * needed[1e-3])
    return Row(case, target_error, *best, needed, stops)


def format_row(row: Row) -> str:
    def stop(tol: float) -> str:
        if tol not in row.stops:
            return "never"
        epochs, true = row.stops[tol]
        return f"{epochs}: {true / tol:.1f}, {epochs / row.needed.get(tol, LONGEST):.1f}"

    cells = [
        row.case.name + " *" * row.case.held_out,
        f"{row.best_epochs} (γ = {row.best_gamma:g})",
        str(row.needed[1e-3]),
        f"{row.ratio:.2f}",
        *map(stop, TOLERANCES),
        f"{row.target_error:.0e}",
    ]
    return f"| {' | '.join(cells)} |"


def print_everyday(folder: Path | None, only: str) -> None:
    """A `tol` column has the epoch of the stop, then its distance and epochs over those needed."""
    print("| Problem | Best fixed | `solve` | Ratio | tol 1e-2 | tol 1e-3 | tol 1e-4 | Target |")
    print("|---" * 8 + "|")
    rows = []
    for case in cases(folder):
        if only in case.name:
            rows.append(measure(case))
            print(format_row(rows[-1]), flush=True)
    for name, held_out in PARTS.items():
        if ratios := [row.ratio for row in rows if row.case.held_out == held_out]:
            mean = statistics.geometric_mean(ratios)
            print(f"\n{name}: geometric mean {mean:.2f}, worst {max(ratios):.2f}")
    for tol in TOLERANCES:
        if epochs := [row.stops[tol][0] for row in rows if tol in row.stops]:
            mean = statistics.geometric_mean(epochs)
            print(f"tol {tol:g}: {len(epochs)} stop, after {mean:.1f} epochs in geometric mean")


def print_hard(seed: int, only: str, samplings: str) -> None:
    """A `tol` column has the reason, the epochs, and the true distance over `tol`."""
    from experiments.suite.hard import family  # only here, since it needs CVXPY

    built = {case: case.build() for case in family.cases(seed) if only in case.name}
    minimisers = {case: hard.minimiser() for case, hard in built.items()}
    for sampling in {"default": ["shuffled"], "proven": ["proven"], "all": [*family.SAMPLINGS]}[
        samplings
    ]:
        print(f"\n| Problem, {sampling} | tol 1e-2 | tol 1e-3 | tol 1e-4 |\n|---|---|---|---|")
        rows: dict[bool, list] = {False: [], True: []}
        for case, hard in built.items():
            rows[case.held_out].append(stops := family.stops(hard, minimisers[case], sampling))
            cells = (f"{s.reason}, {s.epochs}: {s.distance / tol:.1f}" for tol, s in stops.items())
            print(f"| {case.name}{' *' * case.held_out} | {' | '.join(cells)} |", flush=True)
        for name, held_out in PARTS.items():
            print(f"\n{name}, {sampling}:", *family.summary(rows[held_out]), sep="\n")
        jax.clear_caches()  # each program holds memory maps, of which a process has only so many


def print_gaps(seed: int, only: str) -> None:
    """The gap and the true excess are shares of the objective, at tol 1e-4."""
    from experiments.suite.hard import family

    print("| Problem | Reason | Gap | Excess | Infinite gaps on the way |\n|---|---|---|---|---|")
    rows = []
    for case in family.cases(seed):
        if only in case.name:
            rows.append(family.gaps(hard := case.build(), hard.minimiser()))
            last = rows[-1][-1]
            cells = (
                case.name,
                last.reason,
                f"{last.share:.1e}",
                f"{last.excess / last.objective:.1e}",
            )
            infinite = sum(np.isinf(found.gap) for found in rows[-1])
            print(f"| {' | '.join(cells)} | {infinite} of {len(rows[-1])} |", flush=True)
    print("", *family.gap_summary(rows), sep="\n")


def print_composed(seed: int, count: int, only: str) -> None:
    from experiments.suite.composed import report

    for line in report.table(range(seed, seed + count), only):
        print(line, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of real scans")
    parser.add_argument(
        "--family", choices=["everyday", "hard", "gaps", "composed"], default="everyday"
    )
    parser.add_argument("--seed", type=int, default=0, help="draws the generated problems")
    parser.add_argument("--count", type=int, default=300, help="of composed problems")
    parser.add_argument("--samplings", choices=["default", "proven", "all"], default="default")
    parser.add_argument("--only", default="", help="run the problems whose names hold this text")
    arguments = parser.parse_args()
    if arguments.family == "hard":
        print_hard(arguments.seed, arguments.only, arguments.samplings)
    elif arguments.family == "composed":
        print_composed(arguments.seed, arguments.count, arguments.only)
    elif arguments.family == "gaps":
        print_gaps(arguments.seed, arguments.only)
    else:
        print_everyday(arguments.data, arguments.only)


if __name__ == "__main__":
    main()
