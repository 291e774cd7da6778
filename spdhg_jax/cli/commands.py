"""The subcommands and their flags."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from spdhg_jax import __version__, io
from spdhg_jax.cli.process import import_jax, set_up_jax, warn
from spdhg_jax.io.arrays.domain import DOMAINS
from spdhg_jax.io.arrays.trajectory import UNITS
from spdhg_jax.io.outputs import check_outputs

_READING = ("maps", "mask", "trajectory", "axes", "shape", "domain", "trajectory_units")


def _weights(text: str) -> tuple[float, ...]:
    remedy = "write decimals with a point, as in 0.01, and commas only between weights"
    if re.search(r",0\d", text):
        raise ValueError(f"{text!r} has a decimal comma; {remedy}.")
    try:
        weights = tuple(map(float, text.split(",")))
    except ValueError:
        raise ValueError(f"{text!r} is not a list of numbers with commas between.") from None
    if re.fullmatch(r"0,[1-9]\d*", text):
        warn(f"--lam {text} is two weights; {remedy}")
    return weights


def _sides(text: str) -> tuple[int, ...]:
    try:
        return tuple(map(int, re.split("[,xX×]", text)))
    except ValueError:
        raise ValueError(f"{text!r} is not a list of numbers with commas between.") from None


def _scale(text: str) -> str | float:
    try:
        return "auto" if text.lower() == "auto" else float(text)
    except ValueError:
        raise ValueError(f"{text!r} is neither 'auto' nor a number.") from None


def _reading_options(command: Callable) -> Callable:
    options = [
        click.argument("source", metavar="INPUT"),
        click.option("--maps", metavar="FILE", help="Coil maps. Default: estimated by ESPIRiT."),
        click.option(
            "--mask", metavar="FILE", help="Samples to use. Default: where any coil is not 0."
        ),
        click.option(
            "--axes",
            metavar="coil,y,x",
            help="A bare array's axes, from coil, slice, frame, z, y, x, shot and sample.",
        ),
        click.option("--traj", "trajectory", metavar="FILE", help="A non-Cartesian trajectory."),
        click.option(
            "--shape",
            type=_sides,
            metavar="256,256",
            help="The matrix of a non-Cartesian image, or one in place of a scanner header's.",
        ),
        click.option(
            "--traj-units",
            "trajectory_units",
            type=click.Choice(UNITS, case_sensitive=False),
            help="Default: inferred from the range.",
        ),
        click.option(
            "--domain",
            type=click.Choice(list(DOMAINS), case_sensitive=False),
            default="kspace",
            help="Centred k-space (the default), coil images, k-space centred at index 0, "
            "fft2(image), or fftshift(fft2(image)).",
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


_device_option = click.option(
    "--device",
    type=click.Choice(["cpu", "gpu", "tpu"], case_sensitive=False),
    help="Default: the best that JAX finds.",
)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def spdhg() -> None:
    """Parallel MRI reconstruction by the stochastic primal-dual hybrid gradient method."""


@spdhg.command()
@_reading_options
@click.argument("output", type=Path)
@click.option(
    "--reg", metavar="tv|l2|wavelet|none", help="The regulariser; join several with +. Default: tv."
)
@click.option(
    "--lam",
    type=_weights,
    metavar="L",
    help="Its weight on the scaled data, or one for each, with commas between.",
)
@click.option(
    "--scale",
    type=_scale,
    metavar="auto|S",
    help="Divides the data for the solve. Default: auto, the zero-filled image's brightness.",
)
@click.option(
    "--tol",
    type=float,
    metavar="T",
    help="Stop at this relative distance from the minimiser. Default: 1e-3.",
)
@click.option(
    "--epochs", "max_epochs", type=int, metavar="N", help="Give up after this many. Default: 2000."
)
@click.option("--seed", type=int, metavar="K", help="Decides the order of the coils. Default: 0.")
@click.option(
    "--map-sets", type=int, metavar="1|2", help="2 for an object wider than the field of view."
)
@click.option("--virtual-coils", type=int, metavar="N", help="Compress the coils to this many.")
@click.option("--save-maps", type=Path, metavar="FILE", help="Also write the coil maps.")
@click.option(
    "--report", type=Path, metavar="FILE.json", help="Write the outcome, and how to repeat the run."
)
@click.option(
    "--checkpoint",
    type=Path,
    metavar="FILE",
    help="Save the state as it goes; the same command resumes.",
)
@click.option("--force", is_flag=True, help="Replace an output even if it holds raw k-space.")
@_device_option
def recon(
    source: str,
    output: Path,
    save_maps: Path | None,
    report: Path | None,
    checkpoint: Path | None,
    force: bool,
    device: str | None,
    **options: Any,
) -> None:
    """Reconstruct a raw scan.

    INPUT is ISMRMRD .h5 or .mrd, fastMRI .h5, Siemens .dat, BART .cfl, .mat, .npy or .npz;
    FILE:NAME picks a variable. The suffix of OUTPUT picks .npy, .cfl, .mat, .nii, .nii.gz or .png.
    """
    reading = {name: options.pop(name) for name in _READING}
    inputs = [source, *filter(None, map(reading.get, ("maps", "mask", "trajectory")))]
    check_outputs(
        inputs, force=force, image=output, maps=save_maps, report=report, checkpoint=checkpoint
    )
    import_jax()
    from spdhg_jax.recon.settings import Settings

    settings = Settings(**{name: value for name, value in options.items() if value is not None})
    scan = io.read_scan(source, **reading)
    set_up_jax(device, math.prod(scan.stack_shape), math.prod(scan.image_shape))
    from spdhg_jax.cli.recon import Outputs, run_recon

    run_recon(
        scan, {"input": source, **reading}, settings, Outputs(output, save_maps, report, checkpoint)
    )


@spdhg.command()
@_reading_options
def info(source: str, **reading: Any) -> None:
    """Say what a file holds, and how it will be read."""
    scan = io.read_scan(source, **reading)
    click.echo(io.describe(scan))
    for warning in scan.warnings:
        warn(warning)


@spdhg.command()
@click.option("--out", type=Path, default=".", metavar="DIR", help="The folder for the picture.")
def demo(out: Path) -> None:
    """Simulate a scan, reconstruct it, and save a picture."""
    set_up_jax(None)
    from spdhg_jax.cli.demo import run_demo

    run_demo(out)


@spdhg.command()
@_device_option
def check(device: str | None) -> int:
    """Test the solver's correctness and speed on this machine."""
    set_up_jax(device)
    from spdhg_jax.cli.check import run_check

    return 0 if run_check() else 1
