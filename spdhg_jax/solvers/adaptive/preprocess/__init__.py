"""What `solve` does to a problem before it runs. None of it changes the minimiser."""

from jax import Array

from spdhg_jax._core.pytree import Pytree, static
from spdhg_jax._core.shapes import Shape, flattened, is_shape, unflattened
from spdhg_jax._core.vectors import Vector
from spdhg_jax.problem.problem import Problem
from spdhg_jax.problem.prox import ProxPolicy
from spdhg_jax.solvers.adaptive.preprocess.equilibrate import equilibrate, with_rows
from spdhg_jax.solvers.adaptive.preprocess.flatten import flat
from spdhg_jax.solvers.adaptive.preprocess.mix import Mixing, find_mixing
from spdhg_jax.solvers.sampling import Sampling, draws_of

# More inner steps than this saved no epochs, and a longer gap between proxes began to cost some.
_MOST_INNER_STEPS = _LONGEST_GAP = 4


class Preprocessing(Pytree):
    """What `preprocess` found. It goes with a run's state, so that the run resumes exactly."""

    mixing: Mixing
    rows: tuple[Array | None, ...]
    shape: Shape = static()

    def apply(self, problem: Problem, sampling: Sampling) -> tuple[Problem, Sampling]:
        problem, sampling = self.mixing.apply(problem, sampling)
        return _with_prox_policy(with_rows(flat(problem), self.rows), sampling), sampling

    def inward(self, x: Vector) -> Array:
        return x if is_shape(self.shape) else flattened(x)

    def outward(self, x: Array) -> Vector:
        return x if is_shape(self.shape) else unflattened(x, self.shape)


def preprocess(problem: Problem, sampling: Sampling) -> tuple[Preprocessing, Array | None]:
    """Also a factor on τ for each entry of x, if they need any."""
    rows, columns = equilibrate(flat(problem))
    return Preprocessing(find_mixing(problem, sampling), rows, problem.shape), columns


def _with_prox_policy(problem: Problem, sampling: Sampling) -> Problem:
    """An inner solver takes a step for each block of a minibatch. A costly prox is skipped."""
    if (draws := draws_of(sampling, problem)) is None or problem.prox_policy.exact:
        return problem
    steps, minibatch = (*draws.shape, 1)[:2]
    policy = ProxPolicy(False, min(minibatch, _MOST_INNER_STEPS), min(steps, _LONGEST_GAP))
    return problem.replace(prox_policy=policy)
