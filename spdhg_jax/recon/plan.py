"""The choices that hold for a whole scan, and each slice's way to a problem and back."""

import math
from dataclasses import dataclass

import numpy as np

from spdhg_jax import Problem
from spdhg_jax._core.scan import Frames, Scan, sampled_anywhere
from spdhg_jax._core.vectors import AnyArray
from spdhg_jax.functionals import Functional
from spdhg_jax.mri.sense import coil_problem
from spdhg_jax.recon import choices
from spdhg_jax.recon.choices import (
    Decisions,
    Margins,
    choose_model,
    choose_phase_weight,
    choose_refining,
    joined_frames,
    phase_penalty,
    starts_from_average,
)
from spdhg_jax.recon.models import Axes, regulariser
from spdhg_jax.recon.settings import ReconSettings
from spdhg_jax.recon.slices.coils import Coils, brightness, time_average
from spdhg_jax.recon.slices.maps import Maps, count_sets
from spdhg_jax.recon.slices.samples import Index, Samples
from spdhg_jax.recon.trajectory import as_acquired
from spdhg_jax.recon.weights import chosen_weights, traits


@dataclass(frozen=True)
class Plan:
    scan: Scan
    settings: ReconSettings
    """With what was chosen, but for λ and the scale."""
    samples: Samples
    coils: Coils
    maps: Maps
    margins: Margins
    scale: float
    noise: float
    """The deviation of a sample, in the data's units."""
    brightness: float
    """That of the zero-filled image, in the data's units."""
    lams: list[float]
    frames: Frames | None
    """If the frames are solved together: what the first axis of a slice's image counts."""
    choices: tuple[str, ...]
    """What was decided for the user, each with its flag in parentheses at the end."""
    warnings: tuple[str, ...]

    @property
    def slices(self) -> list[Index]:
        """One for each problem."""
        return self.samples.slices if self.frames is None else self.samples.series()

    @property
    def image_shape(self) -> tuple[int, ...]:
        """That of one problem's `image`."""
        lengths = () if self.frames is None else (math.prod(n for _, n in self.frames.counters),)
        return lengths + self.scan.image_shape

    @property
    def stack_shape(self) -> tuple[int, ...]:
        """That of all the images, where coefficients may take the place of the frames."""
        stack = self.scan.stack_shape
        return stack if self.frames is None else self.image_shape[:1] + stack[1:]

    def place(self, index: Index) -> tuple[int | slice, ...]:
        """Where a problem's image lies among all."""
        return index if self.frames is None else (slice(None), *index)

    def problem(self, index: Index, whole: bool = False, crop: bool = True) -> Problem:
        """The slice's problem, with its axes in the solver's order and its data scaled.

        Unless it is to be `whole`, a transform off the grid leaves out what the maps do not see.
        With `crop` its arrays shrink to match, and so differ in shape from slice to slice.
        """
        seen = None
        if self.scan.trajectory is not None and not whole:
            maps = self.maps.virtual(index)
            seen = sampled_anywhere(np.asarray(maps).reshape(-1, *self.scan.image_shape))
        fourier = self.samples.fourier(index, self.settings.accuracy, seen, crop)
        data = self.coils.packed(index, fourier, self.scale)
        maps = self.maps.virtual(index) if seen is None else maps
        g = self._regulariser()
        if weight := self.settings.phase_weight:
            sets = np.asarray(maps if self.maps.sets > 1 else maps[None])
            parts = self.scan, self.samples, self.coils
            g += weight * phase_penalty(*parts, index, sets, self.scale, self.noise)
        cap = self.settings.density_cap or None
        return coil_problem(data, maps, g, fourier, self.frames is not None, cap)

    def average(self, index: Index, problem: Problem) -> np.ndarray | None:
        """The first x of a series in time."""
        if not starts_from_average(self.scan, self.settings):
            return None
        windows = problem.blocks[0].operator.window  # type: ignore[attr-defined]
        maps = np.asarray(windows).reshape(len(windows), -1, *self.samples.shape).swapaxes(0, 1)
        average = time_average(self.scan, self.samples, self.coils, index, maps) / self.scale
        frames = np.repeat(average[:, None].astype(np.complex64), self.image_shape[0], 1)
        return frames.reshape(problem.shape)

    def _regulariser(self) -> Functional:
        axes = Axes(tuple(range(-len(self.scan.image_shape), 0)), self.frames)
        return regulariser(self.settings.regularisers, self.lams, axes)

    def image(self, x: AnyArray, seen: AnyArray) -> np.ndarray:
        """A solution as an image in the input's units and axes."""
        image = np.array(x)
        if self.scan.maps is None:
            # Outside the object's maps there are no data, only what g paints in.
            image *= np.asarray(seen)
        if self.maps.sets > 1:
            image = np.linalg.norm(image, axis=0) * np.exp(1j * np.angle(image[0]))
        image = self.samples.restored(image).astype(self.scan.kspace.dtype, copy=False)
        image *= self._units
        return image

    def unknowns(self, image: np.ndarray) -> np.ndarray:
        """The inverse of `image`, for one set of maps."""
        return self.samples.ordered(image / self._units)

    @property
    def _units(self) -> float | np.ndarray:
        if (lengths := self.samples.basis_lengths) is None:
            return self.scale
        return self.scale / lengths.reshape(-1, *[1] * len(self.scan.image_shape))


def make_plan(scan: Scan, settings: ReconSettings, keep_maps: bool = False) -> Plan:
    decisions = Decisions(settings)
    scan = as_acquired(scan, decisions)
    choices.cap_density(scan, decisions)
    choices.choose_basis_scale(scan, decisions)
    samples = Samples(scan, choices.basis_lengths(scan, decisions.settings))
    choose_model(scan, samples, decisions)
    frames = joined_frames(scan, decisions.settings)
    samples = choices.without_spikes(scan, samples, decisions)
    coils = choices.virtual_coils(scan, samples, decisions)
    noise = choices.noise_level(scan, samples, decisions)
    choices.map_sets(scan, samples, coils, noise, decisions)
    sets = count_sets(scan, samples, coils, decisions.settings.map_sets or 1)
    margins = choose_refining(scan, samples, decisions)
    maps = Maps(scan, samples, coils, sets, decisions.settings, {} if keep_maps else None)
    bright = brightness(scan, samples, coils)
    scale = bright if settings.scale == "auto" else float(settings.scale)
    if settings.lam is None:
        found = traits(scan, samples, coils, noise, margins.error, bright, scale)
        lams = chosen_weights(decisions.settings, maps.peak, found)
        if any(lams):
            decisions.choose(
                f"noise is {noise / bright:.1%} of the brightness, which sets λ (--strength)"
            )
    else:
        count = len(decisions.settings.regularisers)
        lams = np.broadcast_to(settings.lam, count).astype(float).tolist()
    choices.follow_the_noise(scan, noise / bright, decisions)
    in_a_pixel = math.hypot(noise, margins.error * bright) / scale
    choose_phase_weight(scan, samples, in_a_pixel if any(lams) else 0, decisions)
    return Plan(
        scan=scan,
        settings=decisions.settings,
        samples=samples,
        coils=coils,
        maps=maps,
        margins=margins,
        scale=scale,
        noise=noise,
        brightness=bright,
        lams=lams,
        frames=frames,
        choices=tuple(decisions.choices),
        warnings=margins.warnings + tuple(decisions.warnings),
    )
