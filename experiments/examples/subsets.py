"""How `solve` converges as the data are split into more subsets. With one subset it is PDHG."""

from collections.abc import Callable

import jax
import numpy as np
from matplotlib.axes import Axes

import spdhg_jax as sj
from experiments.scans import distance

EPOCHS = 100


def draw(plot: Axes, make_problem: Callable[[int], sj.Problem], counts: tuple[int, ...]) -> None:
    """`make_problem` takes the number of subsets."""
    minimiser = np.asarray(sj.solve(make_problem(counts[-2]), jax.random.key(1), 1e-4).x)
    for count in counts:
        solver, state = sj.adaptive.init(make_problem(count), jax.random.key(0), 0.0, EPOCHS)
        curve = [(0, 1.0)]
        while not sj.adaptive.terminate(solver, state):
            state = sj.adaptive.step(solver, state)
            curve.append((int(state.epoch), distance(state.iterate.x, minimiser)))
        label = "1 subset (PDHG)" if count == 1 else f"{count} subsets"
        print(f"{label}: distance {curve[-1][1]:.1e} after {curve[-1][0]} epochs")
        plot.semilogy(*np.transpose(curve), label=label)
    plot.set(xlabel="Epochs", ylabel="Distance to the minimiser", ylim=(1e-4, 1))
    plot.legend(frameon=False, fontsize=8)
