"""SPDHG and PDHG beside optax's L-BFGS and Adam, on the smooth problem."""

from concurrent.futures import Future

import numpy as np

from experiments.figures.methods import METHODS
from experiments.figures.optimisers import adam, lbfgs
from experiments.figures.output import COLOURS, RELATIVE_OBJECTIVE, Result, legend_below, subplots
from experiments.figures.protocol import Protocol, cost
from experiments.figures.setup import Case

LEVELS = (1e-6, 1e-9, 1e-12)


def start(protocol: Protocol) -> None:
    protocol.start(cases := protocol.setup.pair("L2"), every_seed=True)
    for case in cases:
        _runs(protocol, case)


def _runs(protocol: Protocol, case: Case) -> tuple[Future, Future]:
    setup, start = protocol.setup, protocol.runner.start
    rates, short, long = setup.learning_rates, setup.short_epochs, setup.long_epochs
    work = cost(case, long)
    return start(lbfgs, case, long, cost=work), start(adam, case, rates, short, long, cost=2 * work)


def make(protocol: Protocol) -> Result:
    setup = protocol.setup
    cases = list(dict.fromkeys(setup.pair("L2")))
    figure, [axes] = subplots(1, len(cases), 3.0, sharey=True)
    every_epoch = np.arange(setup.long_epochs + 1)
    numbers: dict = {"levels": LEVELS}
    for ax, case in zip(axes, cases, strict=True):
        target = protocol.target(case)
        quasi_newton, by_adam = (run.result() for run in _runs(protocol, case))
        curves = {
            m.name: (every_epoch, np.median(protocol.curves(case, m), axis=0)) for m in METHODS
        }
        curves["L-BFGS"] = quasi_newton["epochs"], target.relative(quasi_newton["objectives"])
        curves["Adam"] = every_epoch, target.relative(by_adam["objectives"])

        numbers[case.name] = {"adam_learning_rate": by_adam["rate"]}
        styles = zip(COLOURS[:4], ("-", "--", "-.", ":"), strict=True)
        for (colour, line), (name, (epochs, curve)) in zip(styles, curves.items(), strict=True):
            ax.semilogy(epochs, target.resolved(curve), line, c=colour, label=name)
            numbers[case.name][name] = {
                "epochs_to_levels": [next(iter(epochs[curve <= at]), None) for at in LEVELS],
                "epochs": epochs[::10],
                "curve": target.resolved(curve[::10]),
            }
        ax.set(title=case.name, xlabel="Epoch", xlim=(0, setup.long_epochs))
    axes[0].set(ylabel=RELATIVE_OBJECTIVE)
    legend_below(figure, axes[0], 4)
    return Result(figure, numbers)
