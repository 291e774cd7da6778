"""The list of hard problems, and where `solve` stops on each."""

import functools
import itertools
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

import spdhg_jax as sj
from experiments.scans import distance
from experiments.suite.hard import images, regressions
from experiments.suite.hard.case import Hard

TOLERANCES = (1e-2, 1e-3, 1e-4)

_DESIGNS = [
    *itertools.product(["condition", "one faint direction"], [10, 60, 250, 1e3]),
    *itertools.product(["twin features", "mean"], [10, 100]),
    *itertools.product(["one column"], [0.01, 30, 1e3]),
    *itertools.product(["columns", "rows", "rows and columns"], [1e2, 1e4]),
]
_SLOW_DESIGNS = [
    *itertools.product(["uncentred"], [3, 15, 75]),
    *itertools.product(["few slow directions"], [30, 100, 300]),
]
_FAMILIES: list[tuple[Callable[..., Hard], list[tuple]]] = [
    (regressions.least_squares, _DESIGNS),
    (regressions.lasso, [(*design, share) for design in _DESIGNS for share in (1e-1, 1e-3)]),
    (regressions.svm, [*itertools.product([1, 30, 1e3], [0, 3], [0.1, 10])]),
    (
        regressions.equalities,
        [
            (goal, *design)
            for goal in ("least norm", "sparsest", "best fit")
            for design in [("condition", 1), ("condition", 100), ("rows", 1e4), ("columns", 1e2)]
        ],
    ),
    (
        regressions.warm,
        [
            (model, *start)
            for model in ("ridge", "lasso")
            for start in [*itertools.product(["near"], [0.5, 1.1, 2]), ("far", 1e2), ("far", 1e6)]
        ],
    ),
    (images.pet, [*itertools.product([1, 10, 100], [0.3, 2, 10])]),
    (images.ct, [*itertools.product([4, 8], [1e-3, 1e-2, 0.1, 1])]),
    (images.inpainting, [*itertools.product(["pixels", "hole"], [1, 200], [1e-3, 0.1])]),
    (images.denoising, [*itertools.product([1, 2], [0.3, 1, 3, 10, 30])]),
    (regressions.linear_programme, [(12,), (24,), (60,)]),
    (regressions.least_squares, _SLOW_DESIGNS),
    (regressions.ridge, _SLOW_DESIGNS),
    (regressions.lasso, [(*design, share) for design in _SLOW_DESIGNS for share in (1e-3, 1e-5)]),
]


@functools.cache  # a new function would compile again
def _there_and_back(n: int) -> Callable[[jax.Array], jax.Array]:
    return lambda k: jnp.minimum(k % (2 * n), (-1 - k) % (2 * n))


SAMPLINGS: dict[str, Callable[[int], sj.sampling.Sampling | str]] = {
    "shuffled": lambda _: "shuffled",
    "uniform": lambda _: "uniform",
    "importance": lambda _: "importance",
    "one rare block": lambda n: sj.sampling.Weighted(jnp.ones(n).at[0].set(0.1)),
    "weights of 1 to 30": lambda n: sj.sampling.Weighted(jnp.geomspace(1.0, 30.0, n)),
    "cyclic": lambda _: "cyclic",
    "herman-meyer": lambda _: "herman-meyer",
    "function": lambda n: sj.sampling.FromFunction(_there_and_back(n)),
    "partition": lambda _: sj.sampling.Partition(2),
    "subsets": lambda n: sj.sampling.Subsets(min(2, n)),
    "full": lambda _: "full",
}
"""Each shipped sampling, for so many blocks."""


class Case(NamedTuple):
    name: str
    held_out: bool
    build: Callable[[], Hard]


class Stop(NamedTuple):
    reason: str
    epochs: int
    distance: float
    """The true one."""


class Gap(NamedTuple):
    reason: str
    gap: float
    excess: float
    """Of the objective over its minimum, in double precision."""
    objective: float

    @property
    def share(self) -> float:
        return self.gap / abs(self.objective)


def cases(seed: int = 0) -> Iterator[Case]:
    """Every third was held out of the design of `solve`. Another seed is new numbers."""
    recipes = [(make, arguments) for make, grid in _FAMILIES for arguments in grid]
    for number, (make, arguments) in enumerate(recipes):
        words = [a if isinstance(a, str) else f"{a:g}" for a in arguments]
        name = f"{make.__name__}: {', '.join(words)}"

        def build(make: Callable = make, arguments: tuple = arguments, name: str = name) -> Hard:
            return make(np.random.default_rng([seed, zlib.crc32(name.encode())]), *arguments)

        yield Case(name, number % 3 == 2, build)


def stops(hard: Hard, minimiser: np.ndarray, sampling: str = "shuffled") -> dict[float, Stop]:
    """Where `solve` ends for each tol, under one of `SAMPLINGS` or "proven"."""
    options: dict = {"proven": True}
    if sampling != "proven":
        options = {"sampling": SAMPLINGS[sampling](hard.problem.count)}

    found = {}
    start: dict = {"x0": hard.x0}
    for tol in TOLERANCES:  # which only ends a run, so each can go on from the last
        end = sj.solve(hard.problem, jax.random.key(0), tol, **options, **start)
        found[tol] = Stop(end.reason, int(end.epochs), distance(end.x, minimiser))
        start = {"state": end.state}
    return found


def gaps(hard: Hard, minimiser: np.ndarray) -> list[Gap]:
    """After some numbers of epochs, and at last where `solve` ends for tol 1e-4."""

    # A point that meets a block's constraint to within single precision counts as meeting it.
    blocks = [
        stack.replace(f=sj.Zero()) if isinstance(stack.f, sj.Box | sj.HalfSpaces) else stack
        for stack in hard.problem.blocks
    ]
    problem = hard.problem.replace(blocks=tuple(blocks))

    def value(x: ArrayLike) -> float:
        with jax.enable_x64():
            return float(sj.objective(problem, np.asarray(x, float)))

    # CVXPY's point may lie a rounding outside g's constraint, which a vanishing prox mends.
    with jax.enable_x64():
        least = value(problem.g.prox(jnp.asarray(minimiser), 1e-30))
    found = []
    start: dict = {"x0": hard.x0}
    for epochs in (1, 3, 10, 30, 100, 300, 2000):
        end = sj.solve(hard.problem, jax.random.key(0), 1e-4, epochs, **start)
        found.append(Gap(end.reason, float(end.gap), value(end.x) - least, value(end.x)))
        start = {"state": end.state}
    return found


def gap_summary(rows: list[list[Gap]]) -> Iterator[str]:
    finite = [row for row in rows if np.isfinite(row[-1].gap)]
    every = [found for row in finite for found in row]
    yield (
        f"{len(finite)} of {len(rows)} end with a finite gap. Of their {len(every)} gaps, "
        f"{sum(np.isinf(g.gap) for g in every)} are infinite. "
        f"{sum(g.gap < g.excess for row in rows for g in row)} of all gaps are below the excess."
    )
    for name, has_converged in {"converged": True, "did not converge": False}.items():
        shares = [r[-1].share for r in finite if (r[-1].reason == "converged") == has_converged]
        yield (
            f"{len(shares)} {name}: {sum(share >= 0.01 for share in shares)} have a gap of 1% of "
            f"the objective or more; the largest is {max(shares, default=0):.2%}"
        )


def summary(rows: list[dict[float, Stop]]) -> Iterator[str]:
    for tol in TOLERANCES:
        away = np.array([r[tol].distance / tol for r in rows if r[tol].reason == "converged"])
        yield (
            f"tol {tol:g}: {len(away)} of {len(rows)} converged; "
            f"{np.sum(away > 3)} beyond 3 × tol, {np.sum(away > 10)} beyond 10 × tol; "
            f"worst {away.max(initial=0):.1f} × tol; "
            f"{np.exp(np.mean([np.log(r[tol].epochs) for r in rows])):.1f} epochs in geometric mean"
        )
