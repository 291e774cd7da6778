"""A raw scan to an image in one call."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from spdhg_jax import io
from spdhg_jax._core.devices import usable_devices
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax.errors import InputError
from spdhg_jax.io.outputs import check_outputs, has_content, phase_path
from spdhg_jax.io.paths import PathLike
from spdhg_jax.io.write import arrange_image, write_image, write_maps, write_phase
from spdhg_jax.recon.checkpoint import Checkpoint
from spdhg_jax.recon.choices import Decisions
from spdhg_jax.recon.misfit import doubts, worst_misfit
from spdhg_jax.recon.monitor import Monitor, Update
from spdhg_jax.recon.plan import make_plan
from spdhg_jax.recon.remedies import with_remedies
from spdhg_jax.recon.schedule import in_host_memory
from spdhg_jax.recon.settings import PLAIN_TOL, ReconSettings
from spdhg_jax.recon.slices.coils import Coils, zero_filled
from spdhg_jax.recon.slices.samples import Samples, slice_name
from spdhg_jax.recon.trajectory import as_acquired, cropped

PREVIEW = "zero-filled"


@dataclass(frozen=True)
class Reconstruction:
    """What `reconstruct` made. Of several slices, the figures are those of the worst.

    Attributes:
        image: Complex, in the input's units, with the input's axes less the coil axis.
        epochs: How many epochs it took.
        converged: Whether `distance` came within `tol`. That is the solver's success, and does not
            show that the samples suffice for a true image.
        distance: The estimated relative distance from the minimiser.
        scale: What the data were divided by.
        lam: The weight of each regulariser.
        device: What it ran on.
        warnings: Signs that the input was read wrongly, each with its remedy.
        reason: Why it ended, as `Solution.reason` says; or "zero-filled" after 0 epochs.
        fell_back: Whether the run stalled, and went on in the setting that the theorem covers.
        primal_residual: That of the `Solution`, on the scaled data.
        dual_residual: Likewise.
        gap: Likewise, of the last iterate as it is, so it is infinite under a norm. The last three
            are NaN where a checkpoint did not keep them.
        reg: The regularisers.
        choices: What was decided from the scan, each with the flag that overrules it.
        tol: The distance that was to be reached.
        misfit: The data's residual over what the noise and the weight explain. It is about 1 or
            less if the model is right, and above 2 it draws a warning.
        acceleration: The pixels for each sample of one coil.

    Examples:
        >>> result = sj.reconstruct(np.fft.fftshift(np.fft.fft2(sj.mri.brain((16, 12)))))
        >>> result.reason, result.reg
        ('converged', 'tv')
    """

    image: np.ndarray
    epochs: int
    converged: bool
    distance: float
    scale: float
    lam: tuple[float, ...]
    device: str
    warnings: tuple[str, ...]
    reason: str = "converged"
    fell_back: bool = False
    primal_residual: float = math.nan
    dual_residual: float = math.nan
    gap: float = math.nan
    reg: str = "tv"
    choices: tuple[str, ...] = ()
    tol: float = PLAIN_TOL
    misfit: float = math.nan
    acceleration: float = math.nan
    _settings: ReconSettings = field(default_factory=ReconSettings, repr=False)
    """With all that was chosen, but for λ and the scale."""
    _resumed_at: int = field(default=0, repr=False)
    _is_written: bool = field(default=True, repr=False)


@standard_numerics
def reconstruct(
    scan: PathLike | np.ndarray | io.Scan,
    output: PathLike | None = None,
    *,
    reg: str | None = None,
    lam: float | Sequence[float] | None = None,
    scale: float | str = ReconSettings.scale,
    tol: float | None = None,
    max_epochs: int = ReconSettings.max_epochs,
    seed: int = ReconSettings.seed,
    map_sets: int | None = None,
    virtual_coils: int | None = None,
    strength: float | None = None,
    noise_level: float | None = None,
    whiten: bool | None = None,
    despike: bool | None = None,
    phase_weight: float | None = None,
    density_cap: float | None = None,
    normalise_basis: bool | None = None,
    refine_maps: bool | None = None,
    delays: str | Sequence[float] | None = None,
    fov_factor: float | None = None,
    save_maps: PathLike | None = None,
    save_phase: bool = False,
    force: bool = False,
    crop_maps: bool | None = None,
    plain: bool | None = None,
) -> Reconstruction:
    """Read, calibrate, solve in single precision and write, as `spdhg recon` does.

    What is left at None is read from the scan.

    Args:
        scan: A file, a k-space array, or what `io.read_scan` or `io.as_scan` gives. Those two
            also take maps, a mask, a trajectory and the names of the axes.
        output: A file to write the image to, in the format of its suffix.
        reg: "tv", "tgv", "wavelet", "l2" or "none"; across frames, "time-tv" or "lowrank"; or
            several joined by "+". By default "tv", unless the frames gain from a joint model.
        lam: The weight, or one for each regulariser, on the data divided by `scale`.
        scale: A number, or "auto" for the mean brightness of the zero-filled image.
        tol: The relative distance from the minimiser at which to stop. By default it follows the
            noise.
        max_epochs: The epoch at which to give up. With 0 there is no calibration and no solve, and
            the image is the zero-filled or gridded root-sum-of-squares.
        seed: Decides the order of the coils.
        map_sets: 2 for an object that is wider than the field of view.
        virtual_coils: Compress the coils to this many.
        strength: A factor on the automatic weight: above 1 is smoother, and below it sharper.
        noise_level: The deviation of a sample's noise, in the data's units. It sets the weight,
            and is kept out of the maps.
        whiten: Whether to weight the coils by their noise, from a noise scan or the data.
        despike: Whether to find spikes and leave them out.
        phase_weight: That of the penalty on a partial Fourier image's departure from its smooth
            phase, in the units of `lam`. 0 for none.
        density_cap: That of `mri.sense`, for a scan with a trajectory. 0 for none.
        normalise_basis: Whether to regularise the coefficients of the basis's columns at a length
            of 1. The image has those of the basis as it was given.
        refine_maps: Whether to estimate the maps together with the image. The new ones are kept
            only if they predict held-out samples better.
        delays: Gradient delays to undo: "auto", "none", or (X, Y, XY) in samples.
        fov_factor: Solve a non-Cartesian scan on so many times its field of view, and crop.
        save_maps: A file to write the coil maps to.
        save_phase: Beside a NIfTI `output`, also write the phase, named as BIDS names it.
        force: Replace a .npy, .mat or .cfl file that is not known to be an output of this package.
        crop_maps: False keeps the estimated maps, and so the image, where the data show no signal.
        plain: Solve the plain model, to a `tol` of 1e-3. A correction is then made only if its
            own argument asks for it, and is otherwise a warning.

    Examples:
        >>> maps = sj.mri.birdcage_maps(8, (56, 48))
        >>> mask = sj.mri.line_mask((56, 48), every=2)
        >>> kspace = sj.mri.simulate(jax.random.key(0), sj.mri.brain((56, 48)), maps, mask)
        >>> sj.reconstruct(kspace).image.shape
        (56, 48)
    """
    if not isinstance(output, str | os.PathLike | None):
        raise InputError("output must be a path; to give maps, pass io.as_scan(kspace, maps=maps)")
    settings = ReconSettings.from_arguments(locals())
    inputs = [scan] if isinstance(scan, str | os.PathLike) else getattr(scan, "sources", ())
    phase = phase_path(output or "no output") if save_phase else None
    check_outputs(inputs, force=force, image=output, phase=phase, maps=save_maps)
    if isinstance(scan, str | os.PathLike):
        scan = io.read_scan(scan)
    elif not isinstance(scan, io.Scan):
        scan = io.as_scan(np.asarray(scan))
    return run(scan, settings, Monitor(), output, save_maps, phase)


def run(
    scan: io.Scan,
    settings: ReconSettings,
    monitor: Monitor,
    output: PathLike | None = None,
    save_maps: PathLike | None = None,
    phase: PathLike | None = None,
    checkpoint: Path | None = None,
) -> Reconstruction:
    """What `reconstruct` and the command share: from the scan that has been read to the files."""
    monitor.callback(Update("inspecting the scan"))
    if settings.max_epochs == 0:
        unmade = {"save_maps": save_maps, "save_phase": phase, "checkpoint": checkpoint}
        return _preview(scan, settings, output, unmade | {"basis": scan.basis})
    with in_host_memory(scan, usable_devices()):
        stored = None if checkpoint is None else Checkpoint(checkpoint, scan, settings)
        plan = make_plan(scan, settings, save_maps is not None) if stored is None else stored.plan
    monitor.callback(Update("calibrating and compiling"))
    plan, images, results, resumed_at = with_remedies(plan, scan, settings, monitor, stored)
    if not any(result.epochs for result in results.values()):
        raise KeyboardInterrupt  # stopped before there was anything to write
    for index, result in results.items():
        if np.isnan(result.distance):
            raise InputError(
                f"{slice_name(index)}the solve overflowed float32; "
                "use scale (--scale) auto, and maps and λ of ordinary size"
            )
    worst = max(results.values(), key=lambda result: result.distance)
    is_stopped = monitor.stop.is_set()  # also in a second try, when the first has converged
    converged = worst.distance <= plan.settings.goal and not is_stopped
    images = _on_own_field_of_view(images, plan.scan, scan)
    files = [Path(path) for path in (output, phase, save_maps) if path is not None]
    writes = not (is_stopped and any(map(has_content, files)))
    if writes and output is not None:
        write_image(output, images, scan)
    if writes and phase is not None:
        write_phase(phase, images, scan)
    if writes and save_maps is not None:
        write_maps(save_maps, cropped(plan.maps.physical(), scan.image_shape), scan)
    if stored is not None:
        stored.save()

    if converged:
        reason = "converged"
    elif is_stopped:
        reason = "stopped"
    else:  # a slice may have converged to an earlier, looser `tol`
        reason = "out of epochs" if worst.reason == "converged" else worst.reason

    def largest(name: str) -> Any:
        return np.max([getattr(result, name) for result in results.values()]).item()

    return Reconstruction(
        image=arrange_image(images, scan),
        epochs=largest("epochs"),
        converged=converged,
        distance=worst.distance,
        scale=plan.scale,
        lam=tuple(plan.lams),
        device=device_name(largest("devices")),
        warnings=scan.warnings + plan.warnings + doubts(plan, images, results),
        reason=reason,
        fell_back=largest("fell_back"),
        primal_residual=largest("primal_residual"),
        dual_residual=largest("dual_residual"),
        gap=largest("gap"),
        reg=plan.settings.model,
        choices=plan.choices,
        tol=plan.settings.goal,
        misfit=worst_misfit(results)[1],
        acceleration=math.prod(scan.image_shape) / plan.samples.mean_count,
        _settings=plan.settings,
        _resumed_at=resumed_at,
        _is_written=writes,
    )


def _preview(
    scan: io.Scan, settings: ReconSettings, output: PathLike | None, unmade: dict[str, Any]
) -> Reconstruction:
    """The zero-filled image, with no calibration. It shows in seconds how a scan was read."""
    for name, value in unmade.items():
        if value is not None:
            raise InputError(
                f"max_epochs (--epochs) 0 gives only the zero-filled magnitude, so {name} "
                f"(--{name.replace('_', '-')}) does not apply; leave out one of them"
            )
    decisions = Decisions(settings)
    acquired = as_acquired(scan, decisions)
    samples = Samples(acquired)
    images = zero_filled(acquired, samples, Coils(acquired, samples, None, None))
    images = _on_own_field_of_view(images, acquired, scan)
    if output is not None:
        write_image(output, images, scan)
    return Reconstruction(
        image=arrange_image(images, scan),
        epochs=0,
        converged=False,
        distance=math.inf,
        scale=1.0,
        lam=(0.0,),
        device=device_name(),
        warnings=scan.warnings + tuple(decisions.warnings),
        reason=PREVIEW,
        reg="none",
        choices=tuple(decisions.choices),
        acceleration=math.prod(scan.image_shape) / samples.mean_count,
        _settings=decisions.settings,
    )


def _on_own_field_of_view(images: np.ndarray, widened: io.Scan, scan: io.Scan) -> np.ndarray:
    if widened.image_shape == scan.image_shape:
        return images
    # The wider image's unitary transform has another gain.
    gain = (math.prod(scan.image_shape) / math.prod(widened.image_shape)) ** 0.5
    return gain * cropped(images, scan.image_shape)


def device_name(count: int = 1) -> str:
    device = usable_devices()[0]
    name = "cpu" if device.platform == "cpu" else f"{device.platform} ({device.device_kind})"
    return name if count == 1 else f"{count} × {name}"
