"""Each functional of the generated problems, beside its definition in CVXPY.

A new one needs one entry in `DATA_TERMS`, `PENALTIES` or `CONSTRAINTS`. In CVXPY a vector is a
list of its real part and, if it is complex, its imaginary part.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.random import Generator

import spdhg_jax as sj
from experiments.suite.composed.operators import differences, wavelet_matrix
from experiments.suite.hard.case import single

Parts = list[Any]


class Term(NamedTuple):
    f: sj.Functional
    cost: Any = 0.0
    subject_to: Sequence[Any] = ()
    operator: sj.Operator | None = None
    """With one, a penalty is a block and not a part of g."""


class Block(NamedTuple):
    """What a data term is made from."""

    rng: Generator
    Ax: Parts
    clean: np.ndarray
    """A x for the true image, in the shape of the operator's result."""
    noise: float

    def measured(self) -> tuple[np.ndarray, Parts]:
        """Noisy data, and A x less them."""
        real, imaginary = self.noise * self.rng.normal(size=(2, *self.clean.shape))
        if np.iscomplexobj(self.clean):
            data = (self.clean + real + 1j * imaginary).astype(np.complex64)
        else:
            data = single(self.clean + real)
        return data, [part - b for part, b in zip(self.Ax, parts_of(data), strict=True)]

    def labels(self) -> np.ndarray:
        data = self.measured()[0]
        return single(np.where(data > np.median(data), 1, -1))


class Image(NamedTuple):
    """What a penalty or a constraint is made from."""

    x: Parts
    truth: np.ndarray

    @property
    def side(self) -> int:
        return len(self.truth)

    def through(self, *matrices: Any) -> Parts:
        return [matrix @ part for matrix in matrices for part in self.x]

    def as_matrix(self) -> Any:
        return cp.reshape(self.x[0], self.truth.shape, "C")


class Entry(NamedTuple):
    make: Callable[..., Term]
    takes_complex: bool = False
    is_for_small_images: bool = False
    needs_nonnegative: bool = False


def parts_of(array: np.ndarray) -> list[np.ndarray]:
    parts = [array.real, array.imag] if np.iscomplexobj(array) else [array]
    return [np.asarray(part, float).ravel() for part in parts]


def _lengths(parts: Parts) -> Any:
    return cp.abs(parts[0]) if len(parts) == 1 else cp.norm(cp.vstack(parts), axis=0)


def _squares(parts: Parts) -> Any:
    return cp.sum_squares(cp.hstack(parts))


def _squared_error(block: Block) -> Term:
    data, misfit = block.measured()
    return Term(sj.SquaredError(data), _squares(misfit))


def _weighted_error(block: Block) -> Term:
    data, misfit = block.measured()
    weight = block.rng.integers(0, 5, data.shape)
    roots = np.sqrt(weight).ravel()
    return Term(sj.SquaredError(data, weight), _squares([cp.multiply(roots, r) for r in misfit]))


def _huber(block: Block) -> Term:
    data, misfit = block.measured()
    return Term(sj.Huber(data, block.noise), cp.sum(cp.huber(misfit[0], block.noise)) / 2)


def _absolute_error(block: Block) -> Term:
    data, misfit = block.measured()
    return Term(sj.Shifted(sj.L1(block.noise), data), block.noise * cp.sum(_lengths(misfit)))


def _both_errors(block: Block) -> Term:
    data, misfit = block.measured()
    f = sj.SquaredError(data) + sj.Shifted(sj.L1(block.noise), data)
    return Term(f, _squares(misfit) + block.noise * cp.sum(_lengths(misfit)))


def _poisson(block: Block) -> Term:
    counts = single(block.rng.poisson(50 * (block.clean + block.noise)) / 50)
    cost = cp.sum(cp.kl_div(parts_of(counts)[0], block.Ax[0] + block.noise))
    return Term(sj.KullbackLeibler(counts, background=block.noise), cost)


def _hinge(block: Block) -> Term:
    labels = block.labels()
    return Term(sj.Hinge(labels), cp.sum(cp.pos(1 - cp.multiply(labels.ravel(), block.Ax[0]))))


def _logistic(block: Block) -> Term:
    labels = block.labels()
    return Term(sj.Logistic(labels), cp.sum(cp.logistic(-cp.multiply(labels.ravel(), block.Ax[0]))))


def _tube(block: Block) -> Term:
    centre = block.clean + block.noise * block.rng.uniform(-1, 1, block.clean.shape)
    lower, upper = single(centre - 2 * block.noise), single(centre + 2 * block.noise)
    between = [block.Ax[0] >= parts_of(lower)[0], block.Ax[0] <= parts_of(upper)[0]]
    return Term(sj.Box(lower, upper), subject_to=between)


def _discrepancy(block: Block) -> Term:
    data, misfit = block.measured()
    radius = 1.1 * float(np.linalg.norm(data - block.clean))
    return Term(sj.Ball(radius, data), subject_to=[cp.norm(cp.hstack(misfit)) <= radius])


DATA_TERMS = {
    "squared error": Entry(_squared_error, takes_complex=True),
    "weighted error": Entry(_weighted_error, takes_complex=True),
    "Huber": Entry(_huber),
    "absolute error": Entry(_absolute_error, takes_complex=True),
    "both errors": Entry(_both_errors, takes_complex=True),
    "Poisson": Entry(_poisson, needs_nonnegative=True),
    "hinge": Entry(_hinge),
    "logistic": Entry(_logistic, is_for_small_images=True),
    "tube": Entry(_tube),
    "discrepancy": Entry(_discrepancy, takes_complex=True, is_for_small_images=True),
}


def _ridge(image: Image, lam: float) -> Term:
    return Term(sj.SquaredNorm(lam), lam * _squares(image.x))


def _l1(image: Image, lam: float) -> Term:
    return Term(sj.L1(lam), lam * cp.sum(_lengths(image.x)))


def _rows_as_groups(image: Image, lam: float) -> Term:
    weight = single(lam * np.linspace(1, 3, image.side))
    return Term(sj.GroupL1(weight, axis=1), weight @ cp.norm(image.as_matrix(), axis=1))


def _variation(image: Image, lam: float) -> Term:
    slopes = image.through(*differences(image.side))
    return Term(sj.TotalVariation(lam), lam * cp.sum(_lengths(slopes)))


def _anisotropic_variation(image: Image, lam: float) -> Term:
    along = [_lengths(image.through(D)) for D in differences(image.side, "neumann")]
    f = sj.TotalVariation(lam, isotropic=False, boundary="neumann")
    return Term(f, lam * cp.sum(cp.hstack(along)))


def _generalised_variation(image: Image, lam: float) -> Term:
    (down, across), first, second = differences(image.side), [], []
    for part in image.x:
        u, v = cp.Variable(part.size), cp.Variable(part.size)
        first += [down @ part - u, across @ part - v]
        second += [down @ u, across @ v, (across @ u + down @ v) / 2**0.5]
    cost = cp.sum(_lengths(first)) + 2 * cp.sum(_lengths(second))
    return Term(sj.TotalGeneralizedVariation(lam), lam * cost)


def _wavelets(image: Image, lam: float) -> Term:
    coefficients = image.through(wavelet_matrix(image.side, 2))
    return Term(sj.WaveletL1(lam, levels=2), lam * cp.sum(_lengths(coefficients)))


def _invariant_wavelets(image: Image, lam: float) -> Term:
    W, pixels = wavelet_matrix(image.side, 1), np.arange(image.side**2).reshape(image.side, -1)
    shifted = (W[:, np.roll(pixels, shift, (0, 1)).ravel()] for shift in np.ndindex(2, 2))
    cost = sum(cp.sum(_lengths(image.through(each))) for each in shifted) / 4
    return Term(sj.WaveletL1(lam, levels=1, shift_invariant=True), lam * cost)


def _huber_variation(image: Image, lam: float) -> Term:
    lengths = _lengths(image.through(*differences(image.side)))
    return Term(sj.HuberTotalVariation(lam, 0.05), lam * cp.sum(cp.huber(lengths, 0.05)) / 0.1)


def _wavelet_block(image: Image, lam: float) -> Term:
    W = sj.Wavelet(image.truth.shape, levels=2)
    return Term(sj.L1(lam), _wavelets(image, lam).cost, operator=W)


def _variation_block(image: Image, lam: float) -> Term:
    D = sj.Gradient(image.truth.shape)
    return Term(sj.GroupL1(lam), _variation(image, lam).cost, operator=D)


def _huber_block(image: Image, lam: float) -> Term:
    slopes = cp.hstack(image.through(*differences(image.side)))
    cost = 10 * lam * cp.sum(cp.huber(slopes, 0.1)) / 2
    return Term(10 * lam * sj.Huber(single(0), 0.1), cost, operator=sj.Gradient(image.truth.shape))


def _low_rank(image: Image, lam: float) -> Term:
    return Term(sj.NuclearNorm(3 * lam), 3 * lam * cp.normNuc(image.as_matrix()))


def _locally_low_rank(image: Image, lam: float) -> Term:
    tiles = [image.as_matrix()[:, first : first + 4] for first in range(0, image.side, 4)]
    return Term(sj.LocallyLowRank(2 * lam, tile=4), 2 * lam * sum(map(cp.normNuc, tiles)))


def _prices(image: Image, lam: float) -> Term:
    cost = single(lam * np.cos(np.arange(image.truth.size)).reshape(image.truth.shape))
    between = [image.x[0] >= 0, image.x[0] <= 1]
    return Term(sj.Linear(cost) + sj.Box(0.0, 1.0), parts_of(cost)[0] @ image.x[0], between)


PENALTIES = {
    "ridge": Entry(_ridge, takes_complex=True),
    "L1": Entry(_l1, takes_complex=True),
    "groups": Entry(_rows_as_groups, is_for_small_images=True),
    "TV": Entry(_variation, takes_complex=True),
    "anisotropic TV": Entry(_anisotropic_variation, takes_complex=True),
    "TGV": Entry(_generalised_variation, takes_complex=True),
    "wavelets": Entry(_wavelets, takes_complex=True),
    "shift-invariant wavelets": Entry(
        _invariant_wavelets, takes_complex=True, is_for_small_images=True
    ),
    "Huber-TV": Entry(_huber_variation, takes_complex=True),
    "wavelet block": Entry(_wavelet_block, takes_complex=True),
    "TV block": Entry(_variation_block, takes_complex=True),
    "Huber-TV block": Entry(_huber_block),
    "low rank": Entry(_low_rank, is_for_small_images=True),
    "locally low rank": Entry(_locally_low_rank, is_for_small_images=True),
    "prices": Entry(_prices),
}


def _nonnegative(image: Image) -> Term:
    return Term(sj.Box(0.0), subject_to=[image.x[0] >= 0])


def _at_most_one(image: Image) -> Term:
    return Term(sj.HalfSpaces(np.ones(image.truth.shape, np.float32)), subject_to=[image.x[0] <= 1])


def _ball(image: Image) -> Term:
    radius = float(np.linalg.norm(image.truth))
    return Term(sj.Ball(radius), subject_to=[cp.norm(cp.hstack(image.x)) <= radius])


def _simplex(image: Image) -> Term:
    total = float(image.truth.sum())
    return Term(sj.Simplex(total), subject_to=[image.x[0] >= 0, cp.sum(image.x[0]) == total])


CONSTRAINTS = {
    "x ≥ 0": Entry(_nonnegative),
    "x ≤ 1": Entry(_at_most_one),
    "ball": Entry(_ball, takes_complex=True, is_for_small_images=True),
    "simplex": Entry(_simplex, is_for_small_images=True),
}
"""The true image meets them all."""
