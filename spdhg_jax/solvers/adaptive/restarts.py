"""When to restart: z from y, which clears its rounding, and iterates that circle from a mean."""

import jax.numpy as jnp
from jax import Array

from spdhg_jax._core.programs import program
from spdhg_jax._core.pytree import Pytree, static
from spdhg_jax._core.vectors import add, real_product, scale, totals, where
from spdhg_jax.solvers.movement import Movement, Snapshot


class RestartState(Pytree):
    heading: Array
    """The change in x between the last two checks."""
    largest_size: Array
    """The squared length of the iterates at its largest, since the last restart."""
    is_due: Array


class Restarts(Pytree):
    first_epoch: float = static(default=100)
    """From here on, a pass over the blocks at every check adds less than a twentieth."""
    shrinkage: float = static(default=1e4)
    """When the squared length has fallen by this, rounding at the earlier size would show."""
    from_mean: bool = static(default=True)
    """No theorem covers a restart from the mean."""

    def init(self, x: Array) -> RestartState:
        return RestartState(jnp.zeros_like(x), jnp.zeros((), x.real.dtype), jnp.asarray(False))

    def update(self, state: RestartState, moved: Movement) -> tuple[Array, Array, Array]:
        """The new `largest_size` and `is_due`, and whether the iterates circle, for `onward`."""
        before, after, size = moved.before, moved.after, moved.x_size + moved.y_size
        is_late = moved.epoch >= self.first_epoch
        is_due = is_late | (self.shrinkage * size < state.largest_size)

        def along(x: Array, x0: Array, earlier: Array, tau: Array) -> dict[str, Array]:
            return {"onward": real_product(x - x0, earlier) / tau}

        turns_back = totals(along, after.x, before.x, state.heading, moved.steps.tau)["onward"] < 0
        circles = self.from_mean & is_late & turns_back
        largest = jnp.where(is_due, size, jnp.fmax(size, state.largest_size))
        return largest, is_due, circles


@program(donate_argnames=("heading", "before"))
def onward(
    heading: Array, before: Snapshot, after: Snapshot, circles: Array
) -> tuple[Array, Snapshot]:
    """The new heading, and the point to go on from. The mean is PDLP's remedy for circling.

    It is a program of its own, so that the new arrays can take the memory of the old ones.
    """
    mean = scale(0.5, add(before, after))._replace(epoch=after.epoch)
    return after.x - before.x, where(circles, mean, after)
