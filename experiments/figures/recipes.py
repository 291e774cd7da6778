"""Every figure by its name, and the one call that makes them."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib

import spdhg_jax as sj
from experiments.figures import (
    baselines,
    figure3,
    gain,
    gamma,
    inner_steps,
    measured,
    sample_paths,
    sweep,
)
from experiments.figures import reconstructions as images
from experiments.figures.cache import ROOT
from experiments.figures.methods import METHODS, Method
from experiments.figures.output import STYLE, Result, save
from experiments.figures.protocol import Protocol
from experiments.figures.runner import Runner
from experiments.figures.setup import FULL, Setup

COMMITTED = ROOT / "paper_figures"
PAPERS = ("figure1", "figure2", "figure3")
_TAKE_METHODS = ("figure3", "gamma")


class Recipe(NamedTuple):
    start: Callable[[Protocol], object]
    """Asks for its runs, so that all can go side by side and the time left is known."""
    make: Callable[[Protocol], Result]


def _eight_panels(regulariser: str) -> Recipe:
    start = partial(images.start, regularisers=(regulariser,))
    return Recipe(start, partial(images.eight_panels, regulariser=regulariser))


FIGURES = {
    "figure1": _eight_panels("L2"),
    "figure2": _eight_panels("TV"),
    "figure3": Recipe(figure3.start, figure3.make),
    "errors": Recipe(images.start, images.errors),
    "sweep": Recipe(sweep.start, sweep.make),
    "inner_steps": Recipe(inner_steps.start, inner_steps.make),
    "gamma": Recipe(gamma.start, gamma.make),
    "baselines": Recipe(baselines.start, baselines.make),
    "sample_paths": Recipe(sample_paths.start, sample_paths.make),
    "gain": Recipe(gain.start, gain.make),
}


def make_figures(
    names: Sequence[str],
    setup: Setup = FULL,
    out: Path | str | None = None,
    *,
    cache: Path | str = ".cache/figures",
    overwrite: bool = False,
    retime: bool = False,
    methods: Sequence[Method] = (),
) -> tuple[Path, int]:
    """Write the figures as PNG, PDF and JSON. Gives their folder, and the number of new runs.

    That is by default `paper_figures` for the committed set-up, and `build/figures` for any other,
    which replaces the committed figures only with `overwrite`. Your own `methods` join SPDHG and
    PDHG in "figure3" and "gamma".
    """
    if unknown := set(names) - set(FIGURES):
        raise sj.InputError(
            f"there is no figure {min(unknown)!r}; choose among {', '.join(FIGURES)}"
        )
    every = (*METHODS, *methods)
    if len({method.name for method in every}) < len(every):
        raise sj.InputError("two methods have one name; SPDHG and PDHG are there already")
    is_papers = setup == FULL and not methods
    out = Path(out or (COMMITTED if is_papers or overwrite else "build/figures"))
    if not is_papers and out.resolve() == COMMITTED.resolve() and not overwrite:
        raise sj.InputError(
            "these settings are not those of the committed figures; choose another folder (--out), "
            "or replace them with --overwrite"
        )
    for folder in out, Path(cache):
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise sj.InputError(
                f"cannot make the folder {str(folder)!r}: {error.strerror}; choose another"
            ) from None
    about = measured.record(setup) if isinstance(setup.case, measured.Measured) else asdict(setup)
    runner = Runner(Path(cache), ("timings",) * retime)
    with jax.enable_x64(), matplotlib.rc_context(STYLE), closing(runner):
        protocols = {
            name: Protocol(setup, runner, every if name in _TAKE_METHODS else METHODS)
            for name in names
        }
        # Figure 3 has the longest runs, so it asks first.
        for name in sorted(names, key=lambda name: name != "figure3"):
            FIGURES[name].start(protocols[name])
        for name in names:
            save(FIGURES[name].make(protocols[name]), about, out / name)
    return out, runner.computed
