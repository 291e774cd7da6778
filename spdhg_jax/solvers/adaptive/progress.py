"""What a run of `solve` holds constant, what it carries along, and how both begin."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core.control import on_host
from spdhg_jax._core.exporting import exportable
from spdhg_jax._core.hashing import Digest
from spdhg_jax._core.programs import program
from spdhg_jax._core.pytree import Pytree
from spdhg_jax._core.vectors import Vector
from spdhg_jax.problem.norms import observed
from spdhg_jax.problem.problem import Problem, in_precision, laid_out_like_x
from spdhg_jax.solvers.adaptive.history import History, check_interval
from spdhg_jax.solvers.adaptive.preprocess import Preprocessing, back_projection, preprocess
from spdhg_jax.solvers.adaptive.restarts import Restarts, RestartState
from spdhg_jax.solvers.adaptive.termination import Convergence, Termination
from spdhg_jax.solvers.movement import Snapshot, snapshot
from spdhg_jax.solvers.rules.balanced import Balanced
from spdhg_jax.solvers.rules.base import Rule
from spdhg_jax.solvers.sampling import Sampling
from spdhg_jax.solvers.slabs import Slabs
from spdhg_jax.solvers.step import State, Steps, init


class Solver(Pytree):
    """The problem after preprocessing, and the components that run on it."""

    problem: Problem
    sampling: Sampling
    rule: Rule
    termination: Termination
    restarts: Restarts
    slabs: Slabs | None = None

    def at(self, now: "Progress") -> tuple[Problem, Steps, State]:
        return in_precision(self.problem), self.rule.steps(now.rule), now.iterate


@exportable
class Best(NamedTuple):
    """The point with the lowest objective, of the start and those at which the run restarted."""

    x: Array
    value: Array
    distance: Array


class Progress(Pytree):
    """All that `solve` needs to go on exactly where it stopped."""

    iterate: State
    checked: Snapshot
    """The iterate at the last convergence check, or the mean that it is to restart from."""
    rule: Any
    termination: Convergence
    restarts: RestartState
    best: Best
    seen: Array
    """The entries of x that some operator sees. Only they count in the distance."""
    fell_back: Array
    preprocessing: Preprocessing = None  # type: ignore[assignment]
    owner: Digest | None = None
    """The digest of the problem and sampling, in a state that `solve` hands out."""
    history: History | None = None

    @property
    def interval(self) -> Array:
        return check_interval(on_host(self.checked.epoch))

    @property
    def next_check(self) -> Array:
        return on_host(self.checked.epoch) + self.interval


def begin(
    problem: Problem, sampling: Sampling, tol: ArrayLike = 0.0, x0: Vector | None = None
) -> tuple[Solver, Progress]:
    """The solver, and its progress at epoch 0."""
    solver, progress_from = prepare(problem, sampling, tol)
    return solver, progress_from(x0, x0 is not None)


def prepare(
    problem: Problem, sampling: Sampling, tol: ArrayLike, donate: bool = False
) -> tuple[Solver, Callable[[Vector | None, bool], Progress]]:
    """`begin` in two parts. With `donate`, the solver takes over the problem's buffers."""
    preprocessing, columns = preprocess(problem, sampling)
    solver = solver_of(problem, sampling, tol, preprocessing, donate)

    def progress_from(x0: Vector | None, may_return: bool) -> Progress:
        """A run that `may_return` x0, should it find nothing better, first takes its objective."""
        x0 = None if x0 is None else preprocessing.inward(x0)
        return _first_progress(solver, preprocessing, columns, x0, may_return)

    return solver, progress_from


def solver_of(
    problem: Problem,
    sampling: Sampling,
    tol: ArrayLike,
    preprocessing: Preprocessing,
    donate: bool = False,
) -> Solver:
    problem, sampling = preprocessing.apply(problem, sampling, donate)
    return Solver(problem, sampling, Balanced(), Termination(tol), Restarts(), Slabs.of(problem))


@program
def copied(now: Progress) -> Progress:
    """For a run that donates its buffers."""
    return jax.tree.map(jnp.copy, now)


@program
def _first_progress(
    solver: Solver,
    preprocessing: Preprocessing,
    columns: Array | None,
    x0: Array | None,
    may_return: bool,
) -> Progress:
    problem = in_precision(solver.problem)
    rule = Balanced().init(problem, solver.sampling, columns)
    iterate, tau = init(problem, back_projection(problem) if x0 is None else x0), rule.first.tau
    inner = laid_out_like_x(problem, problem.prox_method.init(iterate.x, tau))
    iterate = iterate.replace(prox_state=inner)
    now = progress_at(solver, iterate, rule, observed(problem))
    restarts = now.restarts.replace(is_due=jnp.asarray(may_return, bool))
    return now.replace(restarts=restarts, preprocessing=jax.tree.map(jnp.copy, preprocessing))


@program
def reopened(solver: Solver, now: Progress) -> Progress:
    """The iterate, steps and epoch of `now`. Its distance is estimated anew, and so is z."""
    fresh = progress_at(solver, now.iterate, now.rule, observed(in_precision(solver.problem)))
    return fresh.replace(
        restarts=fresh.restarts.replace(is_due=jnp.asarray(True)),
        fell_back=now.fell_back,
        preprocessing=now.preprocessing,
        history=now.history,
    )


def progress_at(solver: Solver, iterate: State, rule: Any, seen: Array) -> Progress:
    """That of a run which begins at this iterate."""
    unknown = jnp.asarray(jnp.inf, iterate.x.real.dtype)
    return Progress(
        iterate=iterate,
        checked=snapshot(iterate),
        rule=rule,
        termination=solver.termination.init(unknown.dtype),
        restarts=laid_out_like_x(solver.problem, solver.restarts.init(iterate.x)),
        best=Best(iterate.x, unknown, unknown),
        seen=seen,
        fell_back=jnp.asarray(False),
    )
