"""What the readouts of a trajectory show: gradient delays, and the object's width."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np

# The straight readouts of a trajectory, on which gradient delays and the object's width show.


_MOST = 96  # spokes; more tell little more
_FEWEST_SAMPLES = 8
_STRAIGHT = 0.1  # samples; the most by which a spoke's points may leave an even row
_ON_ONE_PLANE = 0.1  # cycles
_FACTORS = (1.0, 1.25, 1.5, 2.0)
_REACH = 24  # cycles; further out there is little but noise
_FAINT = 1e-3  # of a projection's energy; less leaves no streak that shows
_WIDEST = 0.9  # the quantile of the spokes that must show an arm, so that a faulty one does not


class Spokes(NamedTuple):
    """Sample i of a spoke lies at `start + i · step`, in cycles per field of view."""

    kspace: np.ndarray
    """`(coil, spoke, sample)`."""
    start: np.ndarray
    step: np.ndarray
    axes: np.ndarray
    """Those of the image that the coordinates stand for: two, in a stack of stars."""

    @classmethod
    def of(cls, kspace: np.ndarray, points: np.ndarray) -> Self | None:
        """Some of `(coil, shot, sample)`, and of a stack only its middle plane. None if curved."""
        if points.shape[1] < _FEWEST_SAMPLES:
            return None
        start, step = points[:, 0], (points[:, -1] - points[:, 0]) / (points.shape[1] - 1)
        lengths, is_moving = np.linalg.norm(step, axis=1), readout_axes(points)
        height = np.abs(start[:, ~is_moving]).sum(1) + np.where(lengths > 0, 0, np.inf)
        shots = np.flatnonzero(np.isfinite(height) & (height <= height.min() + _ON_ONE_PLANE))
        # At random, since every so-manieth spoke of a regular order may lie in one plane.
        shots = np.sort(np.random.default_rng(0).permutation(shots)[:_MOST])
        rows = start[shots, None] + np.arange(points.shape[1])[:, None] * step[shots, None]
        is_straight = np.abs(points[shots] - rows).max((1, 2)) <= _STRAIGHT * lengths[shots]
        shots = shots[is_straight & kspace[:, shots].any((0, 2))]
        if not len(shots) or is_moving.sum() < 2:
            return None
        values, axes = kspace[:, shots].astype(complex), np.flatnonzero(is_moving)
        return cls(values, start[shots][:, axes], step[shots][:, axes], axes)

    @property
    def middle(self) -> np.ndarray:
        """The index, with its fraction, at which each is nearest to the centre of k-space."""
        return -np.sum(self.start * self.step, 1) / np.sum(self.step**2, 1)


def readout_axes(points: np.ndarray) -> np.ndarray:
    """For each axis, whether the shots `(…, sample, axis)` move along it."""
    travel = np.ptp(points, axis=-2).reshape(-1, points.shape[-1]).max(0)
    return travel > _ON_ONE_PLANE


def needed_factor(spokes: Spokes, noise: float) -> float:
    """The least of `_FACTORS` on the field of view that holds the object, or all that is seen.

    The Fourier transform of a spoke is the object's projection onto it, which must stay within the
    shadow of the field of view.
    """
    length, shadow = spokes.kspace.shape[-1], np.abs(spokes.step).sum(1, keepdims=True) / 2
    spacing = np.linalg.norm(spokes.step, axis=1, keepdims=True)
    first, last = (
        (spokes.middle[:, None] + side * _REACH / spacing).clip(-1, length) for side in (-1, 1)
    )
    span = np.maximum(last - first, 1)
    window = np.sin(np.pi * ((np.arange(length) - first) / span).clip(0, 1)) ** 2
    power = np.sum(np.abs(np.fft.fft(spokes.kspace * window)) ** 2, 0)
    total = np.maximum(power.sum(1), np.finfo(float).tiny)
    power -= len(spokes.kspace) * noise**2 * np.sum(window**2, 1, keepdims=True)
    positions = np.abs(np.fft.fftfreq(length)) - 1 / span  # less the window's blur

    def holds(factor: float) -> bool:
        outside = np.sum(power * (positions > factor * shadow), 1) / total
        return bool(np.quantile(outside, _WIDEST if factor == 1 else 1) < _FAINT)

    return next(filter(holds, _FACTORS), _FACTORS[-1])


# Gradient delays: a symmetric matrix, which shifts the trajectory in time along its eigenvectors.
#
# Near its centre, k-space is a smooth function. The delays are those that let one polynomial fit
# all the spokes there. That needs no opposed spokes, and works in 2D and 3D.


_PLACES = np.linspace(-1, 1, 9)  # samples from the centre, at which the spokes are compared
_DEGREE = 6  # enough for the half turn that a phase can make over one sample
_RIDGE = 1e-12  # few spokes leave some of its terms open
_TAPS = np.arange(-16, 17)  # of the sinc interpolation; k-space has faded beyond
_LONGEST = 3  # samples
_VIRTUAL_COILS = 4  # the others add little but time
_GAUSS_NEWTON_STEPS, _NUDGE, _SETTLED = 8, 1e-3, 3e-3
_FEWEST_SPOKES = {2: 8, 3: 32}
_LEAST_DELAY = 0.05  # samples; less does not show in an image
_DENSE_CENTRE, _COARSE_SIDE = 4.0, 13  # cycles of a spiral, and the pixels that they resolve
_FEWEST_NEAR_THE_CENTRE, _MOST_SAMPLES, _IMAGE_RIDGE = 64, 600, 1e-5
_UNSURE = 2  # a shot's first samples, which a delay may move to before the trajectory begins
_JUMP = 4  # times the step before it; a gradient's ramp gives at most 3
_BETTER, _BETTER_FOR_A_SPIRAL = 0.8, 0.6  # the most of the disagreement that real delays leave


def delayed(points: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Where the samples `(…, sample, axis)` really lie, for delays `(axis, axis)` in samples."""
    steps = np.diff(points, axis=-2)
    if steps.shape[-2] < 2:
        return points + steps.sum(-2, keepdims=True) @ delays
    lengths = np.linalg.norm(steps, axis=-1, keepdims=True)
    # The jump to the padding at the end of a shot must not move its last samples.
    is_jump = lengths[..., 1:, :] > np.maximum(_JUMP * lengths[..., :-1, :], 1)
    steps[..., 1:, :] = np.where(is_jump, steps[..., :-1, :], steps[..., 1:, :])
    # Before its first sample a shot has the speed that it starts with: none, if it ramps up.
    growth = lengths[..., 1:2, :] / np.maximum(lengths[..., :1, :], np.finfo(np.float32).tiny)
    earlier = steps[..., :1, :] * np.clip((3 - growth) / 2, 0, 1)
    steps = np.concatenate([earlier, steps], -2)
    times, axes = np.linalg.eigh(delays)
    moves = [_travelled(steps @ axis, time) for time, axis in zip(times, axes.T, strict=True)]
    return points + np.stack(moves, -1) @ axes.T


def _travelled(steps: np.ndarray, time: float) -> np.ndarray:
    """How far each sample moves in a `time` of dwell times, given the step that led to it."""

    def step(ahead: int) -> np.ndarray:
        return steps.take(np.arange(steps.shape[-1]) + ahead, -1, mode="clip")

    whole = math.floor(time)
    part = time - whole
    passed = sum(map(step, range(1, whole + 1))) - sum(map(step, range(whole + 1, 1)))
    bend = (step(whole + 2) - step(whole)) / 2
    return passed + part * step(whole + 1) + part * (part - 1) / 2 * bend


def estimate_delays(spokes: Spokes) -> np.ndarray | None:
    """`(axis, axis)` over the spokes' axes. None if there are none, or the spokes cannot tell."""
    rank, room = len(spokes.axes), _LONGEST
    crosses = (spokes.middle >= room) & (spokes.middle <= spokes.kspace.shape[-1] - 1 - room)
    if not crosses.all() or len(crosses) < _FEWEST_SPOKES[rank]:
        return None
    spokes = spokes._replace(kspace=_compressed(spokes.kspace))
    guesses = [*_alike(rank, 1), *_from_the_peaks(spokes, _units(rank))]
    return _fitted(partial(_disagreement, spokes), guesses, _BETTER)


def estimate_spiral_delays(kspace: np.ndarray, points: np.ndarray) -> np.ndarray | None:
    """As `estimate_delays`, for curved shots `(coil, shot, sample)` in a plane or a stack of them.

    Near the centre the shots lie so densely that one coarse image must explain them all.
    """
    is_moving = readout_axes(points)
    if is_moving.sum() != 2 or points.shape[1] < _FEWEST_SAMPLES:
        return None
    height = np.abs(points[:, 0, ~is_moving]).sum(1)
    shots = height <= height.min() + _ON_ONE_PLANE
    kspace, points = kspace[:, shots], points[shots][..., is_moving]
    is_near = (np.linalg.norm(points, axis=-1) < _DENSE_CENTRE) & kspace.any(0)
    is_near[:, :_UNSURE] = False
    if np.count_nonzero(is_near) < _FEWEST_NEAR_THE_CENTRE:
        return None
    end = np.flatnonzero(is_near.any(0))[-1] + 2 * _LONGEST
    kspace, points, is_near = kspace[..., :end], points[:, :end], is_near[:, :end]
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(is_near))[:_MOST_SAMPLES]
    values = _compressed(kspace.reshape(len(kspace), -1)[:, chosen].astype(complex)).T
    pixels = (np.arange(_COARSE_SIDE) + 0.5) / _COARSE_SIDE - 0.5

    def disagreement(delays: np.ndarray) -> np.ndarray:
        moved = delayed(points, delays).reshape(-1, 2)[chosen]
        rows, columns = np.exp(-2j * np.pi * moved.T[..., None] * pixels)
        model = (rows[:, :, None] * columns[:, None]).reshape(len(chosen), -1)
        gram = model.conj().T @ model + _IMAGE_RIDGE * len(chosen) * np.eye(_COARSE_SIDE**2)
        left = values - model @ np.linalg.solve(gram, model.conj().T @ values)
        return left.ravel().view(float) / np.linalg.norm(values)

    # The minimum is narrow, and a long delay that spreads the samples apart gives a false one.
    delays = _fitted(disagreement, _alike(2, 0.25), _BETTER_FOR_A_SPIRAL)
    return None if delays is None or np.abs(delays).max() > _LONGEST else delays


def _alike(rank: int, spacing: float) -> list[np.ndarray]:
    """Delays that are the same along every axis."""
    return [delay * np.eye(rank) for delay in np.arange(-_LONGEST, _LONGEST + spacing, spacing)]


def _units(rank: int) -> np.ndarray:
    """A basis of the symmetric matrices."""
    units = np.zeros((rank * (rank + 1) // 2, rank, rank))
    for unit, (i, j) in zip(units, np.transpose(np.triu_indices(rank)), strict=True):
        unit[i, j] = unit[j, i] = 1
    return units


def _fitted(
    disagreement: Callable[[np.ndarray], np.ndarray], guesses: list[np.ndarray], better: float
) -> np.ndarray | None:
    """The delays that leave the least disagreement, if that is clearly less than none leave."""

    def size(delays: np.ndarray) -> float:
        return float(np.linalg.norm(disagreement(delays)))

    delays = min(guesses, key=size)
    units = _units(len(delays))
    for _ in range(_GAUSS_NEWTON_STEPS):
        here = disagreement(delays)
        slopes = [(disagreement(delays + _NUDGE * unit) - here) / _NUDGE for unit in units]
        move = np.linalg.lstsq(np.transpose(slopes), -here)[0].clip(-0.5, 0.5)
        delays = delays + np.tensordot(move, units, 1)
        if np.abs(move).max() < _SETTLED:
            break
    is_real = np.abs(delays).max() >= _LEAST_DELAY and size(delays) < better * size(0 * delays)
    return delays if is_real else None


def _compressed(kspace: np.ndarray) -> np.ndarray:
    flat = kspace.reshape(len(kspace), -1)
    mixtures = np.linalg.eigh(flat @ flat.conj().T)[1][:, -_VIRTUAL_COILS:]
    return np.tensordot(mixtures.conj().T, kspace, 1)


def _from_the_peaks(spokes: Spokes, units: np.ndarray) -> list[np.ndarray]:
    """Rough delays, if the signal peaks at the centre of k-space, or at one point near it."""
    offsets = np.arange(spokes.kspace.shape[-1]) - spokes.middle[:, None]
    weights = np.sum(np.abs(spokes.kspace) ** 2, 0) * (np.abs(offsets) <= 2 * _LONGEST)
    weights = (weights / (weights.max() or 1)) ** 2
    peaks = np.sum(weights * offsets, 1) / np.maximum(weights.sum(1), np.finfo(float).tiny)
    ways = spokes.step / np.linalg.norm(spokes.step, axis=1, keepdims=True)
    shifts = -np.einsum("si,uij,sj->su", ways, units, ways)
    fits = (np.linalg.lstsq(model, peaks)[0] for model in (shifts, np.hstack([shifts, ways])))
    return [np.tensordot(fit[: len(units)].clip(-_LONGEST, _LONGEST), units, 1) for fit in fits]


def _disagreement(spokes: Spokes, delays: np.ndarray) -> np.ndarray:
    """What the best polynomial leaves of the samples near the centre, over their norm."""
    moved = spokes._replace(start=spokes.start + spokes.step @ delays)
    indices = moved.middle[:, None] + _PLACES
    taps = np.rint(moved.middle).astype(int)[:, None] + _TAPS
    within = taps.clip(0, spokes.kspace.shape[-1] - 1)
    kernels = np.sinc(indices[..., None] - taps[:, None]) * (taps == within)[:, None]
    near = np.take_along_axis(spokes.kspace.transpose(1, 2, 0), within[..., None], 1)
    values = (kernels @ near.view(float)).reshape(indices.size, -1)

    points = moved.start[:, None] + indices[..., None] * moved.step[:, None]
    points = points.reshape(indices.size, -1) / np.linalg.norm(moved.step, axis=1).max()
    powers = points.T[:, None] ** np.arange(_DEGREE + 1)[:, None]
    every = itertools.product(range(_DEGREE + 1), repeat=len(powers))
    orders = np.array([order for order in every if sum(order) <= _DEGREE])
    terms = powers[np.arange(len(powers)), orders].prod(1)
    gram = terms @ terms.T
    fit = np.linalg.solve(gram + _RIDGE * gram.max() * np.eye(len(gram)), terms @ values)
    return (values - terms.T @ fit).ravel() / (np.linalg.norm(values) or 1)
