"""A rule's state goes with the iterate, so that a resumed run goes on with its schedule."""

import jax

from spdhg_jax._core.hashing import digest
from spdhg_jax._core.shapes import shape_of
from spdhg_jax._core.vectors import where
from spdhg_jax.errors import InputError
from spdhg_jax.problem.problem import Problem
from spdhg_jax.solvers.rules.base import Rule
from spdhg_jax.solvers.sampling import Sampling
from spdhg_jax.solvers.step import State, Steps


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
