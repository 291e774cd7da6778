"""Runs of optax's L-BFGS and Adam on the smooth problem.

One evaluation of the objective and its gradient applies every A_i and A_iᴴ once, so it is an epoch.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

import spdhg_jax as sj
from experiments.figures.cache import Arrays
from experiments.figures.setup import Case, make_problem


def adam(case: Case, rates: tuple[float, ...], short_epochs: int, epochs: int) -> Arrays:
    """Its rate is chosen as γ is: by the objective after the short run."""
    problem = make_problem(case)
    rate = min(rates, key=lambda rate: _adam(problem, rate, short_epochs)[-1])
    return {"rate": rate, "objectives": _adam(problem, rate, epochs)}


def lbfgs(case: Case, epochs: int) -> Arrays:
    """The objective at each iterate, and the epochs spent by then, its line searches included."""
    problem = make_problem(case)
    parts = _zero(problem)
    state = optax.lbfgs().init(parts)
    spent, objectives = [1], [_objective(parts, problem)]
    while spent[-1] < epochs:
        parts, state = _lbfgs_step(problem, parts, state)
        spent.append(spent[-1] + int(optax.tree.get(state, "num_linesearch_steps")))
        objectives.append(optax.tree.get(state, "value"))
    return {"epochs": spent, "objectives": objectives}


def _zero(problem: sj.Problem) -> Array:
    """x = 0, as its real and imaginary parts."""
    return jnp.zeros((2, *problem.shape))


def _objective(parts: Array, problem: sj.Problem) -> Array:
    return sj.objective(problem, lax.complex(*parts))


@jax.jit(static_argnames="epochs")
def _adam(problem: sj.Problem, learning_rate: float, epochs: int) -> Array:
    optimiser = optax.adam(learning_rate)

    def step(carry: tuple, _: None) -> tuple[tuple, Array]:
        parts, state = carry
        value, gradient = jax.value_and_grad(_objective)(parts, problem)
        updates, state = optimiser.update(gradient, state)
        return (optax.apply_updates(parts, updates), state), value

    start = _zero(problem)
    return lax.scan(step, (start, optimiser.init(start)), length=epochs + 1)[1]


@jax.jit
def _lbfgs_step(problem: sj.Problem, parts: Array, state: optax.OptState) -> tuple:
    def objective(parts: Array) -> Array:
        return _objective(parts, problem)

    value, gradient = optax.value_and_grad_from_state(objective)(parts, state=state)
    updates, state = optax.lbfgs().update(
        gradient, state, parts, value=value, grad=gradient, value_fn=objective
    )
    return optax.apply_updates(parts, updates), state
