"""How a run of `solve` begins, or is taken up again.

Before the first epoch it mixes the coils, flattens the unknowns, equilibrates, and guesses x.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.control import either, on_host
from spdhg_jax._core.devices import copy_to_device
from spdhg_jax._core.hashing import digest
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import Vector, placeholders, ratio, scale, vanishing, where, zeros_like
from spdhg_jax.errors import InputError
from spdhg_jax.functionals import Functional
from spdhg_jax.operators import Operator
from spdhg_jax.operators.base import FAINTEST_POWER
from spdhg_jax.problem.dualizing import partly_dualized
from spdhg_jax.problem.equilibration import equilibrate
from spdhg_jax.problem.flattening import flat
from spdhg_jax.problem.long_rows import find_rotations, rotated
from spdhg_jax.problem.mixing import find_mixing
from spdhg_jax.problem.norms import has_gram_bounds, observed
from spdhg_jax.problem.problem import (
    Problem,
    as_primal,
    checked_problem,
    checked_start,
    in_precision,
    laid_out_like_x,
)
from spdhg_jax.problem.walks import has_value, sum_blocks, warm_objective
from spdhg_jax.solvers.adaptive.loop import follow_up
from spdhg_jax.solvers.adaptive.restarts import Restarts
from spdhg_jax.solvers.adaptive.state import (
    LAST_EPOCH,
    MAX_EPOCHS,
    Owner,
    Preprocessing,
    Progress,
    Solver,
    empty_history,
    progress_at,
)
from spdhg_jax.solvers.adaptive.termination import Termination
from spdhg_jax.solvers.rules.balanced import Balanced
from spdhg_jax.solvers.sampling import Sampling, Shuffled, Uniform, as_sampling
from spdhg_jax.solvers.slabs import Slabs
from spdhg_jax.solvers.step import check_fit
from spdhg_jax.solvers.step import init as first_iterate


@standard_numerics
def init(
    problem: Problem,
    key: Array,
    tol: ArrayLike = 1e-3,
    max_epochs: int | Array = MAX_EPOCHS,
    *,
    sampling: Sampling | str = "shuffled",
    x0: Vector | None = None,
    state: Progress | None = None,
    history: bool = False,
    proven: bool = False,
    gamma: ArrayLike = 1.0,
    resumable: bool = True,
    donate: bool = False,
) -> tuple[Solver, Progress]:
    """The solver and its first state. The arguments before `gamma` are those of `solve`.

    Args:
        problem: What to minimise.
        key: Decides the selections.
        tol: The relative distance to reach, as estimated.
        max_epochs: The epoch at which to give up.
        sampling: A `Sampling` or its name.
        x0: The first x.
        state: That of an earlier run, to go on from. It is copied.
        history: Whether to record every convergence check.
        proven: Whether to run as the convergence theorem asks.
        gamma: The first balance of the steps. Under 1 gives a rough x sooner, and a fine one later.
        resumable: False saves a pass over the problem for its digest. Without digests, a run
            that is resumed keeps only its x.
        donate: Whether the solver may take over the memory of the problem, which is then unusable.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> solver, state = sj.adaptive.init(problem, jax.random.key(0))
        >>> while not sj.adaptive.terminate(solver, state):
        ...     state = sj.adaptive.step(solver, state)
        >>> sj.adaptive.postprocess(solver, state).x.round(2).tolist()
        [0.5, 0.5]
    """
    if not isinstance(history, bool):
        raise InputError("history must be True or False; to record more, pass a callback")
    problem = checked_problem(problem)
    stacks = len(problem.blocks)
    if proven:
        problem, sampling = proven_setting(problem, sampling)
    sampling, key = as_sampling(sampling, problem), checks.prng_key(key)
    tol, gamma = checks.nonnegative("tol", tol), checks.positive("gamma", gamma)
    if checks.is_concrete(max_epochs):
        max_epochs = min(checks.whole_number("max_epochs", max_epochs, least=0), LAST_EPOCH)
    x0 = None if x0 is None else checked_start(problem, x0)
    problem, sampling, x0, state = jax.tree.map(_constant, (problem, sampling, x0, state))
    owner = _owner(problem, sampling) if resumable else None
    restarts = Restarts(from_mean=not proven)
    given = Solver(problem, sampling, key, max_epochs, Termination(tol), restarts=restarts)
    given = given.replace(stacks=stacks)

    if state is None:
        solver, first = _begin(given, x0, gamma, donate)
    else:
        bare = state.replace(history=None, owner=None) if isinstance(state, Progress) else state
        check_fit(bare, jax.eval_shape(_begin, given)[1], x0)
        solver, first = _resume(given, state if history else state.replace(history=None), owner)
    if history and first.history is None:
        first = first.replace(history=empty_history(jnp.finfo(problem.dtype).dtype))
    if state is not None:
        first = follow_up(solver, first)
    return solver, first.replace(owner=owner)


def _constant(leaf: Any) -> Any:
    """The derivative comes from the minimiser alone. A NumPy array might change later."""
    if isinstance(leaf, np.ndarray):
        return copy_to_device(leaf)
    return leaf if checks.is_concrete(leaf) else lax.stop_gradient(leaf)


def preprocessed(given: Solver, preprocessing: Preprocessing, donate: bool = False) -> Solver:
    """The solver for a problem as the user gave it."""
    problem, sampling = preprocessing.apply(given.problem, given.sampling, donate)
    return given.replace(problem=problem, sampling=sampling, slabs=Slabs.of(problem))


def _begin(
    given: Solver, x0: Vector | None = None, gamma: ArrayLike = 1.0, donate: bool = False
) -> tuple[Solver, Progress]:
    problem = given.problem
    rotations = find_rotations(problem)
    rows, columns = equilibrate(flat(rotated(problem, rotations)))
    mixing = find_mixing(problem, may_concentrate=type(given.sampling) is Shuffled)
    preprocessing = Preprocessing(mixing, rows, problem.shape, rotations)
    solver = preprocessed(given, preprocessing, donate)
    x0 = None if x0 is None else preprocessing.inward(x0)
    return solver, _first_progress(solver, preprocessing, columns, x0, gamma)


@program
def _first_progress(
    solver: Solver,
    preprocessing: Preprocessing,
    columns: Array | None,
    x0: Array | None,
    gamma: ArrayLike,
) -> Progress:
    """`columns` is a factor on τ for each entry of x, if they need any."""
    problem = in_precision(solver.problem)
    rule = Balanced().init(problem, solver.sampling, columns)
    iterate = first_iterate(problem, back_projection(problem) if x0 is None else x0)
    inner = laid_out_like_x(problem, problem.prox_method.init(iterate.x, rule.first.tau))
    rule = rule.replace(gamma=jnp.asarray(gamma, rule.gamma.dtype))
    state = progress_at(solver, iterate.replace(prox_state=inner), rule, observed(problem))
    if x0 is not None:  # it is the result if the run finds nothing better
        value = warm_objective(problem, iterate.x, inner).astype(state.best.value.dtype)
        state = state.replace(best=state.best._replace(value=jnp.fmin(value, jnp.inf)))
    return state.replace(preprocessing=jax.tree.map(jnp.copy, preprocessing))


def _owner(problem: Problem, sampling: Sampling) -> Owner:
    """The kind of g counts with the rest, since the set-up depends on it."""
    weights, kind = jax.tree.flatten(problem.g)
    rest = problem.replace(g=jax.tree.unflatten(kind, [None] * len(weights))), sampling
    return Owner(digest(rest, problem.dtype), digest(weights, problem.dtype))


def _resume(given: Solver, state: Progress, owner: Owner | None) -> tuple[Solver, Progress]:
    """The duals, steps and distance of another problem would give a wrong x for converged.

    A problem that a GPU has built again may differ by rounding. Its run goes on, but has to show
    again that it has converged. If only g's values differ, as on a path of weights, a new run
    begins with the set-up and the iterate of the last one.
    """
    is_same: Any = False
    is_near = has_same_blocks = is_same
    if owner is not None and state.owner is not None:
        blocks, g = state.owner
        has_same_blocks = on_host(owner.blocks.is_near(blocks))
        is_same = on_host(owner.blocks.is_same(blocks)) & on_host(owner.g.is_same(g))
        is_near = has_same_blocks & on_host(owner.g.is_near(g))
    state = state.replace(owner=None)

    def go_on() -> tuple[Solver, Progress]:
        solver = preprocessed(given, state.preprocessing)
        reopened = partial(_reopened, solver, state, is_near)
        return solver, copied(either(is_same, lambda: state, reopened))

    def keep_only_x() -> tuple[Solver, Progress]:
        x0 = jnp.where(jnp.isfinite(state.iterate.x).all(), state.iterate.x, 0)
        solver, first = _begin(given, state.preprocessing.outward(x0))
        return solver, first.replace(history=state.history and empty_history(x0.real.dtype))

    # The duals of a run that was far from a saddle point may have grown without bound.
    is_a_path = has_same_blocks & (on_host(state.distance) < 1)
    return either(is_near | is_a_path, go_on, keep_only_x)


@program
def copied(state: Progress) -> Progress:
    """For a run that donates its buffers."""
    return jax.tree.map(jnp.copy, state)


@program
def _reopened(solver: Solver, state: Progress, is_same_run: Array) -> Progress:
    """The iterate of `state`. Its distance is estimated anew, and so is z."""
    problem, _, iterate = solver.at(state)
    history = state.history and empty_history(iterate.x.real.dtype)
    anew = jnp.zeros_like(state.epoch), state.rule.anew(), jnp.asarray(False), history
    going_on = state.epoch, state.rule, state.fell_back, state.history
    epoch, rule, fell_back, history = where(is_same_run, going_on, anew)
    fresh = progress_at(solver, iterate.replace(epoch=epoch), rule, observed(problem))
    return fresh.replace(
        restarts=fresh.restarts.replace(is_due=jnp.asarray(True)),
        fell_back=fell_back,
        preprocessing=state.preprocessing,
        history=history,
    )


def back_projection(problem: Problem) -> Array | None:
    """Σ A_iᴴ b_i over the windows' power. None unless the blocks are squared errors in windows."""
    stack, *others = problem.blocks
    is_windowed = stack.operator.window_field and stack.f.data_field and stack.f.is_quadratic
    if others or stack.count == 1 or not (is_windowed and has_gram_bounds(problem)):
        return None
    x = placeholders(problem.shape, problem.dtype)

    def of_block(_: Array, A: Operator, f: Functional, __: None) -> tuple[Array, Array]:
        # The nearest minimiser of f: its data, but 0 where they have no weight.
        data = f.prox(zeros_like(jax.eval_shape(A, x)), 1 / vanishing(x))
        image = as_primal(problem, A.adjoint(data))
        return image, jnp.asarray(A.gram_bound(), image.real.dtype)

    image, power = sum_blocks(problem, of_block)
    return scale(ratio(1, jnp.maximum(power, FAINTEST_POWER * power.max())), image)


def proven_setting(problem: Problem, sampling: Sampling | str) -> tuple[Problem, Sampling]:
    """Independent draws and exact proxes. "shuffled" is only `solve`'s default.

    The convergence theorem of Chambolle, Delplancke, Ehrhardt, Schönlieb and Tang (2024) then
    covers the run: the step rule keeps τ σ_i within the bound, and its changes have a finite sum.
    """
    if sampling != "shuffled" and not isinstance(as_sampling(sampling), Uniform):
        raise InputError("proven=True draws the blocks uniformly; leave out sampling")
    if not has_value(problem):
        raise InputError("proven=True needs convex functionals, not a denoiser; leave it out")
    exact = partly_dualized(problem)[0]
    if not exact.prox_method.is_exact:
        raise InputError(
            f"proven=True needs exact proxes, and g, a {type(problem.g).__name__}, has only an "
            "inner solver; write it as blocks with unknowns of their own, or leave proven out"
        )
    return exact, as_sampling("uniform", exact)
