"""Where `solve` starts when the blocks see x through windows: in MRI, the zero-filled image."""

import jax.numpy as jnp
from jax import Array

from spdhg_jax._core.vectors import ratio, scale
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

    def of_block(_: Array, A: Operator, f: Functional, __: None) -> tuple[Array, Array]:
        image = as_primal(problem, A.adjoint(getattr(f, str(f.data_field))))
        return image, jnp.asarray(A.gram_bound(), image.real.dtype)

    image, power = sum_blocks(problem, of_block)
    return scale(ratio(1, jnp.maximum(power, FAINTEST * power.max())), image)
