"""The solver's progress as plain arrays, each named by its path in the pytree, as "iterate.x".

The names are stored in users' files, so a field that is renamed needs a line in `migration.py`. A
field that is added needs none: where a file lacks it, it has the value of a new run.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spdhg_jax._core.vectors import norm
from spdhg_jax.errors import InputError
from spdhg_jax.problem.problem import Problem, in_precision
from spdhg_jax.problem.walks import adjoint_of
from spdhg_jax.recon.checkpoint.migration import fallback_steps, migrated
from spdhg_jax.solvers.adaptive.progress import Progress, Solver, begin, copied, solver_of
from spdhg_jax.solvers.sampling import Sampling

# Those that mean something only together.
_ESSENTIAL = ("iterate.", "checked.", "rule.first.", "preprocessing.")
_ROUNDING = 3e-5  # of z


def as_arrays(progress: Progress) -> dict[str, Any]:
    named = jax.tree.leaves_with_path(progress)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in named}


def from_arrays(
    problem: Problem, sampling: Sampling, tol: float, arrays: Mapping[str, Any]
) -> tuple[Solver, Progress]:
    """As `begin`. Of a run whose sampling or layout differs, only x is kept."""
    _, template = jax.eval_shape(begin, problem, sampling)
    expected, is_old = as_arrays(template), "gamma" in arrays

    def fitting(arrays: Mapping[str, Any]) -> dict[str, Any]:
        layout = {name: (like.shape, like.dtype) for name, like in expected.items()}
        return {name: a for name, a in arrays.items() if (a.shape, a.dtype) == layout.get(name)}

    if "iterate.x" not in fitting(arrays):
        raise InputError(
            "the checkpoint's arrays do not fit this problem; remove it to start again"
        )
    stored = fitting(migrated(arrays, problem, expected) if is_old else arrays)
    missing = expected.keys() - stored.keys()
    # Their sum is the number of blocks that a step selects.
    selected = sampling.probabilities(jnp.ones(problem.count)).sum()
    if any(name.startswith(_ESSENTIAL) for name in missing) or not np.isclose(
        stored["rule.first.probabilities"].sum(), selected, rtol=1e-3
    ):
        return begin(problem, sampling, tol, stored["iterate.x"])
    if missing:
        stored = as_arrays(begin(problem, sampling, tol)[1]) | stored

    def progress(named: Mapping[str, Any]) -> Progress:
        return jax.tree.unflatten(jax.tree.structure(template), [named[n] for n in expected])

    solver = solver_of(problem, sampling, tol, progress(stored).preprocessing)
    if is_old and stored["fell_back"]:
        stored |= fallback_steps(solver.problem, stored)
    now = progress(stored)
    if problem.division is not None:  # each device gets its own part, and no more
        now = jax.device_put(now, jax.tree.map(lambda a: a.sharding, begin(problem, sampling)[1]))
    return solver, _with_true_z(solver.problem, copied(now))


@jax.jit(donate_argnames="now")
def _with_true_z(problem: Problem, now: Progress) -> Progress:
    """Off the grid, the transform is as accurate as `tol` needs, and that may have changed."""
    state = now.iterate
    error = adjoint_of(in_precision(problem), state.y) - state.z
    error = jnp.where(norm(error) > _ROUNDING * norm(state.z), error, 0)
    state = state.replace(z=state.z + error, z_bar=state.z_bar + error)
    return now.replace(iterate=state, checked=now.checked._replace(z=now.checked.z + error))
