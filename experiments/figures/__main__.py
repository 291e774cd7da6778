"""python -m experiments.figures [NAME ...] [--quick] [--out DIR] [--size 44x36] ..."""

import os
import sys
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

# The runs fill the cores, and idle threads of OpenBLAS would spin on them. NumPy reads this once.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import click
import jax

import spdhg_jax as sj
from experiments.figures import measured
from experiments.figures.recipes import FIGURES, PAPERS, make_figures
from experiments.figures.setup import FULL, MAP_KINDS, MASKS, QUICK, Case, Setup

_FOLDER = click.Path(file_okay=False, path_type=Path)


def _listed(kind: type, separator: str = ",", count: int | None = None) -> Callable:
    def parse(_: click.Context, option: click.Option, text: str | None) -> tuple | None:
        if text is None:
            return None
        try:
            values = tuple(map(kind, text.replace("×", "x").split(separator)))
        except ValueError:
            values = ()
        if not values or count not in (None, len(values)):
            raise click.BadParameter(f"{text!r} is not of the form {option.metavar}.")
        return values

    return parse


@click.command(epilog=f"The figures: {', '.join(FIGURES)}.")
@click.argument("names", nargs=-1, type=click.Choice(list(FIGURES)), metavar="[NAME]...")
@click.option("--quick", is_flag=True, help="Tiny problems, and by default only Figures 1 to 3.")
@click.option(
    "--size", "shape", callback=_listed(int, "x", 2), metavar="224x192", help="The image's."
)
@click.option(
    "--coils", callback=_listed(int), metavar="4,8,16", help="Figures 1 and 2 show the first two."
)
@click.option("--lam", "weight", type=float, help="λ, the weight of the regulariser.")
@click.option("--noise", type=float, help="Its deviation, as a share of the image's peak.")
@click.option("--mask", metavar="|".join(MASKS), help="With --scan, a file of the samples to use.")
@click.option("--acceleration", type=int, help="The mask keeps one line, or one place, in so many.")
@click.option("--centre", type=int, help="The side of its fully sampled centre.")
@click.option(
    "--map-kind", type=click.Choice(MAP_KINDS), help="Unnormalised, each coil peaks at 1."
)
@click.option("--radius", type=float, help="That of the ring of coils, in half fields of view.")
@click.option("--inner-steps", type=int, help="For each prox of total variation.")
@click.option("--gammas", callback=_listed(float), metavar="0.1,1,10", help="The grid of γ.")
@click.option("--seeds", callback=_listed(int), metavar="1,2,3", help="Those of SPDHG's runs.")
@click.option(
    "--epochs",
    callback=_listed(int, count=3),
    metavar="100,1000,12000",
    help="The short runs', the long runs', and the most for a target.",
)
@click.option(
    "--out", type=_FOLDER, help="[default: paper_figures; with other settings, build/figures]"
)
@click.option("--overwrite", is_flag=True, help="Let other settings replace the committed figures.")
@click.option("--cache", type=_FOLDER, default=".cache/figures", show_default=True)
@click.option("--retime", is_flag=True, help="Measure the seconds in the gain figure again.")
@click.option("--scan", metavar="FILE", help="Make Figure 3 from this scan's middle slice.")
@click.option("--maps", metavar="FILE", help="The scan's coil maps. [default: ESPIRiT's]")
@click.option("--axes", metavar="coil,y,x", help="The scan's axes, as for spdhg recon.")
def command(
    names: tuple[str, ...],
    quick: bool,
    out: Path | None,
    overwrite: bool,
    cache: Path,
    retime: bool,
    scan: str | None,
    **options: Any,
) -> None:
    """Write the named figures, or all of them, as PNG and PDF with their numbers as JSON."""
    given = {name: value for name, value in options.items() if value is not None}
    of_files = {"maps", "axes"} | ({"mask"} if scan else set())
    reading = {name: given.pop(name) for name in of_files & given.keys()}
    if scan is None and reading:
        raise click.UsageError("--maps and --axes describe a --scan; give one, or use --map-kind.")
    setup = _changed(QUICK if quick else FULL, given)
    if scan is not None:
        if set(names := names or ("figure3",)) != {"figure3"}:
            raise click.UsageError("only figure3 takes a --scan.")
        if given.keys() & {"shape", "coils", "noise", "centre", "map_kind", "radius"}:
            raise click.UsageError(
                "a --scan has its own size, coils, noise and maps; leave those out."
            )
        setup = measured.setup_for(setup, scan, **reading)
    names = names or (PAPERS if quick else tuple(FIGURES))
    # Tiny problems spend their time in the compiler.
    jax.config.update("jax_disable_most_optimizations", quick)
    folder, runs = make_figures(names, setup, out, cache=cache, overwrite=overwrite, retime=retime)
    click.echo(f"Wrote {', '.join(names)} to {folder}, with {runs} new runs.")


def _changed(setup: Setup, given: dict[str, Any]) -> Setup:
    lengths = "short_epochs", "long_epochs", "target_epochs"
    of_setup: dict[str, Any] = dict(zip(lengths, given.get("epochs", ()), strict=False))
    of_setup |= {name: given[name] for name in given.keys() & {"coils", "gammas", "seeds"}}
    of_case = {f.name: given[f.name] for f in fields(Case) if f.name in given.keys() - of_setup}
    return replace(setup, case=replace(setup.case, **of_case), **of_setup)


def main(arguments: list[str] | None = None) -> int:
    try:
        command.main(arguments, "python -m experiments.figures", standalone_mode=False)
    except (click.ClickException, sj.InputError) as error:
        message = error.format_message() if isinstance(error, click.ClickException) else error
        click.echo(f"Error: {message}", err=True)
        return 2
    except click.Abort:
        click.echo("Interrupted. The finished runs are kept.", err=True)
        os._exit(130)  # Python would wait for the runs that have begun
    return 0


if __name__ == "__main__":
    sys.exit(main())
