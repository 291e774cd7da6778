"""Sample paths of SPDHG on two small problems in which nothing is strongly convex."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.optimize import linprog

import spdhg_jax as sj
from experiments.figures.cache import Arrays


def sparse_svm(paths: int, epochs: int, shape: tuple[int, int], blocks: int, seed: int) -> Arrays:
    """‖wᵏ − ŵ‖ / ‖ŵ‖ `(path, epoch)` for min Σ max(0, 1 − label · ⟨sample, x⟩) + ‖x‖₁."""
    rng = np.random.default_rng(seed)
    labels = rng.choice([-1.0, 1.0], shape[0])
    samples = rng.normal(size=shape) + 0.3 * labels[:, None]
    losses = sj.split_rows(jnp.asarray(samples), sj.Hinge(jnp.asarray(labels)), blocks)
    problem = sj.Problem(losses, sj.L1(1.0))
    saddle = _svm_saddle_point(samples, labels)

    def distance(_: sj.Problem, state: sj.State) -> Array:
        w = jnp.concatenate([state.x, *map(jnp.ravel, state.y)])
        return jnp.linalg.norm(w - saddle) / np.linalg.norm(saddle)

    return {"distances": _paths(problem, None, distance, paths, epochs)}


def polygon(paths: int, epochs: int, sides: int, start: tuple[float, float]) -> Arrays:
    """x `(path, epoch, 2)` in the search for any point of a regular polygon, one block a side."""
    angles = 2 * np.pi * np.arange(sides) / sides
    normals = jnp.stack([np.cos(angles), np.sin(angles)], axis=1)
    problem = sj.Problem(sj.split_rows(normals, sj.HalfSpaces(jnp.ones(sides)), sides))
    x = _paths(problem, jnp.array(start), lambda _, state: state.x, paths, epochs)
    corner_angles = angles + np.pi / sides
    corners = np.stack([np.cos(corner_angles), np.sin(corner_angles)], 1) / np.cos(np.pi / sides)
    return {"x": x, "corners": corners, "largest_excess": np.max(x[:, -1] @ normals.T - 1)}


def _paths(
    problem: sj.Problem, x0: Array | None, record: Callable, paths: int, epochs: int
) -> Array:
    """What `record` gives at the start and after each epoch, for each of the seeds 0, 1, …"""

    def path(seed: Array) -> Array:
        history = sj.spdhg(problem, jax.random.key(seed), epochs, x0=x0, history=record).history
        return jnp.concatenate([record(problem, sj.init(problem, x0))[None], history])

    return lax.map(path, jnp.arange(paths))


def _svm_saddle_point(samples: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(x̂, ŷ) from the linear program in x's positive part, its negative part and the losses."""
    rows, columns = samples.shape
    margins = labels[:, None] * samples
    constraints = np.hstack([-margins, margins, -np.eye(rows)])
    solution = linprog(np.ones(2 * columns + rows), constraints, -np.ones(rows))
    x = solution.x[:columns] - solution.x[columns : 2 * columns]
    return np.concatenate([x, labels * solution.ineqlin.marginals])
