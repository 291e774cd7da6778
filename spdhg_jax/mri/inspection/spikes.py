"""Spikes: samples that a spark or a loose contact has raised far above all those around them.

An object has peaks in k-space too, from straight edges and from grids. But those spread to their
neighbours, come again at the mirrored position, and are seldom alone.
"""

import functools

import numpy as np

from spdhg_jax._core.scan import calibration_region
from spdhg_jax._core.vectors import AnyArray
from spdhg_jax.mri.calibration.espirit import patches_of, principal_coils
from spdhg_jax.mri.inspection.samples import ImageSamples, as_index, box_places

_PLACES = 2048  # from which the coils' covariance is taken
_CHUNK = 2**14  # samples whitened at a time
_BLOCK = 8  # the side of the blocks that give the background
_PROMINENT = 25.0  # times the background's power; the noise of one coil gets there once in 10⁶
_MOST_CANDIDATES = 1000
_NEIGHBOURS, _MIRRORED = 48, 9
_LONGEST_BURST = 16
_CLEAR = 10.0  # a spike's power over that of every sample that could vouch for it
_BEYOND_DOUBT = (
    300.0  # the same, where other spikes are near or the mirrored position is not sampled
)
_PEER = 30.0  # peaks within this factor of a spike's power have a vote on it
_INWARDS = 0.6  # unless they are nearer to the centre than this share of its distance
_MAJORITY = 0.6
_ROUNDING = 1e-8  # of the power near the centre; zero padding holds less, and is no measurement
_CENTRE = 3.0  # in cycles; the peak of k-space lies within it
_REGION, _SMALLEST_REGION, _COILS = {2: 24, 3: 14}, 10, 4
_WEAK_SHARE, _EXPLAINED = 0.7, 0.6  # in clean scans, no sample explains over 0.4


def find_spikes(
    kspace: AnyArray, mask: AnyArray | None = None, trajectory: AnyArray | None = None
) -> np.ndarray:
    """Which samples hold a spike in any coil, as booleans of one coil's shape."""
    samples = ImageSamples.of(kspace, mask, trajectory)
    spikes = np.zeros(samples.mask.shape, bool)
    if np.count_nonzero(samples.mask) < 4 * _NEIGHBOURS:
        return spikes
    power = _whitened_power(samples)
    background = _background(power)
    prominence = power / background
    candidates = np.argwhere(prominence > _PROMINENT)
    candidates = candidates[np.argsort(-prominence[as_index(candidates)])[:_MOST_CANDIDATES]]
    centre, heights = _echo_centre(samples, power, background), power[as_index(candidates)]
    radii = np.linalg.norm(samples.positions(candidates) - centre, axis=1)
    candidates, heights, radii = (a[radii > _CENTRE] for a in (candidates, heights, radii))
    bursts = {}
    for index, place in enumerate(candidates):
        if not spikes[*place] and len(burst := _burst(samples, power, place, centre)):
            bursts[index] = as_index(burst)
            spikes[bursts[index]], power[bursts[index]] = True, 0  # it vouches for no other now
    # Sampling can hide what would vouch for some of a grid's peaks, but not for most of them.
    is_spike = spikes[as_index(candidates)]
    for index, places in bursts.items():
        peers = (radii > _INWARDS * radii[index]) & (heights > heights[index] / _PEER)
        spikes[places] = np.mean(is_spike[peers]) >= _MAJORITY
    if trajectory is None and (place := _central_spike(samples, spikes)) is not None:
        spikes[place] = True
    return spikes


def _central_spike(samples: ImageSamples, known: np.ndarray) -> tuple[int, ...] | None:
    """Near the peak of k-space a spike need not stand out, but it breaks the coils' redundancy.

    The weaker patches of the calibration region show that redundancy. In the stronger ones, a
    spike is the one sample that accounts for nearly all that departs from it.
    """
    box = calibration_region(samples.mask, _REGION[samples.mask.ndim])
    centre = samples.kspace[:, *box].astype(complex)
    if len(centre) < 2 or min(centre.shape[1:]) < _SMALLEST_REGION or known[box].any():
        return None
    centre /= np.abs(centre).max() or 1
    centre = np.tensordot(principal_coils(centre[None])[:, :_COILS].conj(), centre, (0, 0))
    coils, kernel = len(centre), (3,) * (centre.ndim - 1)
    patches = patches_of(centre[None], kernel)[0]
    rows = patches.reshape(-1, coils * 3 ** len(kernel))
    lengths = np.linalg.norm(rows, axis=1)
    is_weak = lengths <= np.quantile(lengths, _WEAK_SHARE)
    covariance = rows[is_weak].T @ rows[is_weak].conj()
    if not covariance.any():
        return None
    precision = np.linalg.inv(covariance + 1e-6 * covariance.max().real * np.eye(len(covariance)))
    gradients = rows @ precision.T
    departure = np.vdot(rows[~is_weak], gradients[~is_weak]).real

    # The least-squares change to one sample, over all the patches that hold it.
    gradients, inner = gradients.reshape(patches.shape), np.array(patches.shape[: len(kernel)]) - 2
    gradient = sum(
        gradients[
            *(slice(2 - o, 2 - o + n) for o, n in zip(offset, inner, strict=True)), :, *offset
        ]
        for offset in np.ndindex(kernel)
    )
    hessian = np.einsum("ckdk->cd", precision.reshape(coils, -1, coils, len(precision) // coils))
    explained = np.sum(np.conj(gradient) * (gradient @ np.linalg.inv(hessian).T), axis=-1).real
    best = np.unravel_index(explained.argmax(), explained.shape)
    place = tuple(int(side.start + 2 + i) for side, i in zip(box, best, strict=True))
    is_centre = place == tuple(n // 2 for n in samples.mask.shape)
    return place if explained.max() > _EXPLAINED * departure and not is_centre else None


def _echo_centre(samples: ImageSamples, power: np.ndarray, background: np.ndarray) -> np.ndarray:
    """Where k-space peaks. A ramp in the image's phase moves that off the middle of the grid."""
    if samples.trajectory is not None:
        return np.zeros(samples.trajectory.shape[-1])
    strongest = np.argwhere(background == np.max(background, where=power > 0, initial=0))
    start = samples.positions(strongest).sum(0) / max(len(strongest), 1)
    places = _nearest(samples, start * (np.abs(start).max() > _BLOCK), 4 * _NEIGHBOURS)
    power = np.sum(np.abs(samples.values(places)) ** 2, axis=0)
    power = power.clip(max=np.sort(power)[-3:][:1])  # so that a spike cannot pull it far
    return power @ samples.positions(places) / (power.sum() or 1)


def _whitened_power(samples: ImageSamples) -> np.ndarray:
    """Power in units of the coils' covariance, in which a spike stands out from strong signal."""
    some = samples.values(samples.some(_PLACES))
    lengths = np.linalg.norm(some, axis=0)
    power = np.zeros(samples.mask.shape, np.float32)
    if not lengths.any():
        return power
    directions = some[:, lengths > 0] / lengths[lengths > 0]  # so that no spike can sway it
    spread, axes = np.linalg.eigh(directions @ directions.conj().T)
    unit = np.quantile(lengths[lengths > 0], 0.99)
    whiten = (axes / np.sqrt(spread / spread[-1] + 1e-4)).conj().T.astype(np.complex64)
    rows = max(1, _CHUNK * len(power) // power.size)
    for start in range(0, len(power), rows):
        part = slice(start, start + rows)
        sampled = samples.mask[part]
        values = (samples.kspace[:, part][:, sampled] / float(unit)).astype(np.complex64)
        lengths = np.abs(whiten @ values).clip(max=1e15)
        power[part][sampled] = np.einsum("cs,cs->s", lengths, lengths)
    power[power < _ROUNDING] = 0
    return power


def _background(power: np.ndarray) -> np.ndarray:
    """For each sample, the geometric mean of the power of the sampled ones in its block."""
    sampled = power > 0
    sums, counts = np.log(power, where=sampled, out=np.zeros_like(power)), sampled
    for axis, length in enumerate(power.shape):
        starts = np.arange(0, max(length - _BLOCK // 2, 1), _BLOCK)
        sums, counts = (np.add.reduceat(a, starts, axis, np.float32) for a in (sums, counts))
    background = np.exp(sums / np.maximum(counts, 1))
    for axis, length in enumerate(power.shape):
        background = background.take(np.arange(length) // _BLOCK, axis, mode="clip")
    return background


def _burst(
    samples: ImageSamples, power: np.ndarray, place: np.ndarray, centre: np.ndarray
) -> np.ndarray:
    """The positions of the spike or burst that holds `place`. None if its peak is the object's."""
    none, own, position = place[None][:0], power[*place], samples.positions(place)
    mirror = 2 * centre - position
    mirrored = _nearest(samples, mirror, _MIRRORED)
    is_apart = np.abs(mirrored - place).max(1, initial=0) > _LONGEST_BURST
    if own < _CLEAR * power[as_index(mirrored[is_apart])].max(initial=0):
        return none  # as most candidates are, and before the costly part
    runs = (_run(samples, power, place, axis) for axis in samples.run_axes)
    burst = max(runs, key=len)
    if len(burst) > _LONGEST_BURST:
        return none

    def others(places: np.ndarray) -> np.ndarray:
        """Their powers, in falling order."""
        in_burst = np.all((burst[0] <= places) & (places <= burst[-1]), axis=1)
        return np.append(np.sort(power[as_index(places[~in_burst])])[::-1], 0)

    around = others(_nearest(samples, position, _NEIGHBOURS + len(burst)))
    is_beyond_doubt = own > _BEYOND_DOUBT * around[len(around) // 4]
    if own < _CLEAR * around[0] and not is_beyond_doubt:
        return none
    if own < _CLEAR * others(mirrored)[0]:
        return none
    gaps = np.linalg.norm(samples.positions(mirrored) - mirror, axis=1)
    return burst if is_beyond_doubt or np.any(gaps < 0.75) else none


def _run(samples: ImageSamples, power: np.ndarray, place: np.ndarray, axis: int) -> np.ndarray:
    """The stretch along an axis that holds the strong samples near `place`."""
    steps = np.arange(-_LONGEST_BURST, _LONGEST_BURST + 1)
    line = place + np.outer(steps, np.arange(len(place)) == axis)
    line = line[samples.has(line)]
    strong = line[_CLEAR * power[as_index(line)] > power[*place]]
    # A weak sample or two may lie within a burst, since it adds to the signal with any phase.
    groups = np.cumsum(np.diff(strong[:, axis], prepend=0) > 3)
    ends = strong[groups == groups[strong[:, axis] == place[axis]], axis]
    return line[(ends[0] <= line[:, axis]) & (line[:, axis] <= ends[-1])]


def _nearest(samples: ImageSamples, position: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` sampled positions near a position, about a cycle apart or more."""
    if samples.trajectory is None:
        grid = np.array(samples.mask.shape)
        places = (np.rint(position).astype(int) + grid // 2 + _offsets(len(grid))) % grid
        return places[samples.mask[as_index(places)]][:count]
    offsets = samples.trajectory - position
    distances = np.where(samples.mask, np.einsum("...i,...i->...", offsets, offsets), np.inf)
    count = min(2 * count, distances.size - 1)  # readouts are oversampled
    flat = np.argpartition(distances, count, axis=None)[:count]
    return np.stack(np.unravel_index(flat, distances.shape), -1)


@functools.cache
def _offsets(rank: int) -> np.ndarray:
    """Steps on the grid, shortest first. One sample in 8 among them is enough neighbours."""
    reach = int((8 * _NEIGHBOURS) ** (1 / rank) / 2) + 1
    offsets = box_places((2 * reach + 1,) * rank) - reach
    return offsets[np.argsort(np.sum(offsets**2, axis=1), kind="stable")]
