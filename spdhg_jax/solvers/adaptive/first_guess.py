"""Where `solve` starts when the blocks see x through windows: in MRI, the zero-filled image."""

import jax
import jax.numpy as jnp
from jax import Array

from spdhg_jax._core.shapes import placeholders
from spdhg_jax._core.vectors import ratio, scale, vanishing, zeros_like
from spdhg_jax.functionals import Functional
from spdhg_jax.operators import Operator
from spdhg_jax.problem.norms import has_gram_bounds
from spdhg_jax.problem.problem import Problem, as_primal
from spdhg_jax.problem.walks import sum_blocks

FAINTEST = 0.1  # of the windows' largest power; dividing by less would raise the noise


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
