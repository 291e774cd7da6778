"""The state of a run of `solve`: how it begins, and how it goes on."""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core.exporting import exportable
from spdhg_jax._core.programs import program
from spdhg_jax._core.pytree import Pytree
from spdhg_jax._core.vectors import Vector
from spdhg_jax.problem.norms import observed
from spdhg_jax.problem.problem import Problem, in_precision
from spdhg_jax.problem.walks import objective_at_zero, warm_objective
from spdhg_jax.solvers.adaptive.methods import METHODS
from spdhg_jax.solvers.adaptive.methods.base import Method, Setting
from spdhg_jax.solvers.adaptive.review import movement, stopping
from spdhg_jax.solvers.adaptive.review.balance import least_gamma
from spdhg_jax.solvers.sampling import Sampling
from spdhg_jax.solvers.step import State, init


class Verdict(IntEnum):
    """Why a run cannot go on."""

    NONE = 0
    PRECISION = 1
    INFEASIBLE = 2
    UNBOUNDED = 3


@exportable
class Best(NamedTuple):
    """The point with the lowest objective, of the start and those that were audited."""

    x: Array
    value: Array
    distance: Array


@exportable
class Agenda(NamedTuple):
    """The work that is too costly for every review, and what decides when it is due."""

    audit: Array
    examination: Array
    audited_size: Array
    examined_sizes: Array
    examined_epoch: Array
    sizes: Array
    """The squared lengths of x and y, in the norm of the first steps."""


class Progress(Pytree):
    """All that `solve` needs to go on exactly where it stopped."""

    iterate: State
    """An iterate of the problem after `methods`."""
    methods: dict[str, Method]
    gamma: Array
    """The balance now, relative to the first steps."""
    seen: Array
    anchor: movement.Anchor
    pace: stopping.Pace
    evidence: stopping.Evidence
    measured: stopping.Measurement
    best: Best
    agenda: Agenda
    verdict: Array
    distance: Array
    """The latest estimate; NaN once the iterates have diverged."""
    fell_back: Array
    owner: Array | None = None
    """The digest of the problem and sampling, in a state that `solve` hands out."""


def begin(
    problem: Problem, sampling: Sampling, x0: Vector | None = None
) -> tuple[Setting, Progress]:
    """The setting to run in, and the progress at epoch 0."""
    setting, methods = Setting(problem, sampling), {}
    for name, kind in METHODS.items():
        methods[name] = kind.set_up(setting)
        setting, x0 = methods[name].apply(setting), x0 if x0 is None else methods[name].inward(x0)
    return setting, _first_progress(setting, methods, x0)


def resume(problem: Problem, sampling: Sampling, progress: Progress) -> tuple[Setting, Progress]:
    """As `begin`, from a copy of `progress`, which the run may then use up."""
    return applied(problem, sampling, progress.methods), copied(progress)


def applied(problem: Problem, sampling: Sampling, methods: dict[str, Method]) -> Setting:
    setting = Setting(problem, sampling)
    for name in METHODS:
        setting = methods[name].apply(setting)
    return setting


def outward(x: Array, methods: dict[str, Method]) -> Vector:
    """An x of the setting, as the user's problem has it."""
    for name in reversed(METHODS):
        x = methods[name].outward(x)
    return x


def mapped_back(setting: Setting, progress: Progress) -> tuple[Setting, State]:
    state = progress.iterate
    for name in reversed(METHODS):
        setting, state = progress.methods[name].map_back(setting, state)
    return setting, state


@program
def copied(progress: Progress) -> Progress:
    return jax.tree.map(jnp.copy, progress)


@program
def _first_progress(setting: Setting, methods: dict[str, Method], x0: Array | None) -> Progress:
    iterate, problem = init(setting.problem, x0), in_precision(setting.problem)
    iterate = iterate.replace(prox_state=problem.g.init(iterate.x, setting.steps.tau))
    gamma = jnp.maximum(least_gamma(problem, setting.steps), 1)
    x, state = iterate.x, iterate.prox_state
    value = objective_at_zero(problem, state) if x0 is None else warm_objective(problem, x, state)
    return unreviewed(iterate, jax.tree.map(jnp.copy, methods), gamma, observed(problem), value)


def unreviewed(
    iterate: State, methods: dict[str, Method], gamma: Array, seen: Array, value: ArrayLike
) -> Progress:
    """Progress from an iterate of which only the objective's `value` is known."""
    zero, no = jnp.zeros_like(gamma), jnp.asarray(False)
    sizes = jnp.zeros(2, gamma.dtype)
    return Progress(
        iterate=iterate,
        methods=methods,
        gamma=gamma,
        seen=seen,
        anchor=movement.anchor_at(iterate),
        pace=stopping.first_pace(gamma.dtype),
        evidence=stopping.Evidence(zero + jnp.inf, zero, zero, zero),
        measured=stopping.Measurement(zero, gamma, zero),
        best=Best(iterate.x, jnp.asarray(value, gamma.dtype), zero + jnp.inf),
        agenda=Agenda(no, no, zero, sizes, zero, sizes),
        verdict=jnp.int32(Verdict.NONE),
        distance=zero + jnp.inf,
        fell_back=no,
    )
