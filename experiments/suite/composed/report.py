"""Where `solve` stops on the generated problems."""

from collections.abc import Iterator

import jax
import numpy as np

import spdhg_jax as sj
from experiments.suite.composed.generator import DECADES, Recipe, compose, recipe
from experiments.suite.hard.family import Stop

_CLEAR_EVERY = 10 * DECADES  # each program holds memory maps, of which a process has only so many


def stop(parts: Recipe, seed: int, tol: float = 1e-3, proven: bool = False) -> Stop:
    """The distance of a run that has not converged is not measured."""
    drawn = compose(parts, seed)
    end = sj.solve(drawn.problem, jax.random.key(seed), tol, proven=proven)
    away = drawn.distance(end.x, drawn.minimiser(), near=tol) if end.converged else np.nan
    return Stop(end.reason, int(end.epochs), away)


def table(seeds: range, only: str = "", tol: float = 1e-3) -> Iterator[str]:
    yield "| Seed | Problem | Reason | Epochs | Distance over `tol` |\n|---|---|---|---|---|"
    stops = []
    for seed in seeds:
        if only in str(parts := recipe(seed)):
            stops.append(end := stop(parts, seed, tol))
            yield f"| {seed} | {parts} | {end.reason} | {end.epochs} | {end.distance / tol:.1f} |"
        if (seed + 1) % _CLEAR_EVERY == 0:
            jax.clear_caches()
    away = np.array([end.distance / tol for end in stops if end.reason == "converged"])
    yield (
        f"\n{len(away)} of {len(stops)} converged; {np.sum(away > 3)} beyond 3 × tol; "
        f"worst {away.max(initial=0):.1f} × tol"
    )
