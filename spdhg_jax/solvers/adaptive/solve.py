"""`solve`: SPDHG with no step size to tune and no epoch count to guess."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.digest import digest
from spdhg_jax._core.vectors import Vector, add
from spdhg_jax.errors import InputError
from spdhg_jax.problem.problem import Problem, checked_start
from spdhg_jax.solvers.adaptive.implicit_diff import with_derivative
from spdhg_jax.solvers.adaptive.loop import run, run_watched
from spdhg_jax.solvers.adaptive.progress import Progress, Solver, begin, copied, solver_of
from spdhg_jax.solvers.adaptive.solution import Solution, solution
from spdhg_jax.solvers.sampling import Sampling, as_sampling
from spdhg_jax.solvers.step import check_fit

_LAST_EPOCH = 2**30


def solve(
    problem: Problem,
    key: Array,
    tol: ArrayLike = 1e-3,
    max_epochs: int | Array = 2000,
    *,
    sampling: Sampling | str = "shuffled",
    x0: Vector | None = None,
    state: Progress | None = None,
    callback: Callable[[Solution], object] | None = None,
    callback_every: int = 10,
) -> Solution:
    """Minimise, balancing the step sizes on the way, until x is within `tol` of the minimiser.

    Under `jax.grad` or `jax.jvp`, x has the derivative of the minimiser itself with respect to the
    problem's arrays and weights. The gradient is NaN if the run did not converge.

    Args:
        problem: What to minimise.
        key: Decides the selections. Give a resumed run the same key.
        tol: The relative distance to reach, as estimated.
        max_epochs: The epoch at which to give up, those before a resumption included.
        sampling: A `Sampling` or its name.
        x0: The first x; 0 by default.
        state: The `state` of an earlier `Solution`, to go on from. If the problem's values or the
            sampling have changed since, only its x is kept, and the epochs count from 0.
        callback: Gets the `Solution` so far, between compiled chunks of `callback_every` epochs.
            Returning a true value ends the run there. Not for use under `jit` or `vmap`.
        callback_every: The length of a chunk. It does not change the iterates.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(jnp.eye(4), sj.SquaredError(jnp.arange(4.0)), 2))
        >>> solution = sj.solve(problem, jax.random.key(0), tol=1e-4)
        >>> solution.reason, solution.x.round(2).tolist()
        ('converged', [0.0, 1.0, 2.0, 3.0])
    """
    sampling, key = as_sampling(sampling, problem), checks.prng_key(key)
    tol = checks.nonnegative("tol", tol)
    if checks.is_concrete(max_epochs):
        max_epochs = min(checks.whole_number("max_epochs", max_epochs, least=0), _LAST_EPOCH)
    x0 = None if x0 is None else checked_start(problem, x0)
    differentiable = problem
    problem, sampling, x0, state = jax.tree.map(_constant, (problem, sampling, x0, state))
    owner = digest((problem, sampling))
    if state is None:
        solver, now = begin(problem, sampling, tol, x0)
    else:
        check_fit(state, jax.eval_shape(begin, problem, sampling)[1].replace(owner=owner), x0)
        solver, now = _resume(problem, sampling, tol, state, owner)

    def watch(now: Progress) -> object:
        otherwise = "running" if int(now.iterate.epoch) < max_epochs else "out of epochs"
        return callback and callback(solution(solver, copied(now).replace(owner=owner), otherwise))

    if callback is None:
        now, is_stopped = run(solver, key, max_epochs, now), False
    elif checks.is_concrete((now, key, tol, max_epochs)):
        every = checks.whole_number("callback_every", callback_every)
        now, is_stopped = run_watched(solver, key, int(max_epochs), now, watch, every)
    else:
        raise InputError("callback runs in Python; call solve outside jit and vmap, or without it")
    found = solution(solver, now.replace(owner=owner), "stopped" if is_stopped else "out of epochs")
    if checks.is_concrete(differentiable):
        return found
    solver = solver_of(differentiable, sampling, tol, now.preprocessing)
    x = with_derivative(solver, now, key, max_epochs)
    return found.replace(x=add(found.x, now.preprocessing.outward(x - lax.stop_gradient(x))))


def _constant(leaf: Any) -> Any:
    """The derivative comes from the minimiser alone. A NumPy array might change later."""
    if isinstance(leaf, np.ndarray):
        return jax.device_put(leaf.copy())
    return leaf if checks.is_concrete(leaf) else lax.stop_gradient(leaf)


def _resume(
    problem: Problem, sampling: Sampling, tol: ArrayLike, state: Progress, owner: Array
) -> tuple[Solver, Progress]:
    """The duals, steps and distance of another problem would give a wrong x for converged."""

    def onward() -> tuple[Solver, Progress]:
        now = copied(state.replace(owner=None))
        return solver_of(problem, sampling, tol, state.preprocessing), now

    def afresh() -> tuple[Solver, Progress]:
        x0 = jnp.where(jnp.isfinite(state.iterate.x).all(), state.iterate.x, 0)
        return begin(problem, sampling, tol, state.preprocessing.outward(x0))

    if checks.is_concrete(is_same := state.owner == owner):
        return onward() if is_same else afresh()
    return lax.cond(is_same, onward, afresh)
