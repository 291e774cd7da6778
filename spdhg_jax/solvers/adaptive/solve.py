"""`solve`: SPDHG with no step size to tune and no epoch count to guess."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.control import either
from spdhg_jax._core.hashing import Digest, digest
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.vectors import Vector, add
from spdhg_jax.errors import InputError
from spdhg_jax.problem.dualizing import partly_dualized
from spdhg_jax.problem.problem import Problem, check_problem, checked_start
from spdhg_jax.problem.walks import has_value
from spdhg_jax.solvers.adaptive.history import LAST_EPOCH, empty_history, trimmed
from spdhg_jax.solvers.adaptive.implicit_diff import with_derivative
from spdhg_jax.solvers.adaptive.loop import run, run_watched
from spdhg_jax.solvers.adaptive.progress import Progress, Solver, begin, copied, reopened, solver_of
from spdhg_jax.solvers.adaptive.progress_bar import with_bar
from spdhg_jax.solvers.adaptive.restarts import Restarts
from spdhg_jax.solvers.adaptive.solution import Solution, solution, users_duals
from spdhg_jax.solvers.sampling import Sampling, Uniform, as_sampling
from spdhg_jax.solvers.step import check_fit


@standard_numerics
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
    history: bool = False,
    progress: bool = False,
    proven: bool = False,
) -> Solution:
    """Minimise, balancing the step sizes on the way, until x is within `tol` of the minimiser.

    Under `jax.grad` or `jax.jvp`, x and y have the derivatives of the saddle point itself with
    respect to the problem's arrays and weights. The gradient is NaN if the run did not converge.

    Args:
        problem: What to minimise.
        key: Decides the selections. Give a resumed run the same key.
        tol: The relative distance to reach, as estimated.
        max_epochs: The epoch at which to give up, those before a resumption included.
        sampling: A `Sampling` or its name.
        x0: The first x. By default it is 0, or for coils and other windows the zero-filled image.
        state: The `state` of an earlier `Solution`, to go on from. If the problem's values or the
            sampling have changed since by more than rounding, only its x is kept, and the epochs
            count from 0.
        callback: Gets the `Solution` so far, between compiled chunks of `callback_every` epochs.
            Returning a true value ends the run there. Not for use under `jit` or `vmap`.
        callback_every: The length of a chunk. It does not change the iterates.
        history: Whether to record every convergence check, for one more pass over the blocks each.
        progress: Whether to show a bar, in a terminal or a notebook. Not under `jit` or `vmap`.
        proven: Whether to run as the convergence theorem asks: uniform draws and exact proxes.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(jnp.eye(4), sj.SquaredError(jnp.arange(4.0)), 2))
        >>> solution = sj.solve(problem, jax.random.key(0), tol=1e-4)
        >>> solution.reason, solution.x.round(2).tolist()
        ('converged', [0.0, 1.0, 2.0, 3.0])
    """
    if not isinstance(history, bool):
        raise InputError("history must be True or False; to record more, pass a callback")
    check_problem(problem)
    stacks = len(problem.blocks)
    if proven:
        problem, sampling = _proven_setting(problem, sampling)
    sampling, key = as_sampling(sampling, problem), checks.prng_key(key)
    tol = checks.nonnegative("tol", tol)
    if checks.is_concrete(max_epochs):
        max_epochs = min(checks.whole_number("max_epochs", max_epochs, least=0), LAST_EPOCH)
    x0 = None if x0 is None else checked_start(problem, x0)
    differentiable = problem
    problem, sampling, x0, state = jax.tree.map(_constant, (problem, sampling, x0, state))
    owner = digest((problem, sampling), problem.dtype)
    solver, now = _start(problem, sampling, tol, x0, state, owner, history)
    if proven:
        solver = solver.replace(restarts=Restarts(from_mean=False))

    def result(now: Progress, otherwise: str) -> Solution:
        found = solution(solver, now.replace(owner=owner), otherwise, stacks)
        return found.replace(history=now.history and trimmed(now.history, max_epochs))

    def watch(now: Progress) -> object:
        otherwise = "running" if int(now.iterate.epoch) < max_epochs else "out of epochs"
        return callback and callback(result(copied(now), otherwise))

    if callback is None and not progress:
        now, is_stopped = run(solver, key, max_epochs, now), False
    elif checks.is_concrete((now, key, tol, max_epochs)):
        every, limit = checks.whole_number("callback_every", callback_every), int(max_epochs)
        with with_bar(watch, tol, limit) if progress else nullcontext(watch) as watcher:
            now, is_stopped = run_watched(solver, key, limit, now, watcher, every)
    else:
        name = "progress" if callback is None else "callback"
        raise InputError(f"{name} runs in Python; call solve outside jit and vmap, or without it")
    found = result(now, "stopped" if is_stopped else "out of epochs")
    if checks.is_concrete(differentiable):
        return found
    differentiable_solver = solver_of(differentiable, sampling, tol, now.preprocessing)
    x, y = with_derivative(differentiable_solver, now, key, max_epochs)
    x = add(found.x, now.preprocessing.outward(x - lax.stop_gradient(x)))
    return found.replace(x=x, y=users_duals(solver, now, y)[:stacks])


def _constant(leaf: Any) -> Any:
    """The derivative comes from the minimiser alone. A NumPy array might change later."""
    if isinstance(leaf, np.ndarray):
        return jax.device_put(leaf.copy())
    return leaf if checks.is_concrete(leaf) else lax.stop_gradient(leaf)


def _start(
    problem: Problem,
    sampling: Sampling,
    tol: ArrayLike,
    x0: Vector | None,
    state: Progress | None,
    owner: Digest,
    history: bool,
) -> tuple[Solver, Progress]:
    if state is None:
        solver, now = begin(problem, sampling, tol, x0)
    else:
        bare = state.replace(history=None, owner=None) if isinstance(state, Progress) else state
        check_fit(bare, jax.eval_shape(begin, problem, sampling)[1], x0)
        state = state if history else state.replace(history=None)
        solver, now = _resume(problem, sampling, tol, state, owner)
    if history and now.history is None:
        now = now.replace(history=empty_history(jnp.finfo(problem.dtype).dtype))
    return solver, now


def _resume(
    problem: Problem, sampling: Sampling, tol: ArrayLike, state: Progress, owner: Digest
) -> tuple[Solver, Progress]:
    """The duals, steps and distance of another problem would give a wrong x for converged.

    A problem that a GPU has built again may differ by rounding. Its run goes on, but has to show
    again that it has converged.
    """
    earlier = state.owner
    assert earlier is not None

    def onward() -> tuple[Solver, Progress]:
        solver = solver_of(problem, sampling, tol, state.preprocessing)
        now = state.replace(owner=None)
        now = either(owner.is_same(earlier), lambda: now, lambda: reopened(solver, now))
        return solver, copied(now)

    def afresh() -> tuple[Solver, Progress]:
        x0 = jnp.where(jnp.isfinite(state.iterate.x).all(), state.iterate.x, 0)
        solver, now = begin(problem, sampling, tol, state.preprocessing.outward(x0))
        return solver, now.replace(history=state.history and empty_history(x0.real.dtype))

    return either(owner.is_near(earlier), onward, afresh)


def _proven_setting(problem: Problem, sampling: Sampling | str) -> tuple[Problem, Sampling]:
    """Independent draws and exact proxes. "shuffled" is only `solve`'s default.

    The convergence theorem of Chambolle, Delplancke, Ehrhardt, Schönlieb and Tang (2024) then
    covers the run: the step rule keeps τ σ_i within the bound, and its changes have a finite sum.
    """
    if sampling != "shuffled" and not isinstance(as_sampling(sampling), Uniform):
        raise InputError("proven=True draws the blocks uniformly; leave out sampling")
    if not has_value(problem):
        raise InputError("proven=True needs convex functionals, not a denoiser; leave it out")
    exact = partly_dualized(problem)[0]
    if not exact.prox_method.is_exact:
        raise InputError(
            f"proven=True needs exact proxes, and g, a {type(problem.g).__name__}, has only an "
            "inner solver; write it as blocks with unknowns of their own, or leave proven out"
        )
    return exact, as_sampling("uniform", exact)
