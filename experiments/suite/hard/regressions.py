"""Least squares, LASSO, support vector machines, equalities and warm starts."""

import cvxpy as cp
import numpy as np
from numpy.random import Generator

import spdhg_jax as sj
from experiments.suite.hard.case import Hard, argmin, single

ROWS, COLUMNS, BLOCKS = 120, 40, 6


def design(rng: Generator, kind: str, size: float) -> np.ndarray:
    """A matrix that is difficult in this `kind` of way, by a factor of `size`."""
    matrix = rng.normal(size=(ROWS, COLUMNS))
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    rows, columns = (size ** rng.permutation(np.linspace(-0.5, 0.5, n)) for n in matrix.shape)
    is_first = np.arange(COLUMNS) == 0
    twins = matrix.copy()
    twins[:, 1:6:2] = matrix[:, 0:6:2] + 2 * matrix[:, 1:6:2] / size
    kinds = {
        "condition": left * np.geomspace(10, 10 / size, COLUMNS) @ right,
        "one faint direction": left * np.where(is_first, 10 / size, 10) @ right,
        "twin features": twins,
        "one column": matrix * np.where(is_first, size, 1),
        "columns": matrix * columns,
        "rows": matrix * rows[:, None],
        "rows and columns": matrix * rows[:, None] * columns,
        "mean": matrix + size,
        "uncentred": matrix + size * np.linspace(0, 1, COLUMNS),
        "few slow directions": left * np.where(np.arange(COLUMNS) < 3, 10 / size, 10) @ right,
    }
    return single(kinds[kind])


def responses(rng: Generator, matrix: np.ndarray, sparse: bool = False) -> np.ndarray:
    truth = rng.normal(size=COLUMNS)
    if sparse:
        truth = np.abs(truth) * (np.arange(COLUMNS) < 12)
    clean = matrix @ truth
    return single(clean + 0.01 * np.median(np.abs(clean)) * rng.normal(size=len(matrix)))


def least_squares(rng: Generator, kind: str, size: float) -> Hard:
    A = design(rng, kind, size)
    b = responses(rng, A)
    problem = sj.Problem(sj.split_rows(A, sj.SquaredError(b), BLOCKS))
    return Hard(problem, lambda: np.linalg.lstsq(A.astype(float), b.astype(float))[0])


def ridge(rng: Generator, kind: str, size: float) -> Hard:
    A = design(rng, kind, size)
    return _ridge(A, responses(rng, A), 0.01)


def _ridge(A: np.ndarray, b: np.ndarray, lam: float) -> Hard:
    wide = A.astype(float)
    problem = sj.Problem(sj.split_rows(A, sj.SquaredError(b), BLOCKS), sj.SquaredNorm(lam))
    return Hard(problem, lambda: np.linalg.solve(wide.T @ wide + lam * np.eye(COLUMNS), wide.T @ b))


def lasso(rng: Generator, kind: str, size: float, share: float) -> Hard:
    """λ is this `share` of the one that would silence a typical feature."""
    A = design(rng, kind, size)
    b = responses(rng, A, sparse=True)
    return _lasso(A, b, share * 2 * float(np.median(np.abs(A.T @ b))))


def _lasso(A: np.ndarray, b: np.ndarray, lam: float) -> Hard:
    def minimiser() -> np.ndarray:
        # On unit columns and unit data, which an interior-point solver needs as much as we do.
        units, size = np.linalg.norm(A.astype(float), axis=0), float(np.linalg.norm(b))
        u = cp.Variable(COLUMNS)
        cost = cp.sum_squares(A / units @ u - b.astype(float) / size)
        return argmin(u, cost + lam / size * cp.norm1(u / units)) * size / units

    return Hard(sj.Problem(sj.split_rows(A, sj.SquaredError(b), BLOCKS), sj.L1(lam)), minimiser)


def svm(rng: Generator, spread: float, offset: float, lam: float) -> Hard:
    """Features in units `spread` apart, `offset` deviations from 0, and one for the intercept."""
    labels = single(rng.choice([-1, 1], 200))
    standard = rng.normal(size=(200, 11)) + 0.4 * labels[:, None] * rng.normal(size=11)
    raw = (standard + offset * rng.random(11)) * spread ** rng.uniform(-0.3, 0.7, 11)
    A = single(np.column_stack([raw, np.ones(200)]))

    def minimiser() -> np.ndarray:
        x = cp.Variable(12)
        loss = cp.sum(cp.pos(1 - cp.multiply(labels, A.astype(float) @ x)))
        return argmin(x, loss + lam * cp.sum_squares(x))

    return Hard(sj.Problem(sj.split_rows(A, sj.Hinge(labels), 10), sj.SquaredNorm(lam)), minimiser)


def equalities(rng: Generator, goal: str, kind: str, size: float) -> Hard:
    """24 equations in 40 unknowns, and the `goal` that chooses among their solutions."""
    A, x = design(rng, kind, size)[:24], cp.Variable(COLUMNS)
    b = single(A @ (rng.normal(size=COLUMNS) * (rng.random(COLUMNS) < 0.2)) + A[:, 0])
    blocks = list(sj.split_rows(A, sj.Box(b, b), 4))
    unit = np.linalg.norm(A.astype(float), axis=1)
    subject_to = [A / unit[:, None] @ x == b / unit]
    if goal == "least norm":
        problem, cost = sj.Problem(blocks, sj.SquaredNorm(1.0)), cp.sum_squares(x)
    elif goal == "sparsest":
        problem, cost = sj.Problem(blocks, sj.L1(1.0)), cp.norm1(x)
    else:
        C, d = single(rng.normal(size=(60, COLUMNS))), single(rng.normal(size=60))
        problem = sj.Problem([*blocks, *sj.split_rows(C, sj.SquaredError(d), 3)])
        cost = cp.sum_squares(C.astype(float) @ x - d)
    return Hard(problem, lambda: argmin(x, cost, subject_to))


def linear_programme(rng: Generator, rows: int) -> Hard:
    """The least Σ x with x ≥ 0 and A x ≥ b."""
    A, b = single(rng.random((rows, 10)) ** 2), single(0.5 + rng.random(rows))
    x = cp.Variable(10, nonneg=True)
    problem = sj.Problem(sj.split_rows(-A, sj.HalfSpaces(-b), 6), sj.L1(1.0) + sj.Box(0.0))
    return Hard(problem, lambda: argmin(x, cp.sum(x), [A.astype(float) @ x >= b]))


def warm(rng: Generator, model: str, start: str, size: float) -> Hard:
    """From the answer for `size` times the weight ("near"), or from noise that large ("far")."""
    A = design(rng, "condition", 100)
    b = responses(rng, A, sparse=model == "lasso")

    def at(lam: float) -> Hard:
        return (_ridge if model == "ridge" else _lasso)(A, b, lam)

    x0 = at(0.03 * size).minimiser() if start == "near" else size * rng.normal(size=COLUMNS)
    return at(0.03)._replace(x0=single(x0))
