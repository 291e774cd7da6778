"""The subcommands."""

import math
from pathlib import Path
from typing import Any

import click

from spdhg_jax import __version__, io
from spdhg_jax._core.cores import usable_cores
from spdhg_jax.cli import flags
from spdhg_jax.cli.job import Job, Outputs
from spdhg_jax.cli.messages import warn
from spdhg_jax.cli.naming import jobs_for
from spdhg_jax.cli.process import set_up_jax
from spdhg_jax.io.outputs import phase_path

_BRIEF_SCAN = 2**21  # entries of k-space; a larger slice runs long enough to be worth optimising


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def spdhg() -> None:
    """Parallel MRI reconstruction by the stochastic primal-dual hybrid gradient method."""


@spdhg.command()
@click.argument("source", metavar="INPUT")
@click.argument("output", type=Path)
@flags.of_recon
def recon(source: str, output: Path, device: str | None, **options: Any) -> int:
    """Reconstruct a raw scan.

    INPUT is ISMRMRD .h5 or .mrd, fastMRI .h5, Siemens .dat, BART .cfl, .mat, .npy or .npz;
    FILE:NAME picks a variable. The suffix of OUTPUT picks .npy, .cfl, .mat, .nii, .nii.gz, .dcm,
    .png or .gif.
    """
    job = _job(source, output, **options)
    job.check_outputs()
    settings = job.settings()
    scan = job.read()
    images, pixels = math.prod(scan.stack_shape), math.prod(scan.image_shape)
    is_one_slice = images == 1 and len(scan.image_shape) == 2 and scan.kspace.size <= _BRIEF_SCAN
    # Gridding is too slow without the compiler's optimisations.
    is_brief = is_one_slice and (scan.trajectory is None or settings.max_epochs == 0)
    set_up_jax(device, images, pixels, is_brief, prefers_cpu=is_one_slice)
    from spdhg_jax.cli.recon import run_recon

    return run_recon(job, scan, settings)


@spdhg.command()
@click.argument("sources", metavar="INPUT...", nargs=-1, required=True)
@click.option("--out", type=Path, required=True, metavar="DIR", help="The folder for the images.")
@click.option(
    "--suffix",
    type=Path,
    default=".nii.gz",
    metavar="ENDING",
    help="Follows each input's name, and picks the format. Default: .nii.gz.",
)
@flags.of_recon
def batch(
    sources: tuple[str, ...], out: Path, suffix: Path, device: str | None, **options: Any
) -> int:
    """Reconstruct many scans side by side, and skip those that are done.

    Each image is named after its input: scan.h5 gives DIR/scan.nii.gz. --report, --save-maps and
    --checkpoint take an ending too: .html gives DIR/scan.html, and maps.npy DIR/scan.maps.npy.
    """
    save_phase = options.pop("save_phase")
    template = _job("", suffix, save_phase=False, **options)
    jobs, absent = jobs_for(sources, out, template, save_phase)
    settings = template.settings()
    set_up_jax(device, images=usable_cores())
    from spdhg_jax.cli.batch import run_batch

    return run_batch(jobs, absent, settings)


def _job(
    source: str,
    image: Path,
    save_maps: Path | None,
    report: Path | None,
    checkpoint: Path | None,
    save_phase: bool,
    force: bool,
    **options: Any,
) -> Job:
    reading = {name: options.pop(name) for name in flags.READING}
    solving = {name: value for name, value in options.items() if value is not None}
    phase = phase_path(image) if save_phase else None
    outputs = Outputs(image, save_maps, report, checkpoint, phase)
    return Job(source, reading, solving, outputs, force)


@spdhg.command()
@click.argument("source", metavar="INPUT")
@flags.reading
def info(source: str, **reading: Any) -> None:
    """Say what a file holds, and how it will be read."""
    scan = io.read_scan(source, **reading)
    click.echo(io.describe(scan))
    for warning in scan.warnings:
        warn(warning)


@spdhg.command()
@click.option("--out", type=Path, default=".", metavar="DIR", help="The folder for the picture.")
@click.option(
    "--dynamic", is_flag=True, help="A beating heart, with its frames apart and together."
)
def demo(out: Path, dynamic: bool) -> None:
    """Simulate a scan, reconstruct it, and save a picture."""
    set_up_jax(None)
    from spdhg_jax.cli.demo import run_cine_demo, run_demo

    (run_cine_demo if dynamic else run_demo)(out)


@spdhg.command()
@click.option("--full", is_flag=True, help="Every operator, functional, rule and sampling too.")
@flags.device
def check(full: bool, device: str | None) -> int:
    """Test the solver's correctness and speed on this machine."""
    set_up_jax(device, images=usable_cores())
    from spdhg_jax.cli.check import run_check

    return 0 if run_check(full) else 1
