"""SPDHG and PDHG for a fixed number of epochs, with the paper's steps or those of another rule."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.kernels import unfused_on_gpu
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.pytree import Pytree
from spdhg_jax._core.vectors import subtract, with_precision
from spdhg_jax.errors import InputError
from spdhg_jax.problem.problem import Problem, checked_problem
from spdhg_jax.problem.selection import Selection
from spdhg_jax.problem.walks import has_value, objective
from spdhg_jax.solvers.rules import Constant, Rule
from spdhg_jax.solvers.rules.base import Change, changes_steps, with_rule_state, without_rule
from spdhg_jax.solvers.sampling import Sampling, as_sampling
from spdhg_jax.solvers.step import State, Steps, check_fit, init, run_epoch, step_with_residual

Record = Callable[[Problem, State], Any]


class Run(Pytree):
    """The last state of a run, and what `history` recorded after each epoch.

    Attributes:
        state: To pass to `spdhg` or `pdhg`, to go on. Its x and epoch are also `x` and `epochs`.
        history: One row an epoch, or None.
        steps: Those that the next step would take.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> run = sj.pdhg(problem, epochs=3, history=True)
        >>> int(run.epochs), run.history.shape
        (3, (3,))
    """

    state: State
    history: Any
    steps: Steps = None  # type: ignore[assignment]

    @property
    def x(self) -> Array:
        return self.state.x

    @property
    def epochs(self) -> Array:
        return self.state.epoch


@standard_numerics
def spdhg(
    problem: Problem,
    key: Array,
    epochs: int = 100,
    gamma: ArrayLike = 1.0,
    *,
    rule: Rule | None = None,
    sampling: Sampling | str | None = None,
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
        rule: One of `sj.rules` or your own, in place of `gamma`, `norms`, `tau` and `sigma`.
        sampling: A `Sampling` or its name; by default "uniform", unless the rule has its own.
        norms: The result of `operator_norms`, if it is at hand.
        tau: With `sigma`, your own step sizes in place of the rule's.
        sigma: One number, or one for each block.
        x0: The first x; 0 by default.
        state: The `state` of an earlier run, to go on from. The rule goes on too, unless it, the
            problem or the sampling has changed.
        history: True to record the objective after each epoch, or a function of
            `(problem, state)` to record its result.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(jnp.eye(4), sj.SquaredError(jnp.arange(4.0)), 2))
        >>> sj.spdhg(problem, jax.random.key(0), epochs=100).x.round(2).tolist()
        [0.0, 1.0, 2.0, 3.0]
    """
    problem = checked_problem(problem)
    constant = Constant(gamma, norms=norms, tau=tau, sigma=sigma)
    rule = constant if rule is None else _checked_rule(rule, constant)
    sampling = as_sampling(rule.sampling(problem) if sampling is None else sampling, problem)
    if state is None:
        state = init(problem, x0)
    else:
        iterate = without_rule(state) if isinstance(state, State) else state
        check_fit(iterate, jax.eval_shape(init, problem), x0)
    if not (history is None or isinstance(history, bool) or callable(history)):
        raise InputError(
            f"history must be True, False or a function of (problem, state), not {history!r}"
        )
    if history is True and not has_value(problem):
        raise InputError(
            "history=True records the objective, and a functional here has no value; pass a "
            "function of (problem, state) that gives what to record"
        )
    record = _objective if history is True else history or None
    epochs = checks.whole_number("epochs", epochs, least=0)
    state = with_rule_state(problem, rule, sampling, state)
    if changes_steps(rule):
        return _run(problem, rule, sampling, checks.prng_key(key), state, epochs, record)
    # Constant steps leave no state behind, and share one program whatever rule made them.
    state = state.replace(rule_state=rule.steps(state.rule_state))
    run = _run(problem, Rule(), sampling, checks.prng_key(key), state, epochs, record)
    return run.replace(state=without_rule(run.state))


def pdhg(
    problem: Problem,
    epochs: int = 100,
    gamma: ArrayLike = 1.0,
    *,
    rule: Rule | None = None,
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
        rule: One of `sj.rules` or your own, in place of `gamma`, `norms`, `tau` and `sigma`.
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
        rule=rule,
        sampling="full",
        norms=norms,
        tau=tau,
        sigma=sigma,
        x0=x0,
        state=state,
        history=history,
    )


def _checked_rule(rule: Any, constant: Constant) -> Rule:
    if not isinstance(rule, Rule):
        raise InputError(f"rule must be a Rule, such as sj.rules.Adaptive(), not {rule!r}")
    if not constant.is_default:
        raise InputError(
            "a rule makes the steps, so leave out gamma, norms, tau and sigma; a rule that has a "
            "balance takes it itself, as in sj.rules.Adaptive(gamma=10.0)"
        )
    return rule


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
    def take_step(before: State, selection: Selection) -> State:
        steps = rule.steps(before.rule_state)
        after, residual = step_with_residual(
            problem, steps, before, selection, rule.reads_dual_residual
        )
        dx = unfused_on_gpu(subtract(after.x, before.x)) if changes_steps(rule) else None
        rule_state = rule.update(before.rule_state, Change(before, after, residual, dx))
        return after.replace(rule_state=precise(rule_state))

    def epoch(state: State, _: None) -> tuple[State, Any]:
        steps = rule.steps(state.rule_state)
        state = run_epoch(take_step, sampling, steps.probabilities, key, state)
        return state, record and record(problem, state)

    precise = functools.partial(with_precision, dtype=problem.dtype)
    rule, state = precise(rule), state.replace(rule_state=precise(state.rule_state))
    state, history = _checkpointed_scan(epoch, state, epochs)
    return Run(state, history, rule.steps(state.rule_state))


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
