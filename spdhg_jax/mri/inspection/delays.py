"""Gradient delays, which move each sample by a symmetric matrix times its step along the readout.

Near its centre, k-space is a smooth function. The delays are those that let one polynomial fit all
the spokes there. That needs no opposed spokes, and works in 2D and 3D.
"""

import itertools

import numpy as np

from spdhg_jax.mri.inspection.spokes import Spokes

_PLACES = np.linspace(-1, 1, 9)  # samples from the centre, at which the spokes are compared
_DEGREE = 6  # enough for the half turn that a phase can make over one sample
_RIDGE = 1e-12  # few spokes leave some of its terms open
_TAPS = np.arange(-16, 17)  # of the sinc interpolation; k-space has faded beyond
_LONGEST = 3  # samples
_VIRTUAL_COILS = 4  # the others add little but time
_GAUSS_NEWTON_STEPS, _NUDGE, _SETTLED = 8, 1e-3, 3e-3
_FEWEST_SPOKES = {2: 8, 3: 32}
_LEAST_DELAY = 0.05  # samples; less does not show in an image
_BETTER = 0.8  # the share of the spokes' disagreement that real delays leave at most


def delayed(points: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Where the samples `(…, sample, axis)` really lie, for delays `(axis, axis)` in samples."""
    # Backwards, so that padding at the end of a shot does not move its last sample.
    steps = np.diff(points, axis=-2)
    return points + np.concatenate([steps[..., :1, :], steps], -2) @ delays


def estimate_delays(spokes: Spokes) -> np.ndarray | None:
    """`(axis, axis)` over the spokes' axes. None if there are none, or the spokes cannot tell."""
    rank, room = len(spokes.axes), _LONGEST
    crosses = (spokes.middle >= room) & (spokes.middle <= spokes.kspace.shape[-1] - 1 - room)
    if not crosses.all() or len(crosses) < _FEWEST_SPOKES[rank]:
        return None
    units = np.zeros((rank * (rank + 1) // 2, rank, rank))
    for unit, (i, j) in zip(units, np.transpose(np.triu_indices(rank)), strict=True):
        unit[i, j] = unit[j, i] = 1

    spokes = _compressed(spokes)

    def size(delays: np.ndarray) -> float:
        return float(np.linalg.norm(_disagreement(spokes, delays)))

    alike = (delay * np.eye(rank) for delay in range(-_LONGEST, _LONGEST + 1))
    delays = min([*alike, *_from_the_peaks(spokes, units)], key=size)
    for _ in range(_GAUSS_NEWTON_STEPS):
        here = _disagreement(spokes, delays)
        slopes = [(_disagreement(spokes, delays + _NUDGE * unit) - here) / _NUDGE for unit in units]
        move = np.linalg.lstsq(np.transpose(slopes), -here)[0].clip(-0.5, 0.5)
        delays = delays + np.tensordot(move, units, 1)
        if np.abs(move).max() < _SETTLED:
            break
    is_real = np.abs(delays).max() >= _LEAST_DELAY and size(delays) < _BETTER * size(0 * delays)
    return delays if is_real else None


def _compressed(spokes: Spokes) -> Spokes:
    flat = spokes.kspace.reshape(len(spokes.kspace), -1)
    mixtures = np.linalg.eigh(flat @ flat.conj().T)[1][:, -_VIRTUAL_COILS:]
    return spokes._replace(kspace=np.tensordot(mixtures.conj().T, spokes.kspace, 1))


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
