"""One step of SPDHG. PDHG is the same step with every block selected."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from spdhg_jax._core.hashing import Digest
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.pytree import Pytree
from spdhg_jax._core.vectors import Vector, absolute_sum, add, scale, subtract, where, zeros
from spdhg_jax.errors import InputError
from spdhg_jax.functionals import Functional
from spdhg_jax.functionals.base import check_step
from spdhg_jax.operators import Operator
from spdhg_jax.problem.problem import (
    Problem,
    as_primal,
    checked_problem,
    checked_start,
    in_precision,
    laid_out_like_x,
)
from spdhg_jax.problem.selection import Selection, check_selection, update_selected
from spdhg_jax.problem.walks import zero_duals
from spdhg_jax.solvers.sampling import Sampling, Spaced


class Steps(Pytree):
    """The step sizes τ and σ_i, and the probabilities p_i that they were made for.

    Attributes:
        tau: The step of x; or one for each entry, if g `takes_step_array`.
        sigma: The step of each block's y. Or a tuple with an array for each stack of blocks, whose
            rows are one number or have a step for each entry of y.
        probabilities: The chance that a step selects each block.
        theta: θ, the factor on the extrapolation; or one for each block. None is 1.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> sj.step_sizes(problem).probabilities.tolist()
        [0.5, 0.5]
    """

    tau: Array
    sigma: Any
    probabilities: Array
    theta: Any = None
    _inner_steps: Array | None = None
    """How many steps g's inner solver takes at least, where `solve` adapts that."""


class State(Pytree):
    """An iterate.

    Attributes:
        x: The primal variable.
        y: The dual variables, one entry for each stack of blocks.
        z: Aᴴy.
        z_bar: z, extrapolated along the last step's change.
        prox_state: That of g's inner solver. For a g with `linear_terms`, such as total variation,
            its `duals` holds one dual variable a term.
        epoch: How many epochs have run.
        rule_state: That of a step rule which changes the steps; or None.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> [y.shape for y in sj.init(problem).y]
        [(2, 1)]
    """

    x: Vector
    y: tuple[Vector, ...]
    z: Vector
    z_bar: Vector
    prox_state: Any
    epoch: Array
    rule_state: Any = None
    _rule_owner: Digest | None = None
    """The digest of the rule, problem and sampling that `rule_state` is of."""


@standard_numerics
def step(problem: Problem, steps: Steps, state: State, selection: Selection) -> State:
    """Update x, and then the selected blocks: a block's number, several, or None for all.

    Args:
        problem: What to minimise.
        steps: Within the bound τ σ_i ‖A_i‖² < p_i, as `step_sizes` gives them.
        state: From `init` or the last step.
        selection: The blocks to update.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> sj.step(problem, sj.step_sizes(problem), sj.init(problem), 0).y[0].any(1).tolist()
        [True, False]
    """
    return step_with_residual(problem, steps, state, selection, wants_residual=False)[0]


@jax.named_scope("spdhg_step")  # for a profiler
def step_with_residual(
    problem: Problem, steps: Steps, state: State, selection: Selection, wants_residual: bool
) -> tuple[State, Array | None]:
    """The paper's five lines. Also the dual residual, if an adaptive step rule wants it."""
    check_selection(selection, problem.count)
    check_step(problem.g, steps.tau)
    problem = in_precision(problem)
    prox_g = problem.prox_method.with_steps(steps._inner_steps)
    tau, p = steps.tau, jnp.asarray(steps.probabilities)
    theta = jnp.broadcast_to(1 if steps.theta is None else steps.theta, p.shape)

    # x ← prox_τg(x − τ z̄)
    x, prox_state = prox_g(subtract(state.x, scale(tau, state.z_bar)), tau, state.prox_state)

    def update_block(i: Array, A: Operator, f: Functional, y: Vector, sigma: Array) -> tuple:
        # y_i ← prox_σf_i*(y_i + σ_i A_i x)
        y_new = f.conjugate_prox(add(y, scale(sigma, A(x))), sigma)
        # δ_i = A_iᴴ (the change in y_i)
        delta = as_primal(problem, A.adjoint(subtract(y_new, y)))
        residual = None
        if wants_residual:
            mismatch = subtract(scale(1 / sigma, subtract(y_new, y)), A(subtract(x, state.x)))
            residual = lax.stop_gradient(absolute_sum(mismatch) / p[i])
        return y_new, (delta, scale(theta[i] / p[i], delta), residual)

    # This runs `update_block` on each selected block, stores its y_i, and adds up the rest.
    y, sums = update_selected(problem, update_block, state.y, steps.sigma, selection)
    delta, extrapolation, residual = sums
    # z ← z + δ, and z̄ ← z + θ δ / p
    z = add(state.z, delta)
    z_bar = add(z, extrapolation)
    return state.replace(x=x, y=y, z=z, z_bar=z_bar, prox_state=prox_state), residual


def run_epoch(
    take_step: Callable[[State, Selection], State],
    sampling: Sampling,
    probabilities: Array,
    key: Array,
    state: State,
) -> State:
    """Draw the selections of the state's epoch, and take one step for each."""
    # A key for each epoch number makes a resumed run equal an unbroken one.
    selections = sampling.draw(jax.random.fold_in(key, state.epoch), state.epoch, probabilities)
    if selections is None:
        state = take_step(state, None)
    elif isinstance(sampling, Spaced):
        state = _run_until_padding(take_step, selections, state)
    else:
        state, _ = lax.scan(lambda s, i: (take_step(s, i), None), state, selections)
    return state.replace(epoch=state.epoch + 1)


def _run_until_padding(
    take_step: Callable[[State, Selection], State], selections: Array, state: State
) -> State:
    """A step for each selection before the first −1.

    Under `vmap`, a loop whose length differs from row to row would copy all of y at every turn.
    So all rows take the turns of the longest, and a turn that selects nothing is undone.
    """
    count, is_batched = _longest(jnp.sum(selections >= 0))

    def turn(k: Array, state: State) -> State:
        return take_step(state, selections[k])

    def masked_turn(k: Array, state: State) -> State:
        new = take_step(state, selections[k, None])
        kept = where(selections[k] >= 0, new.replace(y=()), state.replace(y=()))
        return kept.replace(y=new.y)

    # The compiler knows `is_batched`, and drops the other branch.
    return lax.cond(
        is_batched,
        lambda: lax.fori_loop(0, count, masked_turn, state),
        lambda: lax.fori_loop(0, count, turn, state),
    )


@custom_vmap
def _longest(count: Array) -> tuple[Array, Array]:
    """The largest count among the rows of a `vmap`, and whether there is a `vmap`."""
    return count, jnp.asarray(False)


@_longest.def_vmap
def _longest_of_rows(rows: int, is_batched: list[bool], counts: Array) -> tuple:
    return (_longest(counts.max())[0], jnp.asarray(True)), (False, False)


def run_until(
    problem: Problem, steps: Steps, sampling: Sampling, key: Array, state: State, end: ArrayLike
) -> State:
    """Run up to the epoch `end`, which may be traced."""
    take_step = functools.partial(step, problem, steps)
    epoch = functools.partial(run_epoch, take_step, sampling, steps.probabilities, key)
    return lax.while_loop(lambda state: state.epoch < end, epoch, state)


@standard_numerics
def init(problem: Problem, x0: Vector | None = None) -> State:
    """The paper's start: x = x0 or 0, and y = z = z̄ = 0.

    Args:
        problem: What to minimise.
        x0: The first x.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> sj.init(problem).x.tolist()
        [0.0, 0.0]
    """
    problem = checked_problem(problem)
    return _init(problem, None if x0 is None else checked_start(problem, x0))


@jax.jit
def _init(problem: Problem, x0: Array | None) -> State:
    problem = in_precision(problem)
    zero = zeros(problem.shape, problem.dtype)
    one = jnp.ones((), jnp.finfo(problem.dtype).dtype)
    x = zero if x0 is None else as_primal(problem, x0)
    x, zero, inner = laid_out_like_x(problem, (x, zero, problem.prox_method.init(x, one)))
    return State(x, zero_duals(problem), zero, zero, inner, jnp.zeros((), jnp.int32))


def check_fit(state: Any, expected: Any, x0: ArrayLike | None) -> None:
    """Refuse to go on from a state that does not have the `expected` shapes."""

    import chex  # only here, since it takes a third of a second to import

    if x0 is not None:
        raise InputError("x0 and state both say where to start; give only one")
    try:
        chex.assert_trees_all_equal_structs(state, expected)
        chex.assert_trees_all_equal_shapes_and_dtypes(jax.eval_shape(lambda: state), expected)
    except AssertionError as error:
        raise InputError(
            "state is not the `.state` of this solver on a problem of this kind and shape; "
            "pass that, or pass the earlier x as x0"
        ) from error
