"""The strong convexity that the faster rules need. Without it they are refused.

Under `jit` a value may be unknown until the run. It is then NaN in place of 0, and so is x.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from spdhg_jax._core import checks
from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import largest
from spdhg_jax.errors import InputError
from spdhg_jax.functionals import Functional
from spdhg_jax.functionals.base import least_convexity
from spdhg_jax.problem.problem import Problem, in_precision
from spdhg_jax.problem.walks import map_blocks
from spdhg_jax.solvers.step_sizes import nonzero


def convexity_of_g(problem: Problem, rule: str) -> Array:
    """μ_g: g − μ_g ‖x‖² / 2 is convex."""
    mu = least_convexity(problem.g)
    if checks.is_concrete(mu) and not float(mu) > 0:
        raise InputError(
            f"{rule} needs a strongly convex g, and this {type(problem.g).__name__} is not known "
            "to be; add a SquaredNorm to it, give your own functional a convexity method, or use "
            "a rule that needs none, such as Adaptive"
        )
    return jnp.where(mu > 0, mu, jnp.nan).astype(jnp.finfo(problem.dtype).dtype)


def convexity_of_conjugates(problem: Problem, rule: str) -> Array:
    """Each μ_i: f_i* is μ_i-strongly convex when the gradient of f_i is 1 / μ_i-Lipschitz."""
    first = 0
    lipschitz = _lipschitz(problem)
    for stack in problem.blocks:
        own, first = lipschitz[first : first + stack.count], first + stack.count
        stated = stack[0][1].smoothness()
        is_rough = isinstance(stated, float) and math.isinf(stated)
        if is_rough or (checks.is_concrete(own) and not np.isfinite(own).all()):
            raise InputError(
                f"{rule} needs smooth f_i, whose conjugates are strongly convex, and "
                f"{type(stack.f).__name__} is not known to be smooth; give your own functional a "
                "smoothness method, or use a rule that needs none, such as Adaptive"
            )
    return jnp.where(jnp.isfinite(lipschitz), 1 / nonzero(lipschitz), jnp.nan)


@program
def _lipschitz(problem: Problem) -> Array:
    def of_block(_: object, f: Functional) -> Array:
        return largest(f.smoothness()).astype(jnp.finfo(problem.dtype).dtype)

    return map_blocks(in_precision(problem), of_block)
