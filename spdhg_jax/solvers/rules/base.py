"""What a solver asks of a step rule, and the rule that never changes the steps."""

from typing import Any

from spdhg_jax._core.pytree import Pytree
from spdhg_jax.problem.problem import Problem
from spdhg_jax.solvers.movement import Movement
from spdhg_jax.solvers.sampling import Sampling
from spdhg_jax.solvers.step import Steps


class Rule(Pytree):
    """A pair of pure functions and a state of its own, as an optax transformation is."""

    def init(self, problem: Problem, sampling: Sampling) -> Any:
        """The first state."""
        raise NotImplementedError

    def update(self, state: Any, moved: Movement) -> Any:
        """The state after the iterates have `moved` under its steps."""
        return state

    def steps(self, state: Any) -> Steps:
        return state


class Constant(Rule):
    """The paper's: the same steps throughout."""

    given: Steps

    def init(self, problem: Problem, sampling: Sampling) -> Steps:
        return self.given
