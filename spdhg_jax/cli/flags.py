"""The flags, each defined once for all the commands that take it."""

import re
from collections.abc import Callable
from pathlib import Path

import click

from spdhg_jax.cli.messages import warn
from spdhg_jax.io.arrays.domain import DOMAINS
from spdhg_jax.io.arrays.trajectory import UNITS

INPUT_FILES = ("maps", "mask", "trajectory", "basis")
"""No output may replace these, a batch notices their changes, and a page hides their folders."""
READING = (
    *INPUT_FILES,
    "axes",
    "shape",
    "domain",
    "trajectory_units",
    "spokes_per_frame",
    "voxel_size",
)
"""The arguments of `read_scan`. Those of `solving` are the fields of `ReconSettings`."""

_SPELLINGS = {"trajectory": "traj", "trajectory_units": "traj-units", "max_epochs": "epochs"}


def as_typed(name: str, value: object) -> str:
    """The flag that gives an argument this value."""
    flag = _SPELLINGS.get(name, name.replace("_", "-"))
    if isinstance(value, bool):
        return f"--{flag}" if value else f"--no-{flag}"
    text = ",".join(map(str, value)) if isinstance(value, tuple) else value
    return f"--{flag}={text}"


def _weights(text: str) -> tuple[float, ...]:
    remedy = "write decimals with a point, as in 0.01, and commas only between weights"
    if re.search(r",0\d", text):
        raise ValueError(f"{text!r} has a decimal comma; {remedy}.")
    weights = _numbers(text, float, ",")
    if re.fullmatch(r"0,[1-9]\d*", text):
        warn(f"--lam {text} is two weights; {remedy}")
    return weights


def _numbers(text: str, kind: Callable = int, separators: str = ",xX×") -> tuple[float, ...]:
    try:
        return tuple(map(kind, re.split(f"[{separators}]", text)))
    except ValueError:
        raise ValueError(f"{text!r} is not a list of numbers with commas between.") from None


def _scale(text: str) -> str | float:
    try:
        return "auto" if text.lower() == "auto" else float(text)
    except ValueError:
        raise ValueError(f"{text!r} is neither 'auto' nor a number.") from None


def _delays(text: str) -> str | tuple[float, ...]:
    try:
        return text.lower() if text.isalpha() else tuple(map(float, text.split(",")))
    except ValueError:
        raise ValueError(f"{text!r} is not 'auto', 'none' or numbers such as 0.5,0.4,0.") from None


def _together(*options: Callable) -> Callable:
    def decorate(command: Callable) -> Callable:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


reading = _together(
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
        type=_numbers,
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
    click.option(
        "--spokes-per-frame",
        type=int,
        metavar="N",
        help="Cut one continuous non-Cartesian acquisition into frames.",
    ),
    click.option(
        "--basis",
        metavar="FILE",
        help="A subspace of the frames, frame × coefficient. The output has the coefficients.",
    ),
    click.option(
        "--voxel-size",
        type=lambda text: _numbers(text, float),
        metavar="1,1,3",
        help="In mm, for an input that has none: along its spatial axes, then across slices.",
    ),
)

solving = _together(
    click.option(
        "--reg",
        metavar="NAME",
        help="The regulariser: tv, tgv, wavelet, l2 or none; across frames, time-tv or lowrank. "
        "Join several with +. Default: tv, or a joint model for frames that are sampled "
        "differently.",
    ),
    click.option(
        "--lam",
        type=_weights,
        metavar="L",
        help="Its weight on the scaled data, or one for each, with commas between. Default: from "
        "the noise and the sampling. With it, nothing else is added to the model unasked.",
    ),
    click.option(
        "--strength",
        type=float,
        metavar="S",
        help="A factor on the automatic weight: 2 is smoother, and 0.5 sharper.",
    ),
    click.option(
        "--noise-level",
        type=float,
        metavar="SIGMA",
        help="The deviation of a sample's noise. Default: from the noise scan or the data.",
    ),
    click.option(
        "--whiten/--no-whiten",
        default=None,
        help="Weight the coils by their noise. Default: by a noise scan, or if they are unequal.",
    ),
    click.option(
        "--despike/--no-despike",
        default=None,
        help="Leave out the samples that hold spikes. Default: if any are found.",
    ),
    click.option(
        "--phase-weight",
        type=float,
        metavar="W",
        help="Holds a partial Fourier image to its smooth phase; 0 does not. Default: follows λ.",
    ),
    click.option(
        "--density-cap",
        type=float,
        metavar="C",
        help="Limits the weight of a trajectory's dense centre to about C times the median; 0 does "
        "not. Default: 2, and 0 with --lam.",
    ),
    click.option(
        "--normalise-basis/--no-normalise-basis",
        default=None,
        help="Regularise the coefficients of columns of length 1. Default: unless --lam is given.",
    ),
    click.option(
        "--refine-maps/--no-refine-maps",
        default=None,
        help="Estimate the maps together with the image. Default: if the calibration region is "
        "small, or the image does not explain the data.",
    ),
    click.option(
        "--delays",
        type=_delays,
        metavar="auto|none|X,Y,XY",
        help="Gradient delays to undo, in samples. Default: auto for spokes, and none with --lam.",
    ),
    click.option(
        "--fov-factor",
        type=float,
        metavar="F",
        help="Solve a non-Cartesian scan on F times its field of view, and crop. Default: as much "
        "as holds the object.",
    ),
    click.option(
        "--scale",
        type=_scale,
        metavar="auto|S",
        help="Divides the data for the solve. Default: auto, the zero-filled image's brightness.",
    ),
    click.option(
        "--tol",
        type=float,
        metavar="T",
        help="Stop at this relative distance from the minimiser. Default: follows the noise, and "
        "1e-3 with --lam.",
    ),
    click.option(
        "--epochs",
        "max_epochs",
        type=int,
        metavar="N",
        help="Give up after this many. Default: 2000.",
    ),
    click.option(
        "--seed", type=int, metavar="K", help="Decides the order of the coils. Default: 0."
    ),
    click.option(
        "--map-sets",
        type=int,
        metavar="1|2",
        help="2 for an object wider than the field of view. Default: detected.",
    ),
    click.option("--virtual-coils", type=int, metavar="N", help="Compress the coils to this many."),
)

writing = _together(
    click.option("--save-maps", type=Path, metavar="FILE", help="Also write the coil maps."),
    click.option(
        "--save-phase", is_flag=True, help="Beside a NIfTI image, write its phase: NAME_part-phase."
    ),
    click.option(
        "--report",
        type=Path,
        metavar="FILE.html|FILE.json",
        help="Write a page to judge the run by, or its outcome as JSON. Both say how to repeat it.",
    ),
    click.option(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="Save the state as it goes; the same command resumes.",
    ),
    click.option("--force", is_flag=True, help="Replace an output even if it holds raw k-space."),
)

device = click.option(
    "--device",
    type=click.Choice(["cpu", "gpu", "tpu"], case_sensitive=False),
    help="Default: the best that JAX finds; for recon of a single slice, the CPU.",
)

of_recon = _together(reading, solving, writing, device)
