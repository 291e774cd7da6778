"""From a scan to one problem a slice. What the slices share is worked out once."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spdhg_jax._core.scan import Scan, calibration_mask, of_slice, release_pages, sampling_mask
from spdhg_jax._core.vectors import abs_squared
from spdhg_jax.errors import InputError
from spdhg_jax.mri.calibration import mixing
from spdhg_jax.mri.calibration.espirit import calibration_box, espirit
from spdhg_jax.mri.calibration.gridding import gridded_centre
from spdhg_jax.mri.fourier import PackedFourier, choose_layout, is_constant
from spdhg_jax.mri.nonuniform import preconditioned
from spdhg_jax.mri.sense import Fourier, coil_problem, pack
from spdhg_jax.problem.problem import Problem
from spdhg_jax.recon.settings import Settings, regulariser

Index = tuple[int, ...]
"""A slice's place in the stack. A volume counts as one slice."""

_COMPRESSION_SAMPLES = 2**16


class Preparation:
    """Builds each slice's problem on demand, all of one shape, so that they compile once."""

    def __init__(self, scan: Scan, settings: Settings) -> None:
        self.scan, self.settings = scan, settings
        self.rank = len(scan.image_shape)
        masks = {index: sampling_mask(scan, index) for index in np.ndindex(scan.stack_shape)}
        self.masks = {i: mask for i, mask in masks.items() if self._has_data(i, mask)}
        self.slices = list(self.masks)
        if not self.slices:
            raise InputError("k-space is zero wherever it is sampled; check the file and the mask")
        self.order = self._fastest_order()
        self.mix = self._coil_mix()
        self.sets = self._count_sets()
        if scan.trajectory is None:
            self.layout = choose_layout(mask.transpose(self.order) for mask in self.masks.values())
            if scan.maps is None and scan.coils > 1:
                self.boxes = {i: self._box(i) for i in self.slices}
        auto = settings.scale == "auto"
        self.scale = max(map(self._brightness, self.slices)) if auto else float(settings.scale)
        self.lams = settings.lams(self._map_peak())

    def problem(self, index: Index) -> Problem:
        """The slice's problem, with its axes in `order` and its data divided by `scale`."""
        maps, fourier = self.maps(index), self._fourier(index)
        data = jnp.concatenate([pack(fourier, coil) for coil in self._coils(index, self.scale)])
        release_pages(self.scan.kspace)
        g = regulariser(self.settings.regularisers, self.lams, self.rank)
        return coil_problem(data, maps, g, fourier)

    def maps(self, index: Index) -> Array:
        """The virtual coils' maps, as `sense` takes them, with the image's axes in `order`."""
        scan, shape = self.scan, tuple(self.scan.image_shape[axis] for axis in self.order)
        if scan.maps is not None:
            maps = self._ordered(
                mixing.mixed_maps(self.mix, of_slice(scan.maps, index, self.rank + 2))
            )
            return jnp.asarray(maps[0] if self.sets == 1 else maps, jnp.complex64)
        if scan.coils == 1:
            return jnp.ones((1, *shape), jnp.complex64)
        if scan.trajectory is None:
            source = scan.kspace if scan.calibration is None else scan.calibration
            centre = of_slice(source, index, self.rank + 1)[:, *self.boxes[index]]
        else:
            points = of_slice(scan.trajectory, index, 3)
            centre = gridded_centre(scan.kspace[index] / self.scale, points, scan.image_shape)
        centre = np.stack(list(mixing.mixed(self.mix, centre / (np.abs(centre).max() or 1))))
        return espirit(
            self._ordered(centre).astype(np.complex64), shape, sets=self.sets, mask=np.ones(())
        )

    def image(self, x: Array, seen: Array) -> np.ndarray:
        """A solution as an image in the input's units and axes."""
        image = np.asarray(x)
        if self.scan.maps is None:
            # Outside the object's maps there are no data, only what g paints in.
            image = image * np.asarray(seen)
        if self.sets > 1:
            image = np.linalg.norm(image, axis=0) * np.exp(1j * np.angle(image[0]))
        return self._restored(image).astype(self.scan.kspace.dtype) * self.scale

    def physical_maps(self) -> np.ndarray:
        """`(*stack, set, coil, *image_shape)` for the scan's own coils and axes."""
        scan, unmix = self.scan, None if self.mix is None else np.linalg.pinv(self.mix)
        maps = np.zeros((*scan.stack_shape, self.sets, scan.coils, *scan.image_shape), np.complex64)
        for index in self.slices:
            virtual = self._restored(np.asarray(self.maps(index)))
            maps[index] = mixing.mixed_maps(unmix, virtual if self.sets > 1 else virtual[None])
        return maps

    def _box(self, index: Index) -> tuple[slice, ...]:
        try:
            return calibration_box(calibration_mask(self.scan, index, self.masks[index]))
        except InputError as error:
            raise InputError(f"{slice_name(index)}{error}") from None

    def _ordered(self, array: np.ndarray) -> np.ndarray:
        return np.moveaxis(array, [a - self.rank for a in self.order], range(-self.rank, 0))

    def _restored(self, array: np.ndarray) -> np.ndarray:
        return np.moveaxis(array, range(-self.rank, 0), [a - self.rank for a in self.order])

    def _has_data(self, index: Index, mask: np.ndarray) -> bool:
        return bool(mask.any()) and any(coil.any() for coil in self.scan.kspace[index])

    def _fastest_order(self) -> list[int]:
        """The image's axes, with those of whole readouts first, where they leave the loop."""
        if self.scan.trajectory is not None:
            return list(range(self.rank))
        whole = np.all(list(map(is_constant, self.masks.values())), axis=0)
        return np.argsort(~whole, kind="stable").tolist()

    def _coil_mix(self) -> np.ndarray | None:
        scan, count = self.scan, self.settings.virtual_coils
        mix = None if scan.noise is None else mixing.whitening(scan.noise)
        if count is None:
            return mix

        def strongest_samples(index: Index) -> np.ndarray:
            kspace = scan.kspace[index]
            ranked = np.argsort(sum(map(np.abs, kspace)), axis=None)[-_COMPRESSION_SAMPLES:]
            return kspace[:, *np.unravel_index(ranked, kspace.shape[1:])]

        return mixing.compression(map(strongest_samples, self.slices), count, mix)

    def _count_sets(self) -> int:
        wanted, maps = self.settings.map_sets, self.scan.maps
        if maps is None:
            available = self.scan.coils if self.mix is None else len(self.mix)
            limit = (
                "the scan has one coil"
                if self.scan.coils == 1
                else "virtual_coils (--virtual-coils) leaves one coil"
            )
        else:
            available = len(of_slice(maps, self.slices[0], self.rank + 2))
            limit = "maps (--maps) holds one set"
        if wanted > available:
            raise InputError(f"map_sets (--map-sets) is {wanted}, but {limit}; leave it out")
        return wanted if maps is None else available

    def _map_peak(self) -> float:
        if self.scan.maps is None:
            return 1.0
        distinct = self.slices[:1] if _is_shared(self.scan.maps, self.rank + 2) else self.slices
        first_sets = (of_slice(self.scan.maps, index, self.rank + 2)[0] for index in distinct)
        peak = max(float(np.max(sum(np.abs(coil) ** 2 for coil in maps))) for maps in first_sets)
        return float(f"{peak**0.5:.3g}")

    def _fourier(self, index: Index) -> Fourier:
        if self.scan.trajectory is None:
            return PackedFourier.of(self.masks[index].transpose(self.order), self.layout)
        if _is_shared(self.scan.trajectory, 3):
            return self._shared_trajectory
        return self._off_grid(index)

    @functools.cached_property
    def _shared_trajectory(self) -> Fourier:
        return self._off_grid(self.slices[0])

    def _off_grid(self, index: Index) -> Fourier:
        points = of_slice(np.asarray(self.scan.trajectory), index, 3)
        return preconditioned(points.astype(np.float32), self.scan.image_shape)

    def _coils(self, index: Index, divisor: float) -> Iterator[np.ndarray]:
        """The virtual coils in single precision, each with a leading axis of 1."""
        for coil in mixing.mixed(self.mix, self.scan.kspace[index]):
            ordered = self._ordered(coil) if self.scan.trajectory is None else coil
            yield np.ascontiguousarray(ordered / divisor, np.complex64)[None]

    def _brightness(self, index: Index) -> float:
        """The mean of the zero-filled root-sum-of-squares, weighted by itself.

        Neither empty background nor a few bright spots move it much. Off the grid, the density of
        the samples is compensated.
        """
        fourier = self._fourier(index)
        # The squares of data as small or large as a scanner's may not fit float32.
        unit = max(float(np.abs(coil).max()) for coil in self.scan.kspace[index])
        power = np.zeros(fourier.shape, np.float32)
        for coil in self._coils(index, unit):
            power += np.asarray(_back_projected_power(fourier, pack(fourier, coil)))
        return unit * float(power.sum(dtype=float) / np.sqrt(power).sum(dtype=float))


def slice_name(index: Index) -> str:
    """The start of a message about one slice; nothing when there is no stack."""
    return f"image {','.join(map(str, index))} of the stack: " if index else ""


def _is_shared(array: np.ndarray, rank: int) -> bool:
    """Whether `of_slice` gives the same for every slice."""
    return all(length == 1 for length in array.shape[:-rank])


@jax.jit
def _back_projected_power(fourier: Fourier, data: Array) -> Array:
    return abs_squared(fourier.adjoint(data[0]))
