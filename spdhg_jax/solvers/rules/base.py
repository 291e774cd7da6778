"""What a solver asks of a step rule."""

from typing import Any, ClassVar, NamedTuple

from spdhg_jax._core.pytree import Pytree
from spdhg_jax.problem.problem import Problem
from spdhg_jax.solvers.movement import Movement
from spdhg_jax.solvers.sampling import Sampling
from spdhg_jax.solvers.step import State, Steps


class Change(NamedTuple):
    """What one step did."""

    before: State
    after: State
    dual_residual: Any
    """Σ ‖Δy_i / σ_i − A_i Δx‖₁ / p_i over the selected blocks, for a rule that asks; or None."""
    dx: Any
    """Δx. With it in the place of `before.x`, a GPU need not keep a copy of that."""


class Rule(Pytree):
    """The base class: pure functions and a state of their own, as in an optax transformation.

    Your own gives `init`, and perhaps `update`, `steps` and `sampling`. It answers for its own
    step bound.

    Attributes:
        reads_dual_residual: Whether `update` needs `change.dual_residual`, which costs one more
            call of A_i a step.

    Examples:
        >>> class Damped(sj.rules.Rule):
        ...     theta: float
        ...
        ...     def init(self, problem, sampling):
        ...         return sj.step_sizes(problem, sampling=sampling).replace(theta=self.theta)
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> sj.pdhg(problem, rule=Damped(0.9)).x.round(3).tolist()
        [0.5, 0.5]
    """

    reads_dual_residual: ClassVar[bool] = False

    def sampling(self, problem: Problem) -> Sampling | str:
        """The sampling of a run that names none."""
        return "uniform"

    def init(self, problem: Problem, sampling: Sampling) -> Any:
        """The first state, which is any pytree of arrays."""
        raise NotImplementedError(f"{type(self).__name__} needs an init method")

    def steps(self, state: Any) -> Steps:
        """Those of the next step. By default, the state is the `Steps` themselves."""
        return state

    def update(self, state: Any, change: Change) -> Any:
        """The state after one step, which took the iterate `change.before` to `change.after`."""
        return state

    def _at_check(self, state: Any, moved: Movement) -> Any:
        """In `solve`, which holds the steps between two convergence checks, in place of that."""
        return state
