"""SPDHG and PDHG as the paper prints them: fixed step sizes, for a fixed number of epochs."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.pytree import Pytree
from spdhg_jax.errors import InputError
from spdhg_jax.problem.problem import Problem
from spdhg_jax.problem.walks import objective
from spdhg_jax.solvers.movement import Movement, snapshot
from spdhg_jax.solvers.rules.base import Constant, Rule
from spdhg_jax.solvers.sampling import Sampling, as_sampling
from spdhg_jax.solvers.step import State, check_fit, init, run_epoch
from spdhg_jax.solvers.step_sizes import own_steps, step_sizes

Record = Callable[[Problem, State], Any]


class Run(Pytree):
    """The last state of a run, and what `history` recorded after each epoch.

    Attributes:
        state: To pass to `spdhg` or `pdhg`, to go on. Its x and epoch are also `x` and `epochs`.
        history: One row an epoch, or None.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> run = sj.pdhg(problem, epochs=3, history=True)
        >>> int(run.epochs), run.history.shape
        (3, (3,))
    """

    state: State
    history: Any

    @property
    def x(self) -> Array:
        return self.state.x

    @property
    def epochs(self) -> Array:
        return self.state.epoch


def spdhg(
    problem: Problem,
    key: Array,
    epochs: int = 100,
    gamma: ArrayLike = 1.0,
    *,
    sampling: Sampling | str = "uniform",
    norms: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    state: State | None = None,
    history: bool | Record = False,
) -> Run:
    """The stochastic primal-dual hybrid gradient method.

    Args:
        problem: What to minimise.
        key: Decides the selections. Give a resumed run the same key.
        epochs: How many more epochs to run. An epoch is n steps of one block each.
        gamma: The balance in the paper's step rule, `step_sizes`.
        sampling: A `Sampling` or its name.
        norms: The result of `operator_norms`, if it is at hand.
        tau: With `sigma`, your own step sizes in place of the rule's.
        sigma: One number, or one for each block.
        x0: The first x; 0 by default.
        state: The `state` of an earlier run, to go on from.
        history: True to record the objective after each epoch, or a function of
            `(problem, state)` to record its result.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(jnp.eye(4), sj.SquaredError(jnp.arange(4.0)), 2))
        >>> sj.spdhg(problem, jax.random.key(0), epochs=100).x.round(2).tolist()
        [0.0, 1.0, 2.0, 3.0]
    """
    sampling = as_sampling(sampling, problem)
    if tau is None and sigma is None:
        steps = step_sizes(problem, gamma, sampling, norms=norms)
    elif tau is None or sigma is None:
        raise InputError("tau and sigma go together; give both, or neither and a gamma")
    elif norms is not None or not (isinstance(gamma, int | float) and gamma == 1):
        raise InputError("tau and sigma replace the step rule; leave out its gamma and norms")
    else:
        steps = own_steps(problem, tau, sigma, sampling)
    if state is None:
        state = init(problem, x0)
    else:
        check_fit(state, jax.eval_shape(init, problem), x0)
    if not (history is None or isinstance(history, bool) or callable(history)):
        raise InputError(
            f"history must be True, False or a function of (problem, state), not {history!r}"
        )
    record = _objective if history is True else history or None
    epochs = checks.whole_number("epochs", epochs, least=0)
    return _run(problem, Constant(steps), sampling, checks.prng_key(key), state, epochs, record)


def pdhg(
    problem: Problem,
    epochs: int = 100,
    gamma: ArrayLike = 1.0,
    *,
    norms: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    state: State | None = None,
    history: bool | Record = False,
) -> Run:
    """PDHG with dual extrapolation: σ = γ / ‖A‖, τ = 0.99 / (γ ‖A‖), and one step an epoch.

    Args:
        problem: What to minimise.
        epochs: How many more steps to take, each on every block.
        gamma: The balance γ.
        norms: The result of `operator_norms(problem, "full")`, if it is at hand.
        tau: With `sigma`, your own step sizes in place of the rule's.
        sigma: One number, or one for each block.
        x0: The first x; 0 by default.
        state: The `state` of an earlier run, to go on from.
        history: True to record the objective after each epoch, or a function of
            `(problem, state)` to record its result.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> sj.pdhg(problem).x.round(3).tolist()
        [0.5, 0.5]
    """
    return spdhg(
        problem,
        jax.random.key(0),
        epochs,
        gamma,
        sampling="full",
        norms=norms,
        tau=tau,
        sigma=sigma,
        x0=x0,
        state=state,
        history=history,
    )


def _objective(problem: Problem, state: State) -> Array:
    return objective(problem, state.x)


@jax.jit(static_argnames=("epochs", "record"))
def _run(
    problem: Problem,
    rule: Rule,
    sampling: Sampling,
    key: Array,
    state: State,
    epochs: int,
    record: Record | None,
) -> Run:
    def epoch(carry: tuple[State, Any], _: None) -> tuple[tuple[State, Any], Any]:
        before, rule_state = carry
        steps = rule.steps(rule_state)
        state = run_epoch(problem, steps, sampling, key, before)
        moved = Movement(problem, sampling, steps, snapshot(before), snapshot(state))
        return (state, rule.update(rule_state, moved)), record and record(problem, state)

    (state, _), history = _checkpointed_scan(epoch, (state, rule.init(problem, sampling)), epochs)
    return Run(state, history)


def _checkpointed_scan(body: Callable, state: Any, length: int) -> tuple[Any, Any]:
    """`lax.scan`, in √length runs of √length, so that a gradient stores only 2√length states."""

    def scan(body: Callable, state: Any, length: int) -> tuple[Any, Any]:
        return lax.scan(jax.checkpoint(body, prevent_cse=False), state, length=length)

    root = math.isqrt(length)
    # A run length that divides the whole spares compiling the body again for the remainder.
    inner = next((d for d in range(root, root // 2, -1) if length % d == 0), max(root, 1))
    outer, rest = divmod(length, inner)
    state, history = scan(lambda state, _: scan(body, state, inner), state, outer)
    history = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), history)
    if rest:
        state, tail = scan(body, state, rest)
        history = jax.tree.map(lambda *parts: jnp.concatenate(parts), history, tail)
    return state, history
