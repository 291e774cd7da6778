"""SPDHG and PDHG beside optax's L-BFGS and Adam, on the smooth problem."""

import numpy as np

from experiments.figures.optimisers import adam, lbfgs
from experiments.figures.output import COLOURS, RELATIVE_OBJECTIVE, Result, legend_below, subplots
from experiments.figures.protocol import Protocol
from experiments.figures.setup import METHODS

LEVELS = (1e-6, 1e-9, 1e-12)


def make(protocol: Protocol) -> Result:
    setup, cache = protocol.setup, protocol.cache
    cases = [case for case in setup.cases("L2") if case.coils in setup.baseline_coils]
    figure, [axes] = subplots(1, len(cases), 3.0, sharey=True)
    every_epoch = np.arange(setup.long_epochs + 1)
    numbers: dict = {"levels": LEVELS}
    for ax, case in zip(axes, cases, strict=True):
        target = protocol.target(case)
        # Adam's rate is chosen as γ is: by the objective after the short run.
        tried = {r: cache(adam, case, r, setup.long_epochs) for r in setup.learning_rates}
        rate = min(tried, key=lambda r: tried[r]["objectives"][setup.short_epochs])
        quasi_newton = cache(lbfgs, case, setup.long_epochs)
        curves = {m: (every_epoch, np.median(protocol.curves(case, m), axis=0)) for m in METHODS}
        curves["L-BFGS"] = quasi_newton["epochs"], target.relative(quasi_newton["objectives"])
        curves["Adam"] = every_epoch, target.relative(tried[rate]["objectives"])

        numbers[case.name] = {"adam_learning_rate": rate}
        styles = zip(COLOURS, ("-", "--", "-.", ":"), strict=True)
        for (colour, line), (name, (epochs, curve)) in zip(styles, curves.items(), strict=True):
            ax.semilogy(epochs, target.resolved(curve), line, c=colour, label=name)
            numbers[case.name][name] = {
                "epochs_to_levels": [next(iter(epochs[curve <= at]), None) for at in LEVELS],
                "epochs": epochs[::10],
                "curve": target.resolved(curve[::10]),
            }
        ax.set(title=case.name, xlabel="Epoch", xlim=(0, setup.long_epochs / 2))
    axes[0].set(ylabel=RELATIVE_OBJECTIVE)
    legend_below(figure, axes[0], 4)
    return Result(figure, numbers)
