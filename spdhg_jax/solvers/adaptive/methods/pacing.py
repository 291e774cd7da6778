"""An inner solver keeps pace with minibatches: it takes a step for each block that is selected."""

from spdhg_jax._core.pytree import static
from spdhg_jax._core.shapes import Shape
from spdhg_jax.functionals.base import Wrapper
from spdhg_jax.functionals.inner_solver import Terms
from spdhg_jax.solvers.adaptive.methods.base import Method, Setting
from spdhg_jax.solvers.sampling import draws_of

_MOST_STEPS = 4  # more than this saved no epochs


class Paced(Wrapper):
    """f, with at least so many inner `steps` for each prox."""

    steps: int = static()

    def linear_terms(self, shape: Shape) -> Terms | None:
        return self.f.linear_terms(shape)

    def steps_per_prox(self) -> int:
        return max(self.steps, self.f.steps_per_prox())


class Pacing(Method):
    def apply(self, setting: Setting) -> Setting:
        problem, g = setting.problem, setting.problem.g
        if g.has_own_solver or not g.linear_terms(problem.shape):
            return setting
        if (draws := draws_of(setting.sampling, problem)) is None or draws.ndim != 2:
            return setting
        paced = Paced(g, min(draws.shape[1], _MOST_STEPS))
        return setting.replace(problem=problem.replace(g=paced))
