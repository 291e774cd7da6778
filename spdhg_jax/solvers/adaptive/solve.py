"""`solve`: SPDHG with no step size to tune and no epoch count to guess."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.pytree import Pytree, static
from spdhg_jax.errors import InputError
from spdhg_jax.problem.problem import Problem
from spdhg_jax.solvers.adaptive.balance import balanced
from spdhg_jax.solvers.adaptive.digest import digest
from spdhg_jax.solvers.adaptive.methods.fallback import advance_proven
from spdhg_jax.solvers.adaptive.optimality import optimality
from spdhg_jax.solvers.adaptive.rounds import (
    Progress,
    advance,
    advance_in_place,
    begin,
    copied,
    resume,
)
from spdhg_jax.solvers.sampling import Sampling, as_sampling
from spdhg_jax.solvers.step import check_fit

_LAST_EPOCH = 2**30


class Solution(Pytree):
    """What `solve` found.

    Attributes:
        x: The last iterate.
        epochs: How many epochs it took, those before a resumption included.
        converged: Whether `distance` came within `tol`.
        distance: The estimate of ‖x − x*‖ / ‖x*‖, over the entries that the operators see.
        primal_residual: ‖x − prox_τg(x − τAᴴy)‖ / τ.
        dual_residual: ‖y − prox_σf*(y + σAx)‖ / σ.
        gap: The duality gap. It is infinite unless x and y meet every constraint of the primal
            and dual problems; with a norm or total variation as g, y does so only in the limit.
        fell_back: Whether the run stalled, and went on in the setting that the theorem covers.
        state: To pass to `solve`, to go on.
    """

    x: Array
    epochs: Array
    converged: Array
    distance: Array
    primal_residual: Array
    dual_residual: Array
    gap: Array
    fell_back: Array
    state: Progress
    _stopped: bool = static(default=False)

    @property
    def finite(self) -> Array:
        """False if NaN or infinity ended the run."""
        return ~jnp.isnan(self.distance)

    @property
    def reason(self) -> str:
        """Why it ended: "converged", "out of epochs", "stopped" by the callback, or "not finite".

        A batch gives a list. Not for use under `jit`.
        """
        unfinished = np.where(self._stopped, "stopped", "out of epochs")
        otherwise = np.where(self.finite, unfinished, "not finite")
        return np.where(self.converged, "converged", otherwise).tolist()


def solve(
    problem: Problem,
    key: Array,
    tol: ArrayLike = 1e-3,
    max_epochs: int | Array = 2000,
    *,
    sampling: Sampling | str = "shuffled",
    x0: ArrayLike | None = None,
    state: Progress | None = None,
    callback: Callable[[Solution], object] | None = None,
    callback_every: int = 10,
) -> Solution:
    """Minimise, balancing the step sizes on the way, until x is within `tol` of the minimiser.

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

    >>> problem = sj.Problem(sj.split_rows(jnp.eye(4), sj.SquaredError(jnp.arange(4.0)), 2))
    >>> solution = sj.solve(problem, jax.random.key(0), tol=1e-4)
    >>> solution.reason, solution.x.round(2).tolist()
    ('converged', [0.0, 1.0, 2.0, 3.0])
    """
    sampling, key = as_sampling(sampling, problem), checks.prng_key(key)
    tol = checks.nonnegative("tol", tol)
    if checks.is_concrete(max_epochs):
        max_epochs = min(checks.whole_number("max_epochs", max_epochs, least=0), _LAST_EPOCH)
    owner = digest((problem, sampling))
    if state is None:
        problem, state = begin(problem, sampling, None if x0 is None else checks.finite("x0", x0))
    else:
        check_fit(state, jax.eval_shape(begin, problem, sampling)[1].replace(owner=owner), x0)
        problem, state = _go_on(problem, sampling, state.replace(owner=None), state.owner == owner)

    def solve_until(limit: ArrayLike, state: Progress) -> Solution:
        state = run_until(problem, sampling, key, tol, limit, state)
        return _summarise(problem, tol, state).replace(state=state.replace(owner=owner))

    if callback is None:
        return solve_until(max_epochs, state)

    if not checks.is_concrete((state, key, tol, max_epochs)):
        raise InputError("callback runs in Python; call solve outside jit and vmap, or without it")
    chunk = checks.whole_number("callback_every", callback_every)
    while True:
        limit = min((int(state.iterate.epoch) // chunk + 1) * chunk, int(max_epochs))
        solution = solve_until(limit, state)
        stop = callback(solution)
        if stop or solution.reason != "out of epochs" or limit == max_epochs:
            return solution.replace(_stopped=bool(stop))
        state = copied(solution.state.replace(owner=None))


def _go_on(
    problem: Problem, sampling: Sampling, state: Progress, is_same: Array | bool
) -> tuple[Problem, Progress]:
    """The duals, steps and distance of another problem would give a wrong x for converged."""

    def onward() -> tuple[Problem, Progress]:
        return resume(problem, state)

    def afresh() -> tuple[Problem, Progress]:
        return begin(problem, sampling, state.iterate.x)

    if checks.is_concrete(is_same):
        return onward() if is_same else afresh()
    return lax.cond(is_same, onward, afresh)


def run_until(
    problem: Problem,
    sampling: Sampling,
    key: Array,
    tol: ArrayLike,
    limit: ArrayLike,
    now: Progress,
) -> Progress:
    """This may use up `now`."""
    arguments = problem, sampling, key, tol, limit, now
    # Under `vmap` or `grad`, the memory of `now` is not ours to give away.
    now = (advance_in_place if checks.is_concrete(arguments) else jax.jit(advance))(*arguments)

    def proven(now: Progress) -> Progress:
        return advance_proven(problem, key, tol, limit, now)

    if not checks.is_concrete(now):
        now = lax.cond(now.fell_back, proven, lambda now: now, now)
    elif now.fell_back:
        # Deciding in Python spares most runs from compiling the second loop.
        now = proven(now)
    return now


@jax.jit
def _summarise(problem: Problem, tol: Array, now: Progress) -> Solution:
    iterate = now.iterate
    distance = jnp.where(jnp.isfinite(iterate.x).all(), now.distance, jnp.nan)
    primal, dual, gap = optimality(problem, balanced(now.steps, now.gamma), iterate)
    no_state: Progress = None  # type: ignore[assignment]  # returning it would copy it
    return Solution(
        iterate.x,
        iterate.epoch,
        distance <= tol,
        distance,
        primal,
        dual,
        gap,
        now.fell_back,
        no_state,
    )
