"""What a hard problem is, and the CVXPY that the families share."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import spdhg_jax as sj


class Hard(NamedTuple):
    problem: sj.Problem
    minimiser: Callable[[], np.ndarray]
    """By CVXPY or dense algebra, in double precision, for the same single-precision numbers."""
    x0: np.ndarray | None = None


def single(array: Any) -> np.ndarray:
    return np.asarray(array, np.float32)


def argmin(x: cp.Variable, cost: Any, subject_to: Sequence[Any] = ()) -> np.ndarray:
    problem = cp.Problem(cp.Minimize(cost), list(subject_to))
    try:
        problem.solve(
            cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-12, max_iter=400
        )
    except cp.SolverError:  # as with exponential and semidefinite cones together
        problem.solve(cp.SCS, eps=1e-10)
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise RuntimeError(f"CVXPY ended with {problem.status}")
    return np.asarray(x.value)


def variation(x: cp.Variable) -> Any:
    """Isotropic, periodic total variation in 1D or 2D."""
    if x.ndim == 1:
        return cp.norm1(x - x[np.arange(x.size) - 1])
    rows, columns = (np.arange(n) - 1 for n in x.shape)
    steps = [cp.vec(x - x[rows, :], "C"), cp.vec(x - x[:, columns], "C")]
    return cp.sum(cp.norm(cp.vstack(steps), 2, axis=0))
