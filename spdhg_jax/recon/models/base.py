"""What the command asks of a regulariser. Nothing here loads JAX until a functional is made."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from spdhg_jax.functionals import Functional


class Model(NamedTuple):
    name: str
    """As `--reg` takes it."""
    functional: Callable[[float, tuple[int, ...]], "Functional"]
    """g, from λ and the axes of x that it may join."""
    default_lam: float
    """For data at the automatic scale. `python -m experiments.defaults` measures it."""
    degree: int = 1
    """g(c x) = c^degree g(x), by which the default follows the size of given maps."""
