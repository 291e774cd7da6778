"""What a run of `solve` holds constant, and what it carries from step to step."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from spdhg_jax._core import checks
from spdhg_jax._core.control import on_host
from spdhg_jax._core.hashing import Digest
from spdhg_jax._core.pytree import Pytree, exportable, static
from spdhg_jax._core.vectors import Shape, Vector, flattened, is_shape, unflattened
from spdhg_jax.problem.equilibration import with_rows
from spdhg_jax.problem.flattening import flat
from spdhg_jax.problem.long_rows import Rotation, rotated
from spdhg_jax.problem.mixing import Mixing
from spdhg_jax.problem.problem import (
    Problem,
    in_precision,
    laid_out_like_x,
)
from spdhg_jax.problem.prox import ProxPolicy
from spdhg_jax.solvers.adaptive.restarts import Restarts, RestartState
from spdhg_jax.solvers.adaptive.termination import Convergence, Termination
from spdhg_jax.solvers.movement import Snapshot, snapshot
from spdhg_jax.solvers.rules.balanced import Balanced
from spdhg_jax.solvers.rules.base import Rule
from spdhg_jax.solvers.sampling import Sampling, Spaced, draws_of
from spdhg_jax.solvers.slabs import Slabs
from spdhg_jax.solvers.step import State, Steps

MAX_EPOCHS = 2000
"""The default. A check falls on it, so that the last epochs count."""
LAST_EPOCH = 2**30


@exportable
class History(NamedTuple):
    """One entry a check. Those beyond the last have 0 epochs, and are NaN."""

    epochs: Array
    primal_residual: Array
    dual_residual: Array
    distance: Array
    gamma: Array


def check_interval(epoch: Any) -> Array:
    """It grows, so that slow movement stands out from the sampling's noise."""
    xp: Any = jnp if isinstance(epoch, Array) else np
    interval, left = xp.maximum(2, epoch // 8), MAX_EPOCHS - epoch
    return xp.where(left > 0, xp.minimum(interval, left), interval)


def empty_history(real: DTypeLike) -> History:
    length = _checks_until(LAST_EPOCH)
    return History(
        jnp.zeros(length, jnp.int32), *(jnp.full(length, jnp.nan, real) for _ in range(4))
    )


def extended(history: History, entry: History) -> History:
    position = jnp.sum(history.epochs > 0)
    return History(
        *(column.at[position].set(new) for column, new in zip(history, entry, strict=True))
    )


def trimmed(history: History, max_epochs: ArrayLike) -> History:
    """To the checks that were made; or, where that is traced, to those that could have been."""
    length = len(history.epochs)
    if checks.is_concrete(history):
        length = int(np.count_nonzero(history.epochs))
    elif isinstance(max_epochs, int):
        length = _checks_until(max_epochs)
    return History(*(column[:length] for column in history))


def _checks_until(last: int) -> int:
    count = epoch = 0
    while (epoch := epoch + int(check_interval(epoch))) <= last:
        count += 1
    return count


# More inner steps than this saved no epochs, and a longer gap between proxes began to cost some.
_MOST_INNER_STEPS = _LONGEST_GAP = 4


class Preprocessing(Pytree):
    """What `init` found. It goes with a run's state, so that the run resumes exactly."""

    mixing: Mixing
    rows: tuple[Array | None, ...]
    shape: Shape = static()
    rotations: tuple[Rotation | None, ...]

    def apply(
        self, problem: Problem, sampling: Sampling, donate: bool = False
    ) -> tuple[Problem, Sampling]:
        if self.mixing.is_concentrated is not None and self.mixing.strong is not None:
            sampling = Spaced(self.mixing.is_concentrated, self.mixing.strong)
        problem = rotated(self.mixing.apply(problem, donate), self.rotations)
        problem = with_rows(flat(problem), self.rows)
        return _with_prox_policy(problem, sampling), sampling

    def inward(self, x: Vector) -> Array:
        return x if is_shape(self.shape) else flattened(x)

    def outward(self, x: Array) -> Vector:
        return x if is_shape(self.shape) else unflattened(x, self.shape)

    def outward_duals(self, problem: Problem, y: tuple[Vector, ...]) -> tuple[Vector, ...]:
        """Those of the user's own blocks, from those of `problem`, which `apply` made."""

        def of_stack(
            stack: Any, y: Vector, rows: Array | None, rotation: Rotation | None
        ) -> Vector:
            f, y = (stack.f, y) if rows is None else (stack.f.f, y * rows)
            return y if rotation is None else rotation.original_duals(f, y)

        by_stack = map(of_stack, problem.blocks, y, self.rows, self.rotations)
        return self.mixing.unmixed(problem, tuple(by_stack))


def _with_prox_policy(problem: Problem, sampling: Sampling) -> Problem:
    """An inner solver takes a step for each block of a minibatch. A costly prox is skipped."""
    if (draws := draws_of(sampling, problem)) is None or problem.prox_policy.exact:
        return problem
    steps, minibatch = (*draws.shape, 1)[:2]
    policy = ProxPolicy(False, min(minibatch, _MOST_INNER_STEPS), min(steps, _LONGEST_GAP))
    return problem.replace(prox_policy=policy)


class Solver(Pytree):
    """What stays the same throughout a run. `init` makes it, and its other fields are internal.

    Attributes:
        problem: The problem after preprocessing. Its minimiser is the same, but its coils may be
            mixed, its rows scaled, and several unknowns flattened into one.
        sampling: The sampling that it runs with.
        key: Decides the selections.
        max_epochs: The epoch at which to give up.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> solver, state = sj.adaptive.init(problem, jax.random.key(0))
        >>> solver.problem.count, int(solver.max_epochs)
        (2, 2000)
    """

    problem: Problem
    sampling: Sampling
    key: Array
    max_epochs: int | Array
    termination: Termination
    rule: Rule = dataclasses.field(default_factory=Balanced)
    restarts: Restarts = dataclasses.field(default_factory=Restarts)
    slabs: Slabs | None = None
    stacks: int | None = static(default=None)
    """How many stacks of blocks are the user's, if a proven run has added others."""

    def at(self, state: "Progress") -> tuple[Problem, Steps, State]:
        return in_precision(self.problem), self.rule.steps(state.rule), state.iterate

    def next_stop(self, state: "Progress", until: ArrayLike) -> Array:
        """The epoch at which a step ends."""
        ends = state.next_check, on_host(self.max_epochs), on_host(until)
        minimum = np.minimum if checks.is_concrete(ends) else jnp.minimum
        return functools.reduce(minimum, ends)


@exportable
class Best(NamedTuple):
    """The point with the lowest objective, of the start and those at which the run restarted."""

    x: Array
    value: Array
    distance: Array


@exportable
class Owner(NamedTuple):
    """The digests of the problem and sampling that a state belongs to."""

    blocks: Digest
    """Of all but g's values."""
    g: Digest


class Progress(Pytree):
    """All that a run needs to go on exactly where it stopped. Its other fields are internal.

    Attributes:
        epoch: How many epochs have run.
        distance: The estimate of ‖x − x*‖ / ‖x*‖ at the last convergence check.
        iterate: The `State` of the solver's problem.
        seen: The entries of x that count in the distance. `mri.sense` leaves out its background.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> solver, state = sj.adaptive.init(problem, jax.random.key(0))
        >>> int(state.epoch), float(state.distance)
        (0, inf)
    """

    iterate: State
    checked: Snapshot
    """The iterate at the last convergence check, or the mean that it is to restart from."""
    rule: Any
    termination: Convergence
    restarts: RestartState
    best: Best
    seen: Array
    fell_back: Array
    preprocessing: Preprocessing = None  # type: ignore[assignment]
    owner: Owner | None = None
    """None unless the state is to be resumed."""
    history: History | None = None

    @property
    def epoch(self) -> Array:
        return self.iterate.epoch

    @property
    def distance(self) -> Array:
        return self.termination.distance

    @property
    def interval(self) -> Array:
        return check_interval(on_host(self.checked.epoch))

    @property
    def next_check(self) -> Array:
        return on_host(self.checked.epoch) + self.interval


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
