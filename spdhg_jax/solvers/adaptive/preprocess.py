"""Before `solve` runs, it mixes the coils, flattens the unknowns, equilibrates, and guesses x."""

import jax
import jax.numpy as jnp
from jax import Array

from spdhg_jax._core.pytree import Pytree, static
from spdhg_jax._core.shapes import Shape, flattened, is_shape, placeholders, unflattened
from spdhg_jax._core.vectors import Vector, ratio, scale, vanishing, zeros_like
from spdhg_jax.functionals import Functional
from spdhg_jax.operators import Operator
from spdhg_jax.problem.norms import has_gram_bounds
from spdhg_jax.problem.preprocessing.equilibration import equilibrate, with_rows
from spdhg_jax.problem.preprocessing.flattening import flat
from spdhg_jax.problem.preprocessing.mixing import Mixing, find_mixing
from spdhg_jax.problem.problem import Problem, as_primal
from spdhg_jax.problem.prox import ProxPolicy
from spdhg_jax.problem.walks import sum_blocks
from spdhg_jax.solvers.sampling import Sampling, Shuffled, Spaced, draws_of

# More inner steps than this saved no epochs, and a longer gap between proxes began to cost some.
_MOST_INNER_STEPS = _LONGEST_GAP = 4
FAINTEST = 0.1  # of the windows' largest power; dividing by less would raise the noise


class Preprocessing(Pytree):
    """What `preprocess` found. It goes with a run's state, so that the run resumes exactly."""

    mixing: Mixing
    rows: tuple[Array | None, ...]
    shape: Shape = static()

    def apply(
        self, problem: Problem, sampling: Sampling, donate: bool = False
    ) -> tuple[Problem, Sampling]:
        if self.mixing.is_concentrated is not None and self.mixing.strong is not None:
            sampling = Spaced(self.mixing.is_concentrated, self.mixing.strong)
        problem = with_rows(flat(self.mixing.apply(problem, donate)), self.rows)
        return _with_prox_policy(problem, sampling), sampling

    def inward(self, x: Vector) -> Array:
        return x if is_shape(self.shape) else flattened(x)

    def outward(self, x: Array) -> Vector:
        return x if is_shape(self.shape) else unflattened(x, self.shape)

    def outward_duals(self, problem: Problem, y: tuple[Vector, ...]) -> tuple[Vector, ...]:
        """Those of the user's own blocks, from those of `problem`, which `apply` made."""
        pairs = zip(y, self.rows, strict=True)
        return self.mixing.unmixed(problem, tuple(y if r is None else y * r for y, r in pairs))


def preprocess(problem: Problem, sampling: Sampling) -> tuple[Preprocessing, Array | None]:
    """Also a factor on τ for each entry of x, if they need any."""
    rows, columns = equilibrate(flat(problem))
    mixing = find_mixing(problem, may_concentrate=type(sampling) is Shuffled)
    return Preprocessing(mixing, rows, problem.shape), columns


def _with_prox_policy(problem: Problem, sampling: Sampling) -> Problem:
    """An inner solver takes a step for each block of a minibatch. A costly prox is skipped."""
    if (draws := draws_of(sampling, problem)) is None or problem.prox_policy.exact:
        return problem
    steps, minibatch = (*draws.shape, 1)[:2]
    policy = ProxPolicy(False, min(minibatch, _MOST_INNER_STEPS), min(steps, _LONGEST_GAP))
    return problem.replace(prox_policy=policy)


def back_projection(problem: Problem) -> Array | None:
    """Σ A_iᴴ b_i over the windows' power. None unless the blocks are squared errors in windows."""
    stack, *others = problem.blocks
    is_windowed = stack.operator.window_field and stack.f.data_field and stack.f.is_quadratic
    if others or stack.count == 1 or not (is_windowed and has_gram_bounds(problem)):
        return None
    x = placeholders(problem.shape, problem.dtype)

    def of_block(_: Array, A: Operator, f: Functional, __: None) -> tuple[Array, Array]:
        # The nearest minimiser of f: its data, but 0 where they have no weight.
        data = f.prox(zeros_like(jax.eval_shape(A, x)), 1 / vanishing(x))
        image = as_primal(problem, A.adjoint(data))
        return image, jnp.asarray(A.gram_bound(), image.real.dtype)

    image, power = sum_blocks(problem, of_block)
    return scale(ratio(1, jnp.maximum(power, FAINTEST * power.max())), image)
