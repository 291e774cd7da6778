"""python -m experiments.figures [NAME ...] [--quick] [--out DIR] [--scan FILE]"""

from dataclasses import asdict
from pathlib import Path

import click
import jax
import matplotlib
from tqdm import tqdm

import spdhg_jax as sj
from experiments.figures import (
    baselines,
    figure1,
    figure2,
    figure3,
    gain,
    gamma,
    inner_steps,
    measured,
    sample_paths,
)
from experiments.figures.cache import Cache
from experiments.figures.contest import timings
from experiments.figures.output import STYLE, save
from experiments.figures.protocol import Protocol
from experiments.figures.setup import FULL, QUICK

FIGURES = {
    module.__name__.rpartition(".")[2]: module.make
    for module in (figure1, figure2, figure3, inner_steps, gamma, baselines, gain, sample_paths)
}
_FOLDER = click.Path(file_okay=False, path_type=Path)


@click.command(epilog=f"The figures: {', '.join(FIGURES)}.")
@click.argument("names", nargs=-1, type=click.Choice(list(FIGURES)), metavar="[NAME]...")
@click.option("--quick", is_flag=True, help="Tiny problems, and by default only Figures 1 to 3.")
@click.option("--out", type=_FOLDER, help="[default: paper_figures, else build/figures]")
@click.option("--cache", type=_FOLDER, default=".cache/figures", show_default=True)
@click.option("--retime", is_flag=True, help="Measure the seconds in the gain figure again.")
@click.option("--scan", metavar="FILE", help="Make Figure 3 from this scan's middle slice.")
@click.option("--maps", metavar="FILE", help="The scan's coil maps. [default: ESPIRiT's]")
@click.option("--mask", metavar="FILE", help="The scan's samples to use.")
@click.option("--axes", metavar="coil,y,x", help="The scan's axes, as for spdhg recon.")
def main(
    names: tuple[str, ...],
    quick: bool,
    out: Path | None,
    cache: Path,
    retime: bool,
    scan: str | None,
    **reading: str | None,
) -> None:
    """Write the named figures, or all of them, as PNG and PDF with their numbers as JSON."""
    if scan is None and any(reading.values()):
        raise click.UsageError("--maps, --mask and --axes describe a --scan; give one.")
    if scan is not None and set(names := names or ("figure3",)) != {"figure3"}:
        raise click.UsageError("only figure3 takes a --scan.")
    out = out or Path("build/figures" if quick or scan else "paper_figures")
    names = names or (("figure1", "figure2", "figure3") if quick else tuple(FIGURES))
    setup = QUICK if quick else FULL
    about = asdict(setup)
    if scan is not None:
        try:
            setup = measured.setup_for(setup, scan, **reading)
        except sj.InputError as error:
            raise click.BadParameter(str(error), param_hint="--scan") from None
        about = measured.record(setup)
    jax.config.update("jax_enable_x64", True)
    # Tiny problems spend their time in the compiler.
    jax.config.update("jax_disable_most_optimizations", quick)
    matplotlib.rcParams.update(STYLE)

    # With disable=None, only a terminal gets the bar.
    with tqdm(names, unit="figure", disable=None) as progress:
        computed: list[str] = []

        def show(function: str) -> None:
            computed.append(function)
            progress.set_postfix_str(f"new run {len(computed)}: {function}")

        protocol = Protocol(setup, Cache(cache, (timings.__name__,) if retime else (), show))
        for name in progress:
            progress.set_description(name)
            save(FIGURES[name](protocol), about, out / name)
    click.echo(f"Wrote {len(names)} figures to {out}, with {len(computed)} new runs.")


if __name__ == "__main__":
    main()
