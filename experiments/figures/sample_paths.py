"""Almost sure convergence: every path converges, though not always to the same solution."""

from concurrent.futures import Future

import numpy as np

from experiments.figures.output import COLOURS, Result, subplots
from experiments.figures.protocol import Protocol
from experiments.figures.small_problems import polygon, sparse_svm

SAMPLES_AND_FEATURES, BLOCKS = (20, 5), 5
SIDES, START = 7, (2.5, 0.8)
# The linear program's solution is good to rounding, and no further.
FLOOR = 1e-12


def start(protocol: Protocol) -> tuple[Future, Future]:
    setup, start = protocol.setup, protocol.runner.start
    size = setup.paths, setup.path_epochs
    svm = start(sparse_svm, *size, SAMPLES_AND_FEATURES, BLOCKS, setup.case.seed, cost=1)
    return svm, start(polygon, *size, SIDES, START, cost=1)


def make(protocol: Protocol) -> Result:
    setup, (svm, search) = protocol.setup, (run.result() for run in start(protocol))
    distances, x, ends = svm["distances"], search["x"], search["x"][:, -1]

    figure, [[left, right]] = subplots(1, 2, 3.2)
    faint = {"c": COLOURS[0], "alpha": 0.25, "lw": 0.5}
    drawn = np.where(distances >= FLOOR, distances, np.nan)
    left.semilogy(drawn.T, rasterized=True, **faint)
    left.set(title=f"(a) One saddle point, {setup.paths} paths", xlabel="Epoch")
    left.set(ylabel=r"$\|w^k - \hat w\| \, / \, \|\hat w\|$", xlim=(0, None))

    right.fill(*search["corners"].T, c="0.9", label="Solutions")
    right.plot(*x.T, **faint)
    right.plot(*START, "k*", ms=9, label="Start")
    right.plot(*ends.T, ".", c=COLOURS[1], label="Limits")
    right.set(title=f"(b) Many solutions, {setup.paths} paths", xlabel="$x_1$", ylabel="$x_2$")
    right.set_aspect("equal", adjustable="datalim")
    right.legend(loc="lower right")

    one = {
        "largest_final_distance": distances[:, -1].max(),
        "every_tenth_of_the_run": {
            statistic.__name__: statistic(distances[:, :: setup.path_epochs // 10], axis=0)
            for statistic in (np.min, np.median, np.max)
        },
    }
    many = {
        "largest_excess_over_a_bound": search["largest_excess"],
        "largest_move_in_second_half": np.abs(x[:, setup.path_epochs // 2 :] - x[:, -1:]).max(),
        "distinct_limits": len(np.unique(ends.round(6), axis=0)),
        "largest_distance_between_limits": np.linalg.norm(ends - ends[:, None], axis=-1).max(),
        "limits": ends.T,
    }
    return Result(figure, {"one saddle point": one, "many solutions": many})
