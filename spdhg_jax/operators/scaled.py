"""An operator with a factor on each row and column."""

import jax
from jax import Array

from spdhg_jax._core.vectors import Vector, scale
from spdhg_jax.operators.base import Operator


class ScaledOperator(Operator):
    """x ↦ rows · A(columns · x). Either may be None."""

    operator: Operator
    rows: Array | None
    columns: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.operator.shape

    def __call__(self, x: Array) -> Vector:
        return _times(self.rows, self.operator(_times(self.columns, x)))

    def adjoint(self, y: Vector) -> Array:
        return _times(self.columns, self.operator.adjoint(_times(self.rows, y)))

    def magnitudes(self, power: int) -> Operator | None:
        rows, columns = jax.tree.map(lambda factors: factors**power, (self.rows, self.columns))
        inner = self.operator.magnitudes(power)
        return inner and ScaledOperator(inner, rows, columns)


def _times(factors: Array | None, v: Vector) -> Vector:
    return v if factors is None else scale(factors, v)
