"""The loop of `solve`: a `step` to each convergence check, until `terminate` holds.

Most steps only `advance`. The other stages are `when` clauses, and outside `jit` a stage is
compiled only if the run comes to it.

The way down to the paper's five lines is `step`, `advance` and `_epochs` here, and then
`run_until`, `run_epoch` and `step_with_residual` in `solvers/step.py`.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.control import computed_if, either, on_host, prefetch, repeat, when
from spdhg_jax._core.devices import by_platform
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import where
from spdhg_jax.functionals.inner_solver import LONGEST_CYCLE
from spdhg_jax.problem.problem import in_precision
from spdhg_jax.problem.walks import adjoint_of, warm_objective
from spdhg_jax.solvers.adaptive.curvature import measure_curvature
from spdhg_jax.solvers.adaptive.fallback import fall_back
from spdhg_jax.solvers.adaptive.infeasibility import seek_certificate
from spdhg_jax.solvers.adaptive.restarts import RestartState, onward
from spdhg_jax.solvers.adaptive.solution import optimality, relative_residuals
from spdhg_jax.solvers.adaptive.state import (
    LAST_EPOCH,
    Best,
    History,
    Progress,
    Solver,
    extended,
)
from spdhg_jax.solvers.adaptive.termination import Convergence, Status
from spdhg_jax.solvers.movement import Movement, snapshot
from spdhg_jax.solvers.slabs import slab_epoch, sweep
from spdhg_jax.solvers.step import State, run_until

_LEAST_GAMMA = 0.1


def run(solver: Solver, state: Progress, until: ArrayLike = LAST_EPOCH) -> Progress:
    """`step` until `terminate` holds. It also works under `jit` and `vmap`.

    Args:
        solver: From `init`.
        state: From `init` or `step`. The result takes over its memory.
        until: An epoch at which to pause. Pausing does not change the iterates.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> solver, state = sj.adaptive.init(problem, jax.random.key(0))
        >>> int(sj.adaptive.run(solver, state, until=3).epoch)
        3
    """
    is_known = checks.is_concrete((solver, state, until))
    return (_run if is_known else _traced_run)(solver, state, until)


def _run(solver: Solver, state: Progress, until: ArrayLike) -> Progress:
    goes_on = partial(_goes_on, solver, until)
    return repeat(goes_on, lambda state: _steps(solver, state, until), state)


def _goes_on(solver: Solver, until: ArrayLike, state: Progress) -> Array:
    return ~terminate(solver, state) & (on_host(state.epoch) < on_host(until))


_traced_run = jax.jit(_run)  # traced once for each kind of problem


def terminate(solver: Solver, state: Progress) -> Array:
    """Whether the run has converged, has no way to, or is out of epochs.

    Args:
        solver: From `init`.
        state: From `init` or `step`.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> bool(sj.adaptive.terminate(*sj.adaptive.init(problem, jax.random.key(0))))
        False
    """
    is_spent = on_host(state.epoch) >= on_host(solver.max_epochs)
    has_failed = on_host(state.fell_back) & (_status(state) == Status.DIVERGED)
    return _has_ended(solver, state) | is_spent | has_failed


def step(solver: Solver, state: Progress, until: ArrayLike = LAST_EPOCH) -> Progress:
    """The epochs up to the next convergence check, and that check. They are two or more.

    Args:
        solver: From `init`.
        state: From `init` or the last step. The result takes over its memory.
        until: An epoch at which to pause, if it comes before the check.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> solver, state = sj.adaptive.init(problem, jax.random.key(0))
        >>> int(sj.adaptive.step(solver, state).epoch)
        2
    """
    return _steps(solver, state, solver.next_stop(state, until))


@standard_numerics
def _steps(solver: Solver, state: Progress, until: ArrayLike) -> Progress:
    """One step, and as many more before `until` as need nothing but their epochs and check."""
    status = _status(state)
    has_stalled = (status == Status.STALLED) | (status == Status.DIVERGED)
    state = when(has_stalled | on_host(state.fell_back), partial(fall_back, solver, until), state)
    state = advance(solver, until, state)  # if a stage above has run the epochs, this only checks
    return follow_up(solver, state)


def follow_up(solver: Solver, state: Progress) -> Progress:
    """The stages that the last check asked for. Each costs a pass over the blocks, or several."""
    found = state.termination
    prefetch(found.status, found.distance, found.is_confirmed)
    prefetch(state.restarts.is_due, state.fell_back, state.epoch)

    def refine(is_due: Array, stage: Any, state: Progress) -> Progress:
        found = computed_if(is_due, partial(stage, solver), state, otherwise=state.termination)
        return state.replace(termination=found)

    state = when(on_host(state.restarts.is_due), partial(restart, solver), state)
    state = refine(_status(state) == Status.NEEDS_CURVATURE, measure_curvature, state)
    is_unconfirmed = ~on_host(state.termination.is_confirmed)
    state = refine(_has_ended(solver, state) & is_unconfirmed, confirm, state)
    state = refine(_status(state) == Status.NEEDS_CERTIFICATE, seek_certificate, state)
    if state.history is not None:
        state = when(_is_unrecorded(state), partial(record, solver), state)
    return state


def _status(state: Progress) -> Array:
    return on_host(state.termination.status)


def _has_ended(solver: Solver, state: Progress) -> Array:
    return on_host(solver.termination).has_ended(_status(state), on_host(state.distance))


def _is_unrecorded(state: Progress) -> Array:
    history, epoch, checked = on_host((state.history, state.epoch, state.checked.epoch))
    return (history.epochs.max() < epoch) & (epoch == checked)


def advance(solver: Solver, until: ArrayLike, state: Progress) -> Progress:
    """Slabs share the cores only where Python runs their loop. All else is one program."""
    return (_compiled_advance if solver.slabs is None else _advance)(solver, until, state)


def _advance(solver: Solver, until: ArrayLike, state: Progress) -> Progress:
    """Going back to Python after every check would add a tenth to a slice's time."""

    def to_next_check(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
        state = _to_next_check(solver, until, carry[0])
        is_routine = (_status(state) == Status.RUNNING) & (state.history is None)
        is_routine &= ~on_host(state.restarts.is_due) & ~on_host(state.fell_back)
        return state, is_routine & _goes_on(solver, until, state)

    return repeat(lambda carry: carry[1], to_next_check, (state, np.True_))[0]


def _to_next_check(solver: Solver, until: ArrayLike, state: Progress) -> Progress:
    """The epochs that remain before the next check, and then the check."""
    state = state.replace(iterate=_epochs(solver, state, solver.next_stop(state, until)))
    unchanged = state.rule, state.termination, state.restarts, state.checked
    # An interval that is cut short is checked when a later step completes it.
    is_due = on_host(state.epoch) >= state.next_check
    rule, found, restarts, checked = either(
        is_due, partial(_check, solver, state), lambda: unchanged
    )
    return state.replace(rule=rule, termination=found, restarts=restarts, checked=checked)


_compiled_advance = program(_advance, donate_argnames="state", runs_long=True)


def _epochs(solver: Solver, state: Progress, end: Array) -> State:
    whole = partial(_whole_epochs, solver, state, end)
    if solver.slabs is None:
        return whole()
    work = partial(_slab_epoch, solver, state.rule)
    in_slabs = partial(sweep, solver.slabs, work, state.iterate, end)
    return in_slabs() if checks.is_concrete(state) else by_platform(in_slabs, whole)


def _whole_epochs(solver: Solver, state: Progress, end: Array) -> State:
    problem, steps, iterate = solver.at(state)

    @partial(jax.jit, inline=True)  # traced once, for all three uses
    def epochs(inner_steps: Array | None, iterate: State, end: Array) -> State:
        own = steps.replace(_inner_steps=inner_steps)
        return run_until(problem, own, solver.sampling, solver.key, iterate, end)

    def for_each_count() -> State:
        """A GPU would wait for the host at each turn of an inner loop of unknown length."""
        latest = iterate
        for count in (1, LONGEST_CYCLE):
            latest = epochs(
                jnp.int32(count), latest, jnp.where(steps._inner_steps == count, end, 0)
            )
        return latest

    at_once = partial(epochs, steps._inner_steps, iterate, end)
    return at_once() if steps._inner_steps is None else by_platform(at_once, for_each_count)


@program(donate_argnames="part", runs_long=True, on_one_core=True)
def _slab_epoch(solver: Solver, rule: Any, part: State, k: Array) -> State:
    assert solver.slabs is not None
    problem, steps = in_precision(solver.problem), solver.rule.steps(rule)
    return slab_epoch(solver.slabs, problem, steps, solver.sampling, solver.key, part, k)


def _check(solver: Solver, state: Progress) -> tuple:
    """The new states of the step rule, the termination test and the restarts; and a snapshot."""
    rule, found, largest_size, is_due, circles = _assess_movement(solver, state)
    latest = snapshot(state.iterate)
    heading, checked = onward(state.restarts.heading, state.checked, latest, circles)
    return rule, found, RestartState(heading, largest_size, is_due), checked


@program
def _assess_movement(solver: Solver, state: Progress) -> tuple:
    """Each component is told how the iterates have moved since the last check."""
    problem, steps, iterate = solver.at(state)
    moved = Movement(problem, solver.sampling, steps, state.checked, snapshot(iterate), state.seen)
    largest_size, is_due, circles = solver.restarts.update(state.restarts, moved)
    gamma = getattr(state.rule, "gamma", 1.0)  # a derivative's solve has constant steps
    found = solver.termination.update(state.termination, moved, circles, gamma)
    return solver.rule._at_check(state.rule, moved), found, largest_size, is_due, circles


@program(donate_argnames="state")
def restart(solver: Solver, state: Progress) -> Progress:
    """Go on from the point that the check chose, with z computed afresh from y.

    The point is also kept as the best, if its objective is the lowest so far.
    """
    problem, _, iterate = solver.at(state)
    x, y = state.checked.x, state.checked.y
    z = adjoint_of(problem, y)
    inner = problem.prox_method.with_duals(iterate.prox_state, state.checked.inner)
    value = warm_objective(problem, x, inner).astype(state.best.value.dtype)
    z_bar = z + (iterate.z_bar - iterate.z)
    return state.replace(
        iterate=iterate.replace(x=x, y=y, z=z, z_bar=z_bar, prox_state=inner),
        best=where(value <= state.best.value, Best(x, value, state.distance), state.best),
        restarts=state.restarts.replace(is_due=jnp.asarray(False)),
    )


@program
def confirm(solver: Solver, state: Progress) -> Convergence:
    """Test a stop by the optimality conditions."""
    residuals, is_zero = relative_residuals(solver, state)
    # Under a τ that has grown long, any x is within rounding of 0.
    is_zero &= (getattr(state.rule, "gamma", 1.0) >= _LEAST_GAMMA) | ~state.iterate.x.any()
    found = solver.termination.confirm(state.termination, residuals, is_zero)
    # No x near this one meets all of g's constraints, so perhaps none does.
    status = jnp.where(jnp.isinf(residuals.infeasibility), Status.NEEDS_CERTIFICATE, found.status)
    return found.replace(status=jnp.int32(status))


@program(donate_argnames="state")
def record(solver: Solver, state: Progress) -> Progress:
    assert state.history is not None
    found = optimality(solver, state)
    residuals = found["primal_residual"], found["dual_residual"]
    entry = History(state.checked.epoch, *residuals, state.distance, state.rule.gamma)
    return state.replace(history=extended(state.history, entry))
