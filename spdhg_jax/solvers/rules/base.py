"""What a solver asks of a step rule, and how the rule's state is resumed."""

from typing import Any, ClassVar, NamedTuple

import jax

from spdhg_jax._core.hashing import digest
from spdhg_jax._core.pytree import Pytree
from spdhg_jax._core.vectors import shape_of, where
from spdhg_jax.errors import InputError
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
    """Δx. With it in place of `before.x`, a GPU need not keep a copy of that."""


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


def changes_steps(rule: Rule) -> bool:
    return type(rule).update is not Rule.update


def without_rule(state: State) -> State:
    return state.replace(rule_state=None, _rule_owner=None)


def with_rule_state(problem: Problem, rule: Rule, sampling: Sampling, state: State) -> State:
    """Steps that were made for another problem might break this one's bound, so they start anew."""
    first = rule.init(problem, sampling)
    if not isinstance(rule.steps(first), Steps):
        raise InputError(
            f"{type(rule).__name__}.init must give Steps, as sj.step_sizes does; for a state of "
            "another kind, add a steps method that makes Steps of it"
        )
    if not changes_steps(rule):
        return state.replace(rule_state=first, _rule_owner=None)
    owner = digest((rule, problem, sampling), problem.dtype)
    layouts = [jax.tree.flatten(shape_of(tree)) for tree in (first, state.rule_state)]
    if state._rule_owner is not None and layouts[0] == layouts[1]:
        first = where(owner.is_near(state._rule_owner), state.rule_state, first)
    return state.replace(rule_state=first, _rule_owner=owner)
