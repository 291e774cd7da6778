"""Draws a problem and its twin from a seed, and measures how far an x is from its minimisers."""

import functools
import operator
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np
import scipy.sparse as sp
from jax.typing import ArrayLike
from numpy.random import Generator

import spdhg_jax as sj
from experiments.phantoms import discs
from experiments.suite.composed.functionals import (
    CONSTRAINTS,
    DATA_TERMS,
    PENALTIES,
    Block,
    Entry,
    Image,
    parts_of,
)
from experiments.suite.composed.operators import FORWARD, Forward
from experiments.suite.hard.case import argmin

DECADES = 4
"""So many seeds in a row share their parts, and so one compilation. Each has its decade of λ."""
_LEAST_WEIGHT = 10**-3.5  # of λ, over a typical column's squared length
_NOISE = 0.05  # over a typical row's length
_SMALL, _MIDDLE, _LARGE = 12, 32, 96  # sides
_TIE = 1e-8  # an x whose objective is within this share of the minimum is a minimiser too


class Recipe(NamedTuple):
    side: int
    forward: str
    data_term: str
    penalties: Sequence[str]
    constraints: Sequence[str] = ()

    def __str__(self) -> str:
        regulariser = " + ".join([*self.penalties, *self.constraints])
        return f"{self.side}², {self.forward}, {self.data_term}, {regulariser}"


class Composed(NamedTuple):
    problem: sj.Problem
    x: cp.Variable
    """The real parts of the image, and then any imaginary ones."""
    cost: Any
    subject_to: list[Any]

    def minimiser(self) -> tuple[np.ndarray, float]:
        """One of them, and the minimum."""
        with warnings.catch_warnings(action="ignore"):  # that it is short of 13 digits
            return argmin(self.x, self.cost, self.subject_to), float(self.cost.value)

    def distance(self, image: ArrayLike, minimiser: tuple[np.ndarray, float], near: float) -> float:
        """From the set of minimisers. If the given one is within `near`, no other is sought."""
        found, (best, minimum) = np.concatenate(parts_of(np.asarray(image))), minimiser
        # An image of zeros has no relative error. The true one's pixels are about 1.
        size = max(np.linalg.norm(best), 1e-3 * best.size**0.5)
        away = np.linalg.norm(found - best)
        if away > near * size:
            weight = _TIE * max(abs(minimum), 1e-2) / away**2
            with warnings.catch_warnings(action="ignore"):
                cost = self.cost + weight * cp.sum_squares(self.x - found)
                away = min(away, np.linalg.norm(found - argmin(self.x, cost, self.subject_to)))
        return float(away / size)


def recipe(seed: int) -> Recipe:
    """One in ten is large. Half have a second penalty, and half have constraints."""
    rng = np.random.default_rng([0, seed // DECADES])
    side = _LARGE if seed // DECADES % 10 == 9 else int(rng.choice([_SMALL, _SMALL, _MIDDLE]))
    name = str(rng.choice([n for n, A in FORWARD.items() if A.is_sparse or side == _SMALL]))

    def some(table: dict[str, Entry], count: int) -> list[str]:
        fitting = [n for n, entry in table.items() if _fits(entry, FORWARD[name], side)]
        return rng.permutation(fitting)[:count].tolist()

    data_term = some(DATA_TERMS, 1)[0]
    penalties = some(PENALTIES, int(rng.integers(1, 3)))
    return Recipe(side, name, data_term, penalties, some(CONSTRAINTS, rng.choice([0, 0, 1, 2])))


def _fits(entry: Entry, forward: Forward, side: int) -> bool:
    return (
        (entry.takes_complex or not forward.is_complex)
        and (forward.is_nonnegative or not entry.needs_nonnegative)
        and (side == _SMALL or not entry.is_for_small_images)
    )


def compose(parts: Recipe, seed: int) -> Composed:
    rng, forward = np.random.default_rng([1, seed]), FORWARD[parts.forward]
    truth, pairs = _truth(rng, parts.side, forward.is_complex), forward.draw(rng, parts.side)
    x = cp.Variable(truth.size * (2 if forward.is_complex else 1))
    image = Image([x[k : k + truth.size] for k in range(0, x.size, truth.size)], truth)
    squares = abs(sp.vstack([matrix for _, matrix in pairs])).power(2)
    row = np.median(squares.sum(1)[squares.sum(1) > 0])
    column = row * squares.shape[0] / squares.shape[1]

    terms = []
    for A, matrix in pairs:
        like = jax.eval_shape(A, truth)
        clean = (matrix @ truth.ravel()).reshape(like.shape)
        block = Block(rng, _times(matrix, image.x), clean, _NOISE * float(row) ** 0.5)
        terms.append(DATA_TERMS[parts.data_term].make(block)._replace(operator=A))
    for name in parts.penalties:
        lam = column * _LEAST_WEIGHT * 10 ** (seed % DECADES + rng.random())
        terms.append(PENALTIES[name].make(image, float(lam)))
    terms += [CONSTRAINTS[name].make(image) for name in parts.constraints]

    blocks = [(term.operator, term.f) for term in terms if term.operator is not None]
    of_x = [term.f for term in terms if term.operator is None]
    problem = sj.Problem(blocks, functools.reduce(operator.add, of_x) if of_x else None)
    cost = sum(term.cost for term in terms) / float(column)
    return Composed(problem, x, cost, [rule for term in terms for rule in term.subject_to])


def _truth(rng: Generator, side: int, is_complex: bool) -> np.ndarray:
    """Discs on a ramp, strictly between 0 and 1."""
    ramp = np.linspace(0, 1, side)
    image = (0.02 + discs(side, rng) * (0.6 + 0.35 * ramp[:, None])).astype(np.float32)
    return (image * np.exp(1j * ramp)).astype(np.complex64) if is_complex else image


def _times(matrix: sp.csr_array, x: list[Any]) -> list[Any]:
    if len(x) == 1:
        return [matrix.astype(float) @ x[0]]
    real, imaginary = matrix.real, matrix.imag
    return [real @ x[0] - imaginary @ x[1], imaginary @ x[0] + real @ x[1]]
