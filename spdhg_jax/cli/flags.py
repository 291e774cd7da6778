"""The flags, each defined once for all the commands that take it."""

import re
from collections.abc import Callable
from dataclasses import Field, fields
from pathlib import Path

import click

from spdhg_jax.cli.messages import warn
from spdhg_jax.io.arrays.domain import DOMAINS
from spdhg_jax.io.arrays.trajectory import UNITS
from spdhg_jax.recon.settings import ReconSettings

INPUT_FILES = ("maps", "mask", "trajectory", "basis")
"""No output may replace these, a batch notices their changes, and reports hide their folders."""
READING = (
    *INPUT_FILES,
    "axes",
    "shape",
    "domain",
    "trajectory_units",
    "spokes_per_frame",
    "voxel_size",
    "field_of_view",
)
"""The arguments of `read_scan`. Those of `solving` are the fields of `ReconSettings`."""

_SPELLINGS = {
    "trajectory": "traj",
    "trajectory_units": "traj-units",
    "field_of_view": "fov",
    "max_epochs": "epochs",
}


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
        help="The order of an array's axes, from coil, slice, frame, z, y, x, shot and sample.",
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
        help="Default: inferred from the range, or 1/m with --fov.",
    ),
    click.option(
        "--fov",
        "field_of_view",
        type=lambda text: _numbers(text, float),
        metavar="240,240",
        help="The field of view in mm, for a trajectory in 1/m. Default: a scanner header's.",
    ),
    click.option(
        "--domain",
        type=click.Choice(list(DOMAINS), case_sensitive=False),
        help="Centred k-space, coil images, k-space centred at index 0, fft2(image), or "
        "fftshift(fft2(image)). Default: read from the data.",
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


def _option_of(setting: Field) -> Callable:
    flag, _, metavar = setting.metadata["usage"].partition(" ")
    parse = _PARSERS.get(setting.name, float) if metavar else None  # a switch has no value
    details = {"type": parse, "metavar": metavar or None, "help": setting.metadata["help"]}
    return click.option(flag, setting.name, default=None, is_flag=not metavar or None, **details)


_PARSERS: dict[str, Callable] = {"reg": str, "lam": _weights, "delays": _delays, "scale": _scale}
_PARSERS |= dict.fromkeys(["max_epochs", "seed", "map_sets", "virtual_coils"], int)

solving = _together(*map(_option_of, fields(ReconSettings)))

writing = _together(
    click.option(
        "--save-maps", type=Path, metavar="FILE", help="Also write the maps, as .npy, .cfl or .mat."
    ),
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
    click.option("--force", is_flag=True, help="Replace a file that spdhg did not write."),
)

device = click.option(
    "--device",
    type=click.Choice(["cpu", "gpu", "tpu"], case_sensitive=False),
    help="Default: the best that JAX finds; for recon of a single slice, the CPU.",
)

of_recon = _together(reading, solving, writing, device)
