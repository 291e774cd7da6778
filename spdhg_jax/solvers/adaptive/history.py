"""What a run of `solve` looked like at each of its convergence checks."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from spdhg_jax._core import checks
from spdhg_jax._core.exporting import exportable

LAST_EPOCH = 2**30


@exportable
class History(NamedTuple):
    """One entry a check. Those beyond the last have 0 epochs, and are NaN."""

    epochs: Array
    primal_residual: Array
    dual_residual: Array
    distance: Array
    gamma: Array


def check_interval(epoch: ArrayLike) -> Array:
    """It grows, so that slow movement stands out from the sampling's noise."""
    return (jnp if isinstance(epoch, Array) else np).maximum(2, epoch // 8)  # type: ignore[operator]


def empty_history(real: DTypeLike) -> History:
    length = _checks_until(LAST_EPOCH)
    return History(
        jnp.zeros(length, jnp.int32), *(jnp.full(length, jnp.nan, real) for _ in range(4))
    )


def extended(history: History, entry: History) -> History:
    place = jnp.sum(history.epochs > 0)
    return History(*(column.at[place].set(new) for column, new in zip(history, entry, strict=True)))


def trimmed(history: History, max_epochs: ArrayLike) -> History:
    """To the checks that were made; or, where that is traced, to those that could have been."""
    length = len(history.epochs)
    if checks.is_concrete(history):
        length = int(np.count_nonzero(history.epochs))
    elif isinstance(max_epochs, int):
        length = _checks_until(max_epochs)
    return History(*(column[:length] for column in history))


def _checks_until(last: int) -> int:
    count = epoch = 0
    while (epoch := epoch + int(check_interval(epoch))) <= last:
        count += 1
    return count
