"""`solve`: SPDHG with no step size to tune and no epoch count to guess."""

from collections.abc import Callable

import jax
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.digest import digest
from spdhg_jax._core.vectors import Vector, add
from spdhg_jax.errors import InputError
from spdhg_jax.problem.problem import Problem, checked_start
from spdhg_jax.solvers.adaptive.derivative import with_derivative
from spdhg_jax.solvers.adaptive.driver import drive
from spdhg_jax.solvers.adaptive.methods.base import Setting
from spdhg_jax.solvers.adaptive.progress import Progress, applied, begin, copied, outward, resume
from spdhg_jax.solvers.adaptive.solution import Solution, summarise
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
    live = problem
    if not checks.is_concrete((problem, sampling, x0, state)):
        # The derivative comes from the minimiser alone, not from the way there.
        problem, sampling, x0, state = jax.tree.map(_constant, (problem, sampling, x0, state))
    owner = digest((problem, sampling))
    if state is None:
        setting, state = begin(problem, sampling, x0)
    else:
        check_fit(state, jax.eval_shape(begin, problem, sampling)[1].replace(owner=owner), x0)
        setting, state = _go_on(problem, sampling, state.replace(owner=None), state.owner == owner)

    def signed(solution: Solution) -> Solution:
        return solution.replace(state=solution.state.replace(owner=owner))

    def finished(solution: Solution) -> Solution:
        if checks.is_concrete(live):
            return signed(solution)
        now = solution.state
        x = with_derivative(applied(live, sampling, now.methods), now, key, tol, max_epochs)
        moves = outward(x - lax.stop_gradient(x), now.methods)
        return signed(solution.replace(x=add(solution.x, moves)))

    if callback is None:
        return finished(drive(setting, state, key, tol, max_epochs))

    def watch(now: Progress) -> object:
        return callback(signed(summarise(setting, tol, copied(now))))

    if not checks.is_concrete((state, key, tol, max_epochs)):
        raise InputError("callback runs in Python; call solve outside jit and vmap, or without it")
    every = checks.whole_number("callback_every", callback_every)
    return finished(drive(setting, state, key, tol, max_epochs, watch, every))


def _constant(leaf: Array) -> Array:
    return leaf if checks.is_concrete(leaf) else lax.stop_gradient(leaf)


def _go_on(
    problem: Problem, sampling: Sampling, state: Progress, is_same: Array | bool
) -> tuple[Setting, Progress]:
    """The duals, steps and distance of another problem would give a wrong x for converged."""

    def onward() -> tuple[Setting, Progress]:
        return resume(problem, sampling, state)

    def afresh() -> tuple[Setting, Progress]:
        return begin(problem, sampling, outward(state.iterate.x, state.methods))

    if checks.is_concrete(is_same):
        return onward() if is_same else afresh()
    return lax.cond(is_same, onward, afresh)
