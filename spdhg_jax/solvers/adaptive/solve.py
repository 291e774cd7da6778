"""`solve`: SPDHG with no step size to tune and no epoch count to guess."""

from collections.abc import Callable

from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.control import on_host
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.progress_bar import progress_bar
from spdhg_jax._core.vectors import Vector, add
from spdhg_jax.errors import InputError
from spdhg_jax.problem.problem import Problem, checked_problem
from spdhg_jax.solvers.adaptive.implicit_diff import with_derivative
from spdhg_jax.solvers.adaptive.loop import run, terminate
from spdhg_jax.solvers.adaptive.solution import Deferred, Solution, postprocess, users_duals
from spdhg_jax.solvers.adaptive.start import copied, init, proven_setting
from spdhg_jax.solvers.adaptive.state import MAX_EPOCHS, Progress, Solver, trimmed
from spdhg_jax.solvers.sampling import Sampling


@standard_numerics
def solve(
    problem: Problem,
    key: Array,
    tol: ArrayLike = 1e-3,
    max_epochs: int | Array = MAX_EPOCHS,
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
        state: The `state` of an earlier `Solution`, to go on from. If the problem has changed
            since by more than rounding, the epochs count from 0. After a change in g's weights
            alone, the set-up and the dual variables are kept; after any other, only x.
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
    options: dict = {"sampling": sampling, "x0": x0, "history": history, "proven": proven}
    solver, state = init(problem, key, tol, max_epochs, state=state, **options)
    if callback is None and not progress:
        solution = postprocess(solver, run(solver, state))
    else:
        solution = _run_in_chunks(solver, state, callback, callback_every, progress)
    if solution.history is not None:  # under `jit`, to the checks that `max_epochs` allows
        solution = solution.replace(history=trimmed(solution.history, max_epochs))
    if checks.is_concrete(problem):  # only a traced problem can be differentiated
        return solution
    problem = checked_problem(problem)
    if proven:
        problem, _ = proven_setting(problem, sampling)
    return _with_derivative(problem, solver, solution)


def _run_in_chunks(
    solver: Solver, state: Progress, callback: Callable | None, every: int, shows_bar: bool
) -> Solution:
    if not checks.is_concrete((solver, state)):
        name = "progress" if callback is None else "callback"
        raise InputError(f"{name} runs in Python; call solve outside jit and vmap, or without it")
    every, max_epochs = checks.whole_number("callback_every", every), int(solver.max_epochs)
    with progress_bar(float(on_host(solver.termination.tol)), max_epochs, shows_bar) as show:
        while True:
            next_call = (int(on_host(state.epoch)) // every + 1) * every
            state = run(solver, state, until=min(next_call, max_epochs))
            show(int(on_host(state.epoch)), float(on_host(state.distance)))
            # A copy, since the next chunk takes over the state's memory.
            is_stopped = callback is not None and callback(postprocess(solver, copied(state)))
            if is_stopped:
                return postprocess(solver, state).replace(_was_stopped=True)
            if terminate(solver, state):
                return postprocess(solver, state)


def _with_derivative(problem: Problem, solver: Solver, solution: Solution) -> Solution:
    """The same values, with the saddle point's derivative with respect to the problem."""
    state, preprocessing = solution.state, solution.state.preprocessing
    differentiable, _ = preprocessing.apply(problem, solver.sampling)
    solver = solver.replace(problem=differentiable)
    x, y = with_derivative(solver, state)
    x = add(solution.x, preprocessing.outward(x - lax.stop_gradient(x)))
    return solution.replace(x=x, _y=Deferred(lambda: users_duals(solver, state, y)))
