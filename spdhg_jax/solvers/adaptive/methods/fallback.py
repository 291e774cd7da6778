"""Where `solve` goes when it stalls: independent draws and exact proxes, as in the theorem."""

import jax

from spdhg_jax._core.vectors import add
from spdhg_jax.problem.dualizing import block_terms, dualize
from spdhg_jax.problem.problem import in_precision
from spdhg_jax.solvers.adaptive.methods.base import Method, Setting
from spdhg_jax.solvers.adaptive.methods.preconditioning import first_steps
from spdhg_jax.solvers.adaptive.review.movement import all_duals
from spdhg_jax.solvers.sampling import as_sampling
from spdhg_jax.solvers.step import State


class Fallback(Method):
    """It takes over a run midway. The duals of g's inner solver become those of added blocks."""

    before: Setting

    @classmethod
    def set_up(cls, setting: Setting) -> "Fallback":
        return cls(setting)

    def apply(self, setting: Setting) -> Setting:
        exact = in_precision(dualize(setting.problem))
        setting = Setting(exact, as_sampling("uniform", exact), setting.columns)
        return setting.replace(steps=first_steps(setting))

    def take_over(self, state: State) -> State:
        problem = self.before.problem
        if not block_terms(problem):
            return state
        pull = state.prox_state.subgradient
        return state.replace(
            y=all_duals(state), z=state.z + pull, z_bar=state.z_bar + pull, prox_state=()
        )

    def map_back(self, setting: Setting, state: State) -> tuple[Setting, State]:
        """The inverse of `take_over`, so that a stored state has one form."""
        problem, stacks = self.before.problem, len(self.before.problem.blocks)
        if not (terms := block_terms(problem)):
            return self.before, state
        duals = jax.tree.map(lambda leaf: leaf[0], state.y[stacks:])
        pull = add(*(K.adjoint(p) for (K, _), p in zip(terms, duals, strict=True)))
        fresh = problem.g.init(state.x, self.before.steps.tau)
        inner = fresh._replace(duals=duals, subgradient=pull)
        return self.before, state.replace(
            y=state.y[:stacks], z=state.z - pull, z_bar=state.z_bar - pull, prox_state=inner
        )
