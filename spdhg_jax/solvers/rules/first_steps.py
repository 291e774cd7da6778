"""The first steps of `solve`: as long as the bound allows, and in the problem's own units."""

import functools

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core.batching import max_over
from spdhg_jax._core.shapes import size_of
from spdhg_jax._core.vectors import ratio
from spdhg_jax.functionals.base import typical_curvature
from spdhg_jax.problem.blocks import Blocks
from spdhg_jax.problem.norms import has_gram_bounds
from spdhg_jax.problem.preprocessing.equilibration import with_columns
from spdhg_jax.problem.problem import Problem
from spdhg_jax.problem.walks import map_blocks
from spdhg_jax.solvers.sampling import Sampling, Spaced, draws_of
from spdhg_jax.solvers.step import Steps
from spdhg_jax.solvers.step_sizes import MARGIN, nonzero

# σ_i over the curvature of f_i. One visit takes y_i two fifths of the way to the gradient of f_i.
_FIRST_DUAL_STEP = 0.65
# Longer steps than this, where the operators see little, gain nothing and slow an inner solver.
_WIDEST_TAU_RANGE = 3.0
_OTHER_UNITS = 1e-2  # an entry with less of the largest load than this is not merely in the shade
_STRONG_BLOCKS, _FAINT = 4, 0.1  # a faint block has this share of the norm that so many reach


def first_steps(
    problem: Problem, sampling: Sampling, columns: Array | None, dual_step: float = _FIRST_DUAL_STEP
) -> Steps:
    """Steps that put every block, and where possible every entry of x, at the step bound."""
    problem = problem if columns is None else with_columns(problem, columns)
    norms = sampling.norms(problem)
    p = sampling.probabilities(norms)
    # A block too faint for its σ to be held in a float gets a smaller one, which is safe.
    norms = jnp.maximum(nonzero(norms), 1e-8 * norms.max())
    sigma_times_tau = p / norms**2
    tau = _natural_tau(problem, sigma_times_tau, p, dual_step)
    stretch = 1 / _load(problem, sampling, norms) if columns is None else columns
    # A faint block's change, times the many steps since its last turn, would throw x off course.
    theta = p / p.max() if isinstance(sampling, Spaced) else None
    return Steps(MARGIN * tau * stretch, sigma_times_tau / tau, p, theta)


def _natural_tau(problem: Problem, sigma_times_tau: Array, p: Array, dual_step: float) -> Array:
    """A τ from the curvature of the f_i, or else of g, so that it scales with the problem."""
    curvatures = map_blocks(problem, lambda _, f: typical_curvature(f, p.dtype))
    # The median is deaf to a dead or a very strong block. Many faint ones would outvote the rest.
    power = p / sigma_times_tau
    votes = (p >= p.max() / 2) & (power >= _FAINT**2 * jnp.sort(power)[-_STRONG_BLOCKS:][0])
    wishes = ratio(sigma_times_tau, dual_step * curvatures, jnp.nan)
    by_f = jnp.nanmedian(jnp.where(votes, wishes, jnp.nan))
    by_g = ratio(p.mean(), typical_curvature(problem.g, p.dtype), jnp.nan)
    by_rule = jnp.sqrt(jnp.min(sigma_times_tau / p))
    return jnp.where(jnp.isfinite(by_f), by_f, jnp.where(jnp.isfinite(by_g), by_g, by_rule))


def _load(problem: Problem, sampling: Sampling, norms: Array) -> Array:
    """max_i d_i / ‖A_i‖² for each entry of x, where A_iᴴA_i ≤ diag(d_i); or else 1.

    With one block a step, the bound still holds when each entry's τ is divided by this.
    """
    draws = draws_of(sampling, problem)
    is_serial = draws is not None and draws.ndim == 1 and problem.mesh is None
    if not (is_serial and problem.g.takes_step_array and has_gram_bounds(problem)):
        return jnp.ones((), norms.dtype)

    def over(stack: Blocks, norms: Array) -> Array:
        def of_block(i: ArrayLike) -> Array:
            return jnp.asarray(stack[i][0].gram_bound(), norms.dtype) / norms[i] ** 2

        rows = jnp.arange(stack.count, dtype=jnp.int32)
        return max_over(of_block, rows, size_of(problem.shape))

    by_stack = lax.split(norms, [stack.count for stack in problem.blocks])
    load = functools.reduce(jnp.maximum, map(over, problem.blocks, by_stack))
    # Nothing damps an entry that no operator sees, and a long step would only make it swing.
    least = jnp.asarray(1 / _WIDEST_TAU_RANGE, load.dtype)
    if (units := problem.blocks[0][0][0]._units) is not None:
        # Half-way, since an inner solver's step falls as τ grows.
        least = least * jnp.sqrt(units / units.max()).astype(load.dtype)
    elif not problem.g.linear_terms(problem.shape):
        least = least * jnp.clip(load / _OTHER_UNITS, jnp.finfo(load.dtype).eps ** 2, 1)
    return jnp.where(load > 0, jnp.maximum(load, least), 1)
