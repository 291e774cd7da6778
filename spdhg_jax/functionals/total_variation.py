"""Total variation."""

from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.pytree import static
from spdhg_jax._core.shapes import whole_numbers
from spdhg_jax.functionals.base import Functional
from spdhg_jax.functionals.inner_solver import Terms
from spdhg_jax.functionals.norms import L1, GroupL1
from spdhg_jax.operators.gradient import BOUNDARIES, Gradient


class TotalVariation(Functional):
    """weight · Σ_pixels (Σ_axes |x − roll(x, 1, axis)|²)^½.

    As g, its prox is an inner solver that goes on where the last prox stopped. `dualize` turns it
    into an exact block.

    Args:
        weight: λ ≥ 0: one number, or one for each pixel.
        isotropic: False sums the moduli of the differences instead.
        boundary: "periodic", or "neumann" for no difference across the edge.
        axes: The axes to take differences along; by default all.
        inner_steps: How many steps the inner solver takes for each prox.

    Examples:
        >>> float(sj.TotalVariation(boundary="neumann")(jnp.array([0.0, 0.0, 3.0, 3.0])))
        3.0
    """

    weight: ArrayLike = 1.0
    isotropic: bool = static(default=True, kw_only=True)
    boundary: str = static(default="periodic", kw_only=True)
    axes: tuple[int, ...] | None = static(default=None, kw_only=True)
    inner_steps: int = static(default=1, kw_only=True)
    takes_step_array = True
    weight_field = "weight"
    is_finite = is_bounded_below = True

    def __post_init__(self) -> None:
        self._set(weight=checks.nonnegative("weight (λ)", self.weight))
        self._set(axes=None if self.axes is None else whole_numbers("axes", self.axes))
        checks.one_of("boundary", self.boundary, BOUNDARIES)
        checks.whole_number("inner_steps", self.inner_steps)

    def linear_terms(self, shape: tuple[int, ...]) -> Terms:
        norm = GroupL1 if self.isotropic else L1
        return ((Gradient(shape, axes=self.axes, boundary=self.boundary), norm(self.weight)),)

    @property
    def least_inner_steps(self) -> int:  # type: ignore[override]
        return self.inner_steps
