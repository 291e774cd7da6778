"""Samplings: which blocks each step updates, and the step bound that goes with that.

The iterates converge when the block matrix D_ij = τ √(σ_i σ_j) A_i A_jᴴ p_ij / (p_i p_j) has
‖D‖ < 1, where p_ij is the probability that a step selects both i and j (Gutiérrez, Delplancke and
Ehrhardt, arXiv:2207.12291). Each sampling gives norms L_i for which τ σ_i L_i² < p_i ensures it.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spdhg_jax._core import checks
from spdhg_jax._core.kernels import map_over
from spdhg_jax._core.pytree import Pytree, static
from spdhg_jax._core.vectors import ratio, safe_sqrt, size_of
from spdhg_jax.errors import InputError
from spdhg_jax.problem.norms import block_norms, joint_norm
from spdhg_jax.problem.parallel.shares import shares_of
from spdhg_jax.problem.problem import Problem, check_problem
from spdhg_jax.problem.selection import check_selection

__all__ = [
    "Cyclic",
    "FromFunction",
    "Full",
    "Importance",
    "Partition",
    "Sampling",
    "Shuffled",
    "Subsets",
    "Uniform",
    "Weighted",
]

_FEWEST_VISITS = 0.04  # an epoch, so that a run of ordinary length comes back to every block
_EVERY_BLOCK = (
    3  # the epoch in which all have a turn. Before it, x is too far off to tell them much
)


class Sampling(Pytree):
    """The base class. Its defaults suit one block a step, each as often as the others.

    Your own gives `draw`, and perhaps `probabilities`. `norms` is internal.

    Examples:
        >>> class Backwards(sj.sampling.Sampling):
        ...     def draw(self, key, epoch, probabilities):
        ...         return jnp.arange(len(probabilities))[::-1]
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> sj.solve(problem, jax.random.key(0), sampling=Backwards()).reason
        'converged'
    """

    def norms(self, problem: Problem, margin: float | None = None) -> Array:
        """The L_i of the step bound. Given a `margin`, at most that times the measured norms."""
        return block_norms(problem, margin)

    def probabilities(self, norms: Array) -> Array:
        """The chance p_i that a step selects block i."""
        return jnp.full_like(norms, 1 / len(norms))

    def draw(self, key: Array, epoch: Array, probabilities: Array) -> Array | None:
        """An epoch's selections, one row a step. `key` is already the epoch's own."""
        raise NotImplementedError

    def _steps_an_epoch(self, probabilities: Array) -> Array:
        return 1 / probabilities.mean()


class Uniform(Sampling):
    """The paper's sampling: one block a step, independently and uniformly.

    Examples:
        >>> p = jnp.full(4, 0.25)
        >>> sj.sampling.Uniform().draw(jax.random.key(0), 0, p).shape
        (4,)
    """

    def draw(self, key: Array, epoch: Array, probabilities: Array) -> Array:
        n = len(probabilities)
        return jax.random.randint(key, (n,), 0, n, jnp.int32)


class Shuffled(Sampling):
    """Each block once an epoch, in a new order. Often faster, but outside the theorem.

    Examples:
        >>> p = jnp.full(4, 0.25)
        >>> sorted(sj.sampling.Shuffled().draw(jax.random.key(0), 0, p).tolist())
        [0, 1, 2, 3]
    """

    def draw(self, key: Array, epoch: Array, probabilities: Array) -> Array:
        return _permutation(key, len(probabilities))


class Spaced(Sampling):
    """Like `Shuffled`, but a faint block has its turn in only some epochs, evenly spaced.

    `solve` makes it, for blocks of which the `strong` first ones hold nearly all, if that
    `is_concentrated`. An epoch's selections end in a −1 for each block that sits it out.
    """

    is_concentrated: Array
    strong: Array

    def probabilities(self, norms: Array) -> Array:
        is_strong = jnp.arange(len(norms)) < self.strong
        visits = jnp.clip(ratio(norms, norms.mean(where=is_strong), 1), _FEWEST_VISITS, 1)
        is_faint = self.is_concentrated & ~is_strong
        return _normalised(jnp.where(is_faint, visits, 1), norms)

    def draw(self, key: Array, epoch: Array, probabilities: Array) -> Array:
        visits, order = probabilities / probabilities.max(), _permutation(key, len(probabilities))
        # The offsets share the turns out among the epochs.
        now, before = (jnp.floor(e * visits + jnp.cumsum(visits)) for e in (epoch, epoch - 1))
        is_due = (now > before) | (visits == 1) | (epoch == _EVERY_BLOCK)
        return jnp.where(is_due[order], order, -1)[jnp.argsort(~is_due[order], stable=True)]

    def _steps_an_epoch(self, probabilities: Array) -> Array:
        return 1 / probabilities.max()


class Weighted(Sampling):
    """One block a step, independently, with probabilities in proportion to `weights`.

    Args:
        weights: One positive number for each block.

    Examples:
        >>> sj.sampling.Weighted(jnp.array([1.0, 3.0])).probabilities(jnp.ones(2)).tolist()
        [0.25, 0.75]
    """

    weights: Array

    def __post_init__(self) -> None:
        self._set(weights=jnp.asarray(checks.positive("weights", self.weights)))

    def probabilities(self, norms: Array) -> Array:
        return _normalised(self.weights, norms)

    def draw(self, key: Array, epoch: Array, probabilities: Array) -> Array:
        return _choose(key, probabilities)


class Importance(Sampling):
    """One block a step, independently, with p_i in proportion to ‖A_i‖.

    Examples:
        >>> sj.sampling.Importance().probabilities(jnp.array([1.0, 3.0])).tolist()
        [0.25, 0.75]
    """

    def probabilities(self, norms: Array) -> Array:
        # The floor keeps p_i > 0 for a block whose operator is zero.
        return _normalised(jnp.maximum(ratio(norms, norms.mean(), otherwise=1), 1e-3), norms)

    def draw(self, key: Array, epoch: Array, probabilities: Array) -> Array:
        return _choose(key, probabilities)


class Cyclic(Sampling):
    """The same order in every epoch. Outside the theorem.

    By default 0, 1, 2, …; with a `stride`, 0, stride, 2·stride, …, 1, 1 + stride, …; and with
    `stride="herman-meyer"`, the order that keeps neighbouring blocks far apart in time.

    Args:
        stride: A whole number, or "herman-meyer".

    Examples:
        >>> p = jnp.full(4, 0.25)
        >>> sj.sampling.Cyclic(2).draw(jax.random.key(0), 0, p).tolist()
        [0, 2, 1, 3]
    """

    stride: int | str = static(default=1)

    def __post_init__(self) -> None:
        if self.stride != "herman-meyer":
            checks.whole_number('stride, unless it is "herman-meyer",', self.stride)

    def draw(self, key: Array, epoch: Array, probabilities: Array) -> Array:
        n = len(probabilities)
        if isinstance(self.stride, str):
            # Counting with the digits reversed, in the mixed radix of n's prime factors.
            return jnp.arange(n, dtype=jnp.int32).reshape(_prime_factors(n)).T.ravel()
        return jnp.asarray(np.argsort(np.arange(n) % self.stride, kind="stable"), jnp.int32)


class FromFunction(Sampling):
    """Step k selects block `function(k)`. Outside the theorem.

    Args:
        function: From the step's number to a block's, in JAX.
        weights: How often it selects each block, if not equally often.

    Examples:
        >>> p = jnp.full(4, 0.25)
        >>> sj.sampling.FromFunction(lambda k: 3 * k % 4).draw(jax.random.key(0), 0, p).tolist()
        [0, 3, 2, 1]
    """

    function: Callable[[Array], Array] = static()
    weights: Array | None = None

    def __post_init__(self) -> None:
        if self.weights is not None:
            self._set(weights=Weighted(self.weights).weights)

    def probabilities(self, norms: Array) -> Array:
        return _normalised(jnp.ones_like(norms) if self.weights is None else self.weights, norms)

    def draw(self, key: Array, epoch: Array, probabilities: Array) -> Array:
        n = len(probabilities)
        return jax.vmap(self.function)(epoch * n + jnp.arange(n, dtype=jnp.int32))


class Partition(Sampling):
    """A fixed group of blocks a step, under `vmap`.

    Args:
        groups: The groups, or their size: blocks far apart in number then go together.
        shuffled: Each group once an epoch, in place of independent draws.

    Examples:
        >>> p = jnp.full(4, 0.25)
        >>> sorted(sj.sampling.Partition(2, shuffled=True).draw(jax.random.key(0), 0, p).tolist())
        [[0, 2], [1, 3]]
    """

    groups: int | Sequence[Sequence[int]] = static()
    shuffled: bool = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.groups, Sequence | np.ndarray):
            if any(np.ndim(group) != 1 for group in self.groups):
                raise InputError("groups must be lists of blocks, as in [[0, 2], [1]], or a size")
            self._set(groups=tuple(tuple(map(int, group)) for group in self.groups))
        else:
            self._set(groups=checks.whole_number("groups", self.groups))

    def norms(self, problem: Problem, margin: float | None = None) -> Array:
        members = (self._table(problem.count)[:, :, None] == np.arange(problem.count)).any(1)
        entries = problem.count * size_of(problem.shape)
        of_groups = map_over(lambda member: joint_norm(problem, member, margin), members, entries)
        return of_groups[members.argmax(0)]

    def probabilities(self, norms: Array) -> Array:
        return jnp.full_like(norms, 1 / len(self._table(len(norms))))

    def draw(self, key: Array, epoch: Array, probabilities: Array) -> Array:
        table = jnp.asarray(self._table(len(probabilities)))
        order = Shuffled() if self.shuffled else Uniform()
        return table[order.draw(key, epoch, probabilities[: len(table)])]

    def _table(self, n: int) -> np.ndarray:
        groups = self.groups
        if isinstance(groups, int):
            count = math.ceil(n / groups)
            groups = [range(first, n, count) for first in range(count)]
        if sorted(i for group in groups for i in group) != list(range(n)):
            raise InputError(f"groups must hold each of the blocks 0 to {n - 1} exactly once")
        return _padded(groups)


class Subsets(Sampling):
    """`size` blocks a step, under `vmap`, with every subset equally likely.

    Args:
        size: How many blocks a step selects.

    Examples:
        >>> p = jnp.full(4, 0.25)
        >>> sj.sampling.Subsets(2).draw(jax.random.key(0), 0, p).shape
        (2, 2)
    """

    size: int = static()

    def __post_init__(self) -> None:
        checks.whole_number("size", self.size)

    def norms(self, problem: Problem, margin: float | None = None) -> Array:
        if self.size > problem.count:
            raise InputError(f"size is {self.size}, but there are only {problem.count} blocks")
        overlap = (self.size - 1) / max(problem.count - 1, 1)
        alone, together = block_norms(problem, margin), joint_norm(problem, margin=margin)
        return safe_sqrt((1 - overlap) * alone**2 + overlap * together**2)

    def probabilities(self, norms: Array) -> Array:
        return jnp.full_like(norms, self.size / len(norms))

    def draw(self, key: Array, epoch: Array, probabilities: Array) -> Array:
        n = len(probabilities)
        keys = jax.random.split(key, math.ceil(n / self.size))
        return jax.vmap(lambda key: _permutation(key, n)[: self.size])(keys)


class Full(Sampling):
    """Every block at every step, under `vmap`: PDHG.

    Examples:
        >>> sj.sampling.Full().probabilities(jnp.ones(2)).tolist()
        [1.0, 1.0]
    """

    def norms(self, problem: Problem, margin: float | None = None) -> Array:
        return jnp.full(problem.count, joint_norm(problem, margin=margin))

    def probabilities(self, norms: Array) -> Array:
        return jnp.ones_like(norms)

    def draw(self, key: Array, epoch: Array, probabilities: Array) -> None:
        return None


class PerDevice(Sampling):
    """One block on every device a step: what "uniform" and "shuffled" mean on sharded blocks.

    `held` lists each device's blocks. With m blocks on the fullest device, every p_i is 1 / m, and
    a device that holds fewer is idle on some steps.
    """

    held: tuple[tuple[int, ...], ...] = static()
    shuffled: bool = static(default=False, kw_only=True)

    def norms(self, problem: Problem, margin: float | None = None) -> Array:
        devices, m = _padded(self.held).shape
        if m == 1:
            return Full().norms(problem, margin)
        # Blocks on different devices meet with probability p², and those on one device never.
        alone, together = block_norms(problem, margin), joint_norm(problem, margin=margin)
        return safe_sqrt(alone**2 + (1 - 1 / devices) / m * together**2)

    def probabilities(self, norms: Array) -> Array:
        return jnp.full_like(norms, 1 / max(map(len, self.held)))

    def draw(self, key: Array, epoch: Array, probabilities: Array) -> Array:
        order = Shuffled() if self.shuffled else Uniform()

        def on_device(key: Array, held: Array) -> Array:
            return held[order.draw(key, epoch, probabilities[: len(held)]), None]

        keys = jax.random.split(key, len(self.held))
        return jax.vmap(on_device, out_axes=1)(keys, jnp.asarray(_padded(self.held)))


_NAMED = {
    "uniform": Uniform(),
    "shuffled": Shuffled(),
    "importance": Importance(),
    "cyclic": Cyclic(),
    "herman-meyer": Cyclic("herman-meyer"),
    "full": Full(),
}


def as_sampling(sampling: Sampling | str, problem: Problem | None = None) -> Sampling:
    """The sampling of this name. On a sharded `problem`, two names keep every device busy."""
    if problem is not None:
        check_problem(problem)
    if isinstance(sampling, Sampling):
        is_own = isinstance(sampling, FromFunction) or type(sampling).__module__ != __name__
        if is_own and problem is not None:
            _check_draws(sampling, problem.count)
        return sampling
    checks.one_of("sampling, unless it is a Sampling,", sampling, list(_NAMED))
    if problem is None or problem.mesh is None or sampling not in ("uniform", "shuffled"):
        return _NAMED[sampling]
    devices = problem.mesh.size
    held = (
        tuple(i for _, first, count in shares for i in range(first, first + count))
        for shares in (shares_of(problem.blocks, device, devices) for device in range(devices))
    )
    return PerDevice(tuple(held), shuffled=sampling == "shuffled")


def _check_draws(sampling: Sampling, n: int, epochs: int = 4) -> None:
    """Refuse what indexing would silently clip, and probabilities that break the step bound."""
    with jax.ensure_compile_time_eval():
        given = sampling.probabilities(jnp.linspace(1.0, 3.0, n))
        draws: list = [sampling.draw(jax.random.key(e), jnp.int32(e), given) for e in range(epochs)]
    if not checks.is_concrete((given, draws)) or draws[0] is None:
        return
    name, p, steps = type(sampling).__name__, np.asarray(given), np.concatenate(draws)
    source = "function" if isinstance(sampling, FromFunction) else f"{name}.draw"
    for selection in np.unique(steps, axis=0):
        try:
            check_selection(selection, n)
        except InputError as error:
            raise InputError(f"{source} gives a step whose {error}") from None
    most = steps[0].size
    if p.shape != (n,) or not (np.all((p > 0) & (p <= 1)) and 0.999 < p.sum() < 1.001 * most):
        raise InputError(
            f"{name}.probabilities must give a number above 0 for each of {n} blocks, and these "
            f"must sum to the {most} that a step selects; they sum to {p.sum():.4g}"
        )


def draws_of(sampling: Sampling, problem: Problem) -> jax.ShapeDtypeStruct | None:
    """The shape of an epoch's selections."""
    probabilities = jax.ShapeDtypeStruct((problem.count,), jnp.finfo(problem.dtype).dtype)
    return _first_draws.eval_shape(sampling, probabilities)


@jax.jit  # whose shapes are remembered
def _first_draws(sampling: Sampling, probabilities: Array) -> Array | None:
    return sampling.draw(jax.random.key(0), jnp.int32(0), probabilities)


def _padded(groups: Sequence[Sequence[int]]) -> np.ndarray:
    """One row a group, padded with −1."""
    width = max(map(len, groups))
    return np.array([[*group] + [-1] * (width - len(group)) for group in groups], np.int32)


def _normalised(weights: Array, norms: Array) -> Array:
    if weights.shape != norms.shape:
        raise InputError(
            f"weights has shape {weights.shape}; give one for each of {len(norms)} blocks"
        )
    return (weights / weights.sum()).astype(norms.dtype)


def _choose(key: Array, probabilities: Array) -> Array:
    n = len(probabilities)
    return jax.random.choice(key, n, (n,), p=lax.stop_gradient(probabilities)).astype(jnp.int32)


def _permutation(key: Array, n: int) -> Array:
    return jax.random.permutation(key, jnp.arange(n, dtype=jnp.int32))


def _prime_factors(n: int) -> list[int]:
    smallest = next((d for d in range(2, math.isqrt(n) + 1) if n % d == 0), None)
    return [n] if smallest is None else [smallest, *_prime_factors(n // smallest)]
