"""Equilibration, which makes up for badly scaled rows and columns.

Rows and columns are rescaled in turn, as by Sinkhorn and Knopp (1967). A column's factor
becomes part of that entry's τ. A row's is a change of the dual variable, which the operator and the
functional undo between them. Operators with a closed-form bound say their own scales through it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from spdhg_jax._core.hashing import noise_like
from spdhg_jax._core.indexing import taken
from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import (
    Vector,
    abs_squared,
    add,
    dtype_of,
    largest,
    ratio,
    scale,
    where,
    zeros_like,
)
from spdhg_jax.functionals import Functional
from spdhg_jax.functionals.base import Wrapper
from spdhg_jax.operators import Operator
from spdhg_jax.operators.spectrum import ROUGH, SAFETY
from spdhg_jax.problem.blocks import Blocks
from spdhg_jax.problem.norms import has_gram_bounds
from spdhg_jax.problem.problem import Problem, as_primal, in_precision
from spdhg_jax.problem.walks import map_rows, sum_blocks, zero_duals

Rows = tuple[Array | None, ...]
"""A factor for each entry of y, or None for a stack that takes none."""

_SWEEPS = 2  # one is exact if only rows or only columns differ, and a second settles both
_PROBES = 16  # for an operator whose entries are not known; a length is then known to about 20%
_NOISE = 3.0  # probed lengths within this factor of the typical one are taken for equal
_HEAVIEST_ROW = 2.0  # in squared length; a very long row acts as a constraint, and needs no more
_ROUNDINGS = 100  # by which a sum of entries that are 0 may miss 0, as after an FFT
_LARGE_BLOCK = 2**14  # entries of an array; the passes over a smaller block take no time
# A row of zeros only adds a constant. With this factor its y is too small to count in any check.
_EMPTY, _ENDLESS = 2.0**50, 1e10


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

    def norm(self, dtype: DTypeLike | None = None) -> Array:
        size = max(map(jnp.size, jax.tree.leaves(self)))
        return self._norm_within(ROUGH if size >= _LARGE_BLOCK else SAFETY, dtype)

    def magnitudes(self, power: int) -> Operator | None:
        rows, columns = jax.tree.map(lambda factors: factors**power, (self.rows, self.columns))
        inner = self.operator.magnitudes(power)
        return inner and ScaledOperator(inner, rows, columns)

    @property
    def separate_axes(self) -> tuple[int, int] | None:
        return self.operator.separate_axes

    def on_slab(self, axis: int, places: Array) -> Operator | None:
        inner, rows = self.operator.on_slab(axis, places), self.rows
        if rows is not None and self.separate_axes is not None:
            rows = taken(rows, self.separate_axes[1] - rows.ndim, places)
        return inner and ScaledOperator(inner, rows, taken(self.columns, axis, places))


class ScaledFunctional(Wrapper):
    """y ↦ f(y / rows), for a separable f."""

    rows: Array

    def __call__(self, y: Array) -> Array:
        return self.f(scale(1 / self.rows, y))

    def conjugate_prox(self, v: Array, step: ArrayLike) -> Array:
        # With an endless step the prox gives f's slope at 0, whatever v is.
        is_empty = self.rows == _EMPTY
        v = jnp.where(is_empty, 0, scale(self.rows, v))
        y = self.f.conjugate_prox(v, jnp.where(is_empty, _ENDLESS, step * self.rows**2))
        return scale(1 / self.rows, y)

    def conjugate(self, y: Array) -> Array:
        return self.f.conjugate(scale(self.rows, y))

    def _inward(self, v: Array, step: ArrayLike) -> tuple[Array, ArrayLike]:
        return scale(1 / self.rows, v), step / self.rows**2

    def _outward(self, x: Array) -> Array:
        return scale(self.rows, x)

    def _second_derivative(self, of_f: ArrayLike) -> Array:
        return jnp.where(self.rows == _EMPTY, 0, jnp.asarray(of_f) / self.rows**2)


def with_rows(problem: Problem, rows: Rows) -> Problem:
    def scaled(stack: Blocks, rows: Array | None) -> Blocks:
        if rows is None:
            return stack
        operator, f = ScaledOperator(stack.operator, rows), ScaledFunctional(stack.f, rows)
        return stack.replace(operator=operator, f=f)

    return problem.replace(blocks=tuple(map(scaled, problem.blocks, rows)))


def with_columns(problem: Problem, columns: Array) -> Problem:
    """The problem whose operators have the norms that count when τ is multiplied by `columns`."""
    roots = jnp.sqrt(columns)[None]
    blocks = (s.replace(operator=ScaledOperator(s.operator, None, roots)) for s in problem.blocks)
    return problem.replace(blocks=tuple(blocks))


def unscaled(f: Functional, Ax: Vector) -> Vector:
    """A block's Ax, in the units that the user gave it."""
    return scale(1 / f.rows, Ax) if isinstance(f, ScaledFunctional) else Ax


def equilibrate(problem: Problem) -> tuple[Rows, Array | None]:
    """The factors on the rows, and those on τ."""
    if has_gram_bounds(problem) and not any(map(_masks_a_barrier, problem.blocks)):
        return (None,) * len(problem.blocks), None
    return _sinkhorn(problem)


def _masks_a_barrier(stack: Blocks) -> bool:
    """Where a mask is 0, a logarithm in f would send y off without end."""
    is_barrier = _is_loss(stack.f) and not stack.f.is_finite
    return is_barrier and stack.operator.window_field is not None


def _is_loss(f: Functional) -> bool:
    return f.is_bounded_below and not f.has_constraint


@program
def _sinkhorn(problem: Problem) -> tuple[Rows, Array | None]:
    problem = in_precision(lax.stop_gradient(problem))
    columns = jnp.ones(problem.shape, jnp.finfo(problem.dtype).dtype)
    ones = jax.tree.map(lambda leaf: jnp.ones_like(leaf.real), zero_duals(problem))
    takes_rows = [
        stack.f.separable
        and isinstance(y, Array)
        and (stack[0][0].gram_bound() is None or _masks_a_barrier(stack))
        for stack, y in zip(problem.blocks, ones, strict=True)
    ]

    curvatures = map_rows(problem, _curvatures, ones)

    def sweep(k: int, weights: tuple) -> tuple:
        rows, columns, _ = weights
        powers = map_rows(problem, lambda i, A, *_: row_powers(problem, i, A, columns), rows)
        rows = tuple(map(_row_weights, powers, curvatures, takes_rows))
        if problem.g.takes_step_array:
            columns = _inverse(
                sum_blocks(problem, lambda i, A, _, w: column_powers(problem, i, A, w), rows)
            )
        return rows, columns, powers

    rows, columns, powers = lax.fori_loop(0, _SWEEPS, sweep, (ones, columns, ones))
    is_probed = any(stack[0][0].magnitudes(2) is None for stack in problem.blocks)

    def relative(weights: Array) -> Array:
        weights = weights / _typical(weights)
        is_noise = is_probed and jnp.maximum(weights, 1 / weights).max() <= _NOISE**2
        return jnp.where(is_noise, 1, weights)

    def of_stack(stack: Blocks, weights: Array, powers: Array, takes: bool) -> Array | None:
        if not takes:
            return None
        return jnp.where((powers == 0) & _is_loss(stack.f), _EMPTY, jnp.sqrt(relative(weights)))

    factors = tuple(map(of_stack, problem.blocks, rows, powers, takes_rows))
    return factors, relative(columns) if problem.g.takes_step_array else None


def row_powers(
    problem: Problem, i: Array, A: Operator, weights: Array, probes: int = _PROBES
) -> Vector:
    """Σ_k |A_jk|² weights_k for each row j."""
    if (squares := A.magnitudes(2)) is not None:
        return squares(weights)
    return _probed(A, weights, jnp.zeros(problem.shape, problem.dtype), i, probes)


def column_powers(
    problem: Problem, i: Array, A: Operator, weights: Vector, probes: int = _PROBES
) -> Array:
    """Σ_j |A_jk|² weights_j for each column k."""
    if (squares := A.magnitudes(2)) is not None:
        return squares.adjoint(weights)
    y = jax.eval_shape(A, jnp.zeros(problem.shape, problem.dtype))
    return _probed(lambda y: as_primal(problem, A.adjoint(y)), weights, y, i, probes)


def _probed(
    apply: Callable[[Vector], Vector], weights: Vector, like: Vector, i: Array, probes: int
) -> Vector:
    """The mean of |apply(v)|² over random v whose entries have these variances."""

    def power(seed: Array) -> Vector:
        v = jax.tree.map(
            lambda w, noise: scale(jnp.sqrt(w), noise), weights, noise_like(seed, like)
        )
        return jax.tree.map(lambda leaf: abs_squared(leaf) / probes, apply(v))

    seeds = i * probes + jnp.arange(probes)
    zero = zeros_like(jax.eval_shape(power, seeds[0]))
    powers = lax.scan(lambda total, seed: (add(total, power(seed)), None), zero, seeds)[0]
    # What an FFT leaves of a zero would get a step so long that g's inner solver stood still.
    rounding = (_ROUNDINGS * jnp.finfo(dtype_of(like)).eps) ** 2 * largest(powers)
    return jax.tree.map(lambda leaf: jnp.where(leaf > rounding, leaf, 0), powers)


def _curvatures(i: Array, A: Operator, f: Functional, ones: Vector) -> Vector:
    return scale(f.curvature(), ones) if f.separable and isinstance(ones, Array) else ones


def _row_weights(powers: Vector, curvatures: Vector, one_each: bool) -> Vector:
    """The factors on σ: the geometric mean of two choices, where f has curvature.

    Rows of equal length allow the longest steps. A σ in proportion to the curvature makes all of y
    converge at one rate. In PET the two differ by a factor of hundreds, and either alone is slower.
    """
    if not one_each:
        peak = jnp.max(jnp.stack([leaf.max() for leaf in jax.tree.leaves(powers)]))
        return jax.tree.map(lambda leaf: jnp.full_like(leaf, ratio(1, peak, 1)), powers)
    for_equal_lengths = _inverse(powers)
    factors = jnp.sqrt(curvatures) / jnp.sqrt(for_equal_lengths)
    is_curved = factors > 0
    factors = jnp.minimum(factors / _typical(factors, is_curved), _HEAVIEST_ROW)
    return for_equal_lengths * jnp.where(is_curved, factors, 1)


def _inverse(powers: Array) -> Array:
    """1 / powers. A row or column that is zero, to rounding, counts as a typical one."""
    is_real = powers > powers.max() * jnp.finfo(powers.dtype).eps ** 3
    return ratio(1, jnp.where(is_real, powers, _typical(powers, is_real)), 1)


def _typical(values: Array, where: Array | bool = True) -> Array:
    logarithms = jnp.log(jnp.where(where, values, 1))
    return jnp.exp(
        ratio(logarithms.sum(), jnp.sum(where & jnp.ones(values.shape, bool), dtype=values.dtype))
    )


def _times(factors: Array | None, v: Vector) -> Vector:
    return v if factors is None else scale(factors, v)


# The sums of the rows and of the columns of |A|, or what can stand in for them.


def absolute_sums(A: Operator, x: Vector) -> tuple[Vector, Vector]:
    """Some r and c for which r^-½ A c^-½ has a norm of at most 1."""
    dtype, y = jax.tree.leaves(x)[0].dtype, jax.eval_shape(A, x)
    ones = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, jnp.finfo(dtype).dtype), (x, y))
    if (absolute := A.magnitudes(1)) is not None:
        return absolute(ones[0]), absolute.adjoint(ones[1])
    if (bound := A.gram_bound()) is not None:
        return A.norm(dtype), jax.tree.map(lambda d: ratio(d, A.norm(dtype)), bound)
    if not all(isinstance(one, Array) for one in ones):
        return A.norm(dtype), A.norm(dtype)
    # The entries are hidden. If none seems negative, A is |A|; a measurement makes that safe.
    (rows, by_rows), (columns, by_columns) = _plain_sums(A, x), _plain_sums(A.H, y)
    rows, columns = where(by_rows & by_columns, (rows, columns), ones[::-1])
    size = ScaledOperator(A, lax.rsqrt(rows), lax.rsqrt(columns)).norm(dtype)
    return size * rows, size * columns


def _plain_sums(A: Operator, like: Array) -> tuple[Array, Array]:
    """The sums of the rows, kept above their rounding; and whether |A v| ≤ A |v| for a random v."""
    v = noise_like(0, like)
    sums, above = A(jnp.ones_like(v)).real, A(jnp.abs(v).astype(v.dtype)).real
    rounding = _ROUNDINGS * jnp.finfo(sums.dtype).eps * sums.max()
    seems_nonnegative = jnp.all(jnp.abs(A(v)) <= above + rounding) & (rounding > 0)
    return jnp.maximum(sums, rounding), seems_nonnegative
