"""The state of a run of `solve`: how it begins, and how it goes on."""

import jax
import jax.numpy as jnp
from jax import Array

from spdhg_jax._core.pytree import Pytree
from spdhg_jax.problem.norms import observed
from spdhg_jax.problem.problem import Problem, in_precision
from spdhg_jax.solvers.adaptive import movement, stopping
from spdhg_jax.solvers.adaptive.balance import useful_gammas
from spdhg_jax.solvers.adaptive.methods import METHODS
from spdhg_jax.solvers.adaptive.methods.base import Method, Setting
from spdhg_jax.solvers.sampling import Sampling
from spdhg_jax.solvers.step import State, init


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
    distance: Array
    """The latest estimate; NaN once the iterates have diverged."""
    fell_back: Array
    owner: Array | None = None
    """The digest of the problem and sampling, in a state that `solve` hands out."""


def begin(
    problem: Problem, sampling: Sampling, x0: Array | None = None
) -> tuple[Setting, Progress]:
    """The setting to run in, and the progress at epoch 0."""
    setting, methods = Setting(problem, sampling), {}
    for name, kind in METHODS.items():
        methods[name] = kind.set_up(setting)
        setting = methods[name].apply(setting)
    return setting, _first_progress(setting, methods, x0)


def resume(problem: Problem, sampling: Sampling, progress: Progress) -> tuple[Setting, Progress]:
    """As `begin`, from a copy of `progress`, which the run may then use up."""
    setting = Setting(problem, sampling)
    for name in METHODS:
        setting = progress.methods[name].apply(setting)
    return setting, copied(progress)


def mapped_back(setting: Setting, progress: Progress) -> tuple[Setting, State]:
    state = progress.iterate
    for name in reversed(METHODS):
        setting, state = progress.methods[name].map_back(setting, state)
    return setting, state


@jax.jit
def copied(progress: Progress) -> Progress:
    return jax.tree.map(jnp.copy, progress)


@jax.jit
def _first_progress(setting: Setting, methods: dict[str, Method], x0: Array | None) -> Progress:
    iterate, problem = init(setting.problem, x0), in_precision(setting.problem)
    iterate = iterate.replace(prox_state=problem.g.init(iterate.x, setting.steps.tau))
    useful = useful_gammas(problem, setting.steps)
    gamma = jnp.clip(1, useful.least, useful.drifting).astype(setting.steps.sigma.dtype)
    return Progress(
        iterate=iterate,
        methods=jax.tree.map(jnp.copy, methods),
        gamma=gamma,
        seen=observed(problem),
        anchor=movement.anchor_at(iterate),
        pace=stopping.first_pace(gamma.dtype),
        distance=jnp.inf * gamma,
        fell_back=jnp.asarray(False),
    )
