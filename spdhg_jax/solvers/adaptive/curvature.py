"""The slowest rate at which an error in x can be dying, measured from a random start.

Near a point, an epoch shrinks the error by about n τ H, where H is the Hessian on the entries
that g leaves free. Its least eigenvalue shows a slow direction before that has been seen to move.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from spdhg_jax._core.hashing import noise_like
from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import Vector, add, ratio, scale, subtract
from spdhg_jax.functionals import Functional
from spdhg_jax.functionals.inner_solver import InnerState
from spdhg_jax.operators import Operator
from spdhg_jax.operators.spectrum import least_eigenvalue
from spdhg_jax.problem.problem import Problem, as_primal
from spdhg_jax.problem.walks import map_rows, sum_blocks
from spdhg_jax.solvers.adaptive.state import Progress, Solver
from spdhg_jax.solvers.adaptive.termination import Convergence
from spdhg_jax.solvers.step import State, Steps

_NUDGE = 3e-3  # of a prox's argument: far above rounding, and small enough to cross few kinks


@program
def measure_curvature(solver: Solver, progress: Progress) -> Convergence:
    (problem, steps, state), epochs = solver.at(progress), progress.interval
    x, g, tau = state.x, problem.g, steps.tau
    count = solver.sampling._steps_an_epoch(steps.probabilities)

    def stiffness(i: Array, A: Operator, f: Functional, y: Vector) -> Vector:
        """How far y_i answers a lasting change in A_i x between two checks: f'', or less."""
        sigma = steps.sigma[i]
        slopes = _slopes(lambda v: f.conjugate_prox(v, sigma), add(y, scale(sigma, A(x))))
        return jax.tree.map(lambda s: sigma * s / (1 - s + s / epochs), slopes)

    weights = map_rows(problem, stiffness, state.y)
    root, own = jnp.sqrt(count * tau), count * tau * jnp.asarray(g.convexity(), tau.dtype)
    if g.separable:
        slopes = _slopes(lambda v: g.prox(v, tau), x - scale(tau, state.z))
        bends = jnp.where(slopes < 1 - _NUDGE, count * (1 - slopes), 0)
        root, own = root * (slopes > _NUDGE), jnp.maximum(own, bends)

    def hessian(v: Array) -> Array:
        def of_block(_: Array, A: Operator, __: Functional, w: Vector) -> Array:
            return as_primal(problem, A.adjoint(jax.tree.map(scale, w, A(scale(root, v)))))

        return scale(root, sum_blocks(problem, of_block, weights)) + scale(own, v)

    def excited(i: Array, A: Operator, _: Functional, w: Vector) -> Array:
        noise = noise_like(i, jax.eval_shape(A, x))
        return as_primal(problem, A.adjoint(jax.tree.map(scale, jax.tree.map(jnp.sqrt, w), noise)))

    # A direction that no operator sees and g does not push along is a line of minimisers.
    pushes = (sum_blocks(problem, excited, weights), _subgradient(problem, steps, state))
    start = add(*(_unit(scale(root, push)) for push in pushes))
    rate = jnp.stack([state.epoch.astype(tau.dtype), least_eigenvalue(hessian, start), tau.mean()])
    return solver.termination.with_curvature(progress.termination, rate)


def _slopes(prox: Callable[[Vector], Vector], v: Vector) -> Vector:
    """The derivative of each entry of a separable prox, from 0 to 1."""

    def nudge(leaf: Array) -> Array:
        size = jnp.abs(leaf) + jnp.abs(leaf).mean() * _NUDGE
        return _NUDGE * jnp.where(size > 0, size, 1)

    nudges = jax.tree.map(nudge, v)
    changes = subtract(prox(add(v, nudges)), prox(v))
    return jax.tree.map(lambda change, by: jnp.clip(change.real / by, 0, 1), changes, nudges)


def _subgradient(problem: Problem, steps: Steps, state: State) -> Array:
    if isinstance(state.prox_state, InnerState):
        return state.prox_state.subgradient
    return problem.g.conjugate_prox(scale(1 / steps.tau, state.x) - state.z, 1 / steps.tau)


def _unit(v: Array) -> Array:
    return scale(ratio(1, jnp.abs(v).max()), v)
