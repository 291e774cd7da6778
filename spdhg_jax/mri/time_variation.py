"""Total variation along one of the counters that share a scan's axis of frames."""

from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core.indexing import resized
from spdhg_jax._core.pytree import static
from spdhg_jax.functionals import L1, Functional
from spdhg_jax.functionals.inner_solver import Terms
from spdhg_jax.operators import Operator
from spdhg_jax.operators.gradient import Gradient, SlabGradient


class TimeVariation(Functional):
    """weight · Σ |x_t − x_(t−1)|, with t along `counter`; `axis` factors into `lengths`."""

    weight: ArrayLike
    axis: int = static()
    lengths: tuple[int, ...] = static()
    counter: int = static()
    wraps: bool = static()
    takes_step_array = True
    weight_field = "weight"
    is_finite = is_bounded_below = True

    def linear_terms(self, shape: tuple[int, ...]) -> Terms:
        axis = self.axis % len(shape)
        apart = (*shape[:axis], *self.lengths, *shape[axis + 1 :])
        boundary = "periodic" if self.wraps else "neumann"
        gradient = Gradient(apart, axes=(axis + self.counter,), boundary=boundary)
        return ((FrameDifference(gradient, shape), L1(self.weight)),)


class FrameDifference(Operator):
    """A `Gradient` along one axis, for an x and a result in which that is part of a longer one."""

    gradient: Gradient
    shape: tuple[int, ...] = static()
    is_local = True  # frames share their maps, so a pixel has one step in all of them

    def __call__(self, x: Array) -> Array:
        return self.gradient(x.reshape(self.gradient.shape))[0].reshape(self.shape)

    def adjoint(self, y: Array) -> Array:
        return self.gradient.adjoint((y.reshape(self.gradient.shape),)).reshape(self.shape)

    def gram_bound(self) -> float:
        return self.gradient.gram_bound()

    def on_slab(self, axis: int, places: Array) -> Operator | None:
        if self.shape[axis:] != self.gradient.shape[axis:]:
            return None
        gradient = self.gradient.on_slab(axis, places)
        if isinstance(gradient, SlabGradient):  # the axis is that of time
            return None
        return self.replace(gradient=gradient, shape=resized(self.shape, axis, places))
