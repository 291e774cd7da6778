"""The duality gap of any solver's state, and the distance that it proves."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from spdhg_jax._core import checks
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import Vector, norm, shape_of
from spdhg_jax.errors import InputError
from spdhg_jax.functionals.base import least_convexity
from spdhg_jax.problem.dualizing import partly_dualized
from spdhg_jax.problem.equilibration import equilibrate
from spdhg_jax.problem.flattening import flat
from spdhg_jax.problem.mixing import Mixing
from spdhg_jax.problem.problem import Problem, checked_problem, in_precision
from spdhg_jax.problem.walks import zero_duals
from spdhg_jax.solvers.adaptive.solution import Solution, certified_gap, feasible_x
from spdhg_jax.solvers.adaptive.state import Preprocessing, Progress, Solver
from spdhg_jax.solvers.adaptive.termination import Termination
from spdhg_jax.solvers.lower_bound import gap_of
from spdhg_jax.solvers.paper import Run
from spdhg_jax.solvers.rules.balanced import first_steps
from spdhg_jax.solvers.sampling import Uniform
from spdhg_jax.solvers.step import State, Steps


@standard_numerics
def duality_gap(problem: Problem, state: Any, *, passes: int | None = None) -> Array:
    """A bound from above on objective(x) less the minimum. To `jax.grad` it is a constant.

    The state's y is improved, and then made feasible. The gap is infinite where that fails, or
    where x breaks a constraint; docs/certificates.md lists those problems.

    Args:
        problem: What to minimise.
        state: A `State`, a `Run`, a `Solution` or its `state`.
        passes: How many passes over the blocks may improve y. By default at most as many as the
            run had epochs, or more in a small problem, until the gap is 0.1% of the objective.

    Examples:
        >>> blocks = sj.split_rows(jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2)
        >>> problem = sj.Problem(blocks, sj.L1())
        >>> [round(float(sj.duality_gap(problem, sj.pdhg(problem, n))), 2) for n in (0, 50)]
        [0.5, 0.0]
    """
    return _x_and_gap(problem, state, passes)[1]


@standard_numerics
def distance_bound(problem: Problem, state: Any, *, passes: int | None = None) -> Array:
    """A proven bound on ‖x − x*‖ / ‖x*‖, from μ ‖x − x*‖² / 2 ≤ gap, for a μ-strongly convex g.

    It is infinite for any other g, and while x* might still be 0.

    Args:
        problem: What to minimise.
        state: As for `duality_gap`.
        passes: Likewise.

    Examples:
        >>> blocks = sj.split_rows(jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2)
        >>> ridge = sj.Problem(blocks, sj.SquaredNorm(1.0))
        >>> bool(sj.distance_bound(ridge, sj.pdhg(ridge)) < 0.01)
        True
    """
    (x, gap), mu = _x_and_gap(problem, state, passes), least_convexity(problem.g)
    reach, size = jax.lax.stop_gradient((jnp.sqrt(2 * gap / mu), norm(x)))
    return jnp.where(reach < size, reach / (size - reach), jnp.inf).astype(gap.dtype)


def _x_and_gap(problem: Problem, state: Any, passes: int | None) -> tuple[Vector, Array]:
    problem = checked_problem(problem)
    if passes is not None:
        passes = checks.whole_number("passes", passes, least=0)
    x = state.x if isinstance(state, Solution) else None
    state = state.state if isinstance(state, Run | Solution) else state
    if not isinstance(state, State | Progress):
        raise InputError(
            f"state must be a State, a Run or a Solution, not {type(state).__name__}; the gap "
            "needs the dual variables too, so for an x alone, run solve with it as x0"
        )
    if isinstance(state, State):
        _check_shapes(problem, shape_of(state.x), state.y)
        return state.x, _gap_of_state(problem, state, passes)
    preprocessing = state.preprocessing
    if len(state.iterate.y) > len(problem.blocks):  # as in a proven run
        problem = partly_dualized(problem)[0]
    _check_shapes(problem, preprocessing.shape, state.iterate.y)
    unused_key = jax.random.key(0)
    solver = Solver(*preprocessing.apply(problem, Uniform()), unused_key, 0, Termination(0.0))
    x = feasible_x(solver, state.iterate.x) if x is None else preprocessing.inward(x)
    gap = certified_gap(solver, state, x, passes)
    return x, jnp.where(preprocessing.mixing.fits(problem), gap, jnp.inf)


def _check_shapes(problem: Problem, shape: Any, y: Any) -> None:
    if shape != problem.shape or shape_of(y) != shape_of(jax.eval_shape(zero_duals, problem)):
        raise InputError(
            "state does not have the shapes of this problem; pass the problem that was solved, "
            "and for a batch of states use vmap"
        )


@program(static_argnames="passes")
def _gap_of_state(problem: Problem, state: State, passes: int | None) -> Array:
    problem = in_precision(jax.lax.stop_gradient(problem))
    nothing = (None,) * len(problem.blocks)
    rows, columns = (nothing, None) if passes == 0 else equilibrate(flat(problem))
    preprocessing = Preprocessing(Mixing(nothing), rows, problem.shape, nothing)
    problem, sampling = preprocessing.apply(problem, Uniform())
    ones = jnp.ones(problem.count, jnp.finfo(problem.dtype).dtype)
    # Without passes the steps only weigh the blocks, which is not worth measuring their norms.
    steps = Steps(ones[0], ones, ones) if passes == 0 else first_steps(problem, sampling, columns)
    y = tuple(y if r is None else y / r for y, r in zip(state.y, rows, strict=True))
    return gap_of(problem, steps, state.replace(x=preprocessing.inward(state.x), y=y), passes)
