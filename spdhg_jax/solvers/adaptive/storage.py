"""The progress of `solve` as plain arrays by name, for a checkpoint."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spdhg_jax.errors import InputError
from spdhg_jax.problem.problem import Problem
from spdhg_jax.solvers.adaptive.rounds import Progress, begin, resume
from spdhg_jax.solvers.sampling import Sampling


def as_arrays(progress: Progress) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(progress)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def from_arrays(
    problem: Problem, sampling: Sampling, arrays: Mapping[str, Any]
) -> tuple[Problem, Progress]:
    """As `resume`. Of a run on another kind of device, whose sampling differs, only x is kept."""

    def layout(named: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
        return {name: (a.shape, a.dtype) for name, a in named.items() if name.startswith(prefix)}

    _, template = jax.eval_shape(begin, problem, sampling)
    expected = as_arrays(template)
    if layout(arrays, "iterate.x") != layout(expected, "iterate.x"):
        raise InputError(
            "the checkpoint's arrays do not fit this problem; remove it to start again"
        )
    probabilities = sampling.probabilities(jnp.ones(problem.count))
    if layout(arrays) != layout(expected) or not np.allclose(
        arrays["steps.probabilities"], probabilities
    ):
        return begin(problem, sampling, arrays["iterate.x"])
    leaves = [arrays[name] for name in expected]
    return resume(problem, jax.tree.unflatten(jax.tree.structure(template), leaves))
