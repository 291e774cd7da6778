"""Samplings: which blocks each step updates, and the step bound that goes with that.

The iterates converge when ‖D‖ < 1, for the block matrix D_ij = τ √(σ_i σ_j) A_i A_jᴴ p_ij / (p_i p_j)
in which p_ij is the probability that a step selects both i and j (Gutiérrez, Delplancke and
Ehrhardt, arXiv:2207.12291). Each sampling gives norms L_i for which τ σ_i L_i² < p_i ensures it.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spdhg_jax import _checks
from spdhg_jax._pytree import Pytree, static
from spdhg_jax._vectors import ratio, safe_sqrt
from spdhg_jax.errors import InputError
from spdhg_jax.solvers.norms import block_norms, joint_norm
from spdhg_jax.solvers.problem import Problem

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


class Sampling(Pytree):
    """The base class. Its defaults suit one block a step, each as often as the others."""

    def norms(self, problem: Problem, margin: float | None = None) -> Array:
        """The L_i of the step bound. Given a `margin`, at most that times the measured norms."""
        return block_norms(problem, margin)

    def probabilities(self, norms: Array) -> Array:
        """The chance p_i that a step selects block i."""
        return jnp.full_like(norms, 1 / len(norms))

    def draw(self, key: Array, epoch: Array, probabilities: Array) -> Array | None:
        """An epoch's selections, one row a step. `key` is already the epoch's own."""
        raise NotImplementedError

    def independent(self) -> "Sampling":
        """The sampling with the same step bound whose steps are drawn independently."""
        return self


class Uniform(Sampling):
    """The paper's sampling: one block a step, independently and uniformly."""

    def draw(self, key: Array, epoch: Array, probabilities: Array) -> Array:
        n = len(probabilities)
        return jax.random.randint(key, (n,), 0, n, jnp.int32)


class Shuffled(Sampling):
    """Each block once an epoch, in a new order. Often faster, but outside the theorem."""

    def draw(self, key: Array, epoch: Array, probabilities: Array) -> Array:
        return _permutation(key, len(probabilities))

    def independent(self) -> Sampling:
        return Uniform()


class Weighted(Sampling):
    """One block a step, independently, with probabilities in proportion to `weights`."""

    weights: Array

    def __post_init__(self) -> None:
        self._set(weights=jnp.asarray(_checks.positive("weights", self.weights)))

    def probabilities(self, norms: Array) -> Array:
        return _normalised(self.weights, norms)

    def draw(self, key: Array, epoch: Array, probabilities: Array) -> Array:
        return _choose(key, probabilities)


class Importance(Sampling):
    """One block a step, independently, with p_i in proportion to ‖A_i‖."""

    def probabilities(self, norms: Array) -> Array:
        # The floor keeps p_i > 0 for a block whose operator is zero.
        return _normalised(jnp.maximum(ratio(norms, norms.mean(), otherwise=1), 1e-3), norms)

    def draw(self, key: Array, epoch: Array, probabilities: Array) -> Array:
        return _choose(key, probabilities)


class Cyclic(Sampling):
    """The same order in every epoch. Outside the theorem.

    By default 0, 1, 2, …; with a `stride`, 0, stride, 2·stride, …, 1, 1 + stride, …; and with
    `stride="herman-meyer"`, the order that keeps neighbouring blocks far apart in time.
    """

    stride: int | str = static(default=1)

    def __post_init__(self) -> None:
        if self.stride != "herman-meyer":
            _checks.whole_number('stride, unless it is "herman-meyer",', self.stride)

    def draw(self, key: Array, epoch: Array, probabilities: Array) -> Array:
        n = len(probabilities)
        if isinstance(self.stride, str):
            # Counting with the digits reversed, in the mixed radix of n's prime factors.
            return jnp.arange(n, dtype=jnp.int32).reshape(_prime_factors(n)).T.ravel()
        return jnp.asarray(np.argsort(np.arange(n) % self.stride, kind="stable"), jnp.int32)

    def independent(self) -> Sampling:
        return Uniform()


class FromFunction(Sampling):
    """Step k selects block `function(k)`, a JAX function. Outside the theorem.

    `weights` say how often it selects each block, if not equally often.
    """

    function: Callable[[Array], Array] = static()
    weights: Array | None = None

    def __post_init__(self) -> None:
        if self.weights is not None:
            self._set(weights=Weighted(self.weights).weights)

    def probabilities(self, norms: Array) -> Array:
        return self.independent().probabilities(norms)

    def draw(self, key: Array, epoch: Array, probabilities: Array) -> Array:
        n = len(probabilities)
        return jax.vmap(self.function)(epoch * n + jnp.arange(n, dtype=jnp.int32))

    def independent(self) -> Sampling:
        return Uniform() if self.weights is None else Weighted(self.weights)


class Partition(Sampling):
    """A fixed group of blocks a step, under `vmap`.

    `groups` lists the groups, or is their size b: blocks far apart in number then go together.
    They are drawn independently, or with `shuffled` each once an epoch.
    """

    groups: int | Sequence[Sequence[int]] = static()
    shuffled: bool = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.groups, Sequence | np.ndarray):
            self._set(groups=tuple(tuple(map(int, group)) for group in self.groups))
        else:
            self._set(groups=_checks.whole_number("groups", self.groups))

    def norms(self, problem: Problem, margin: float | None = None) -> Array:
        members = (self._table(problem.count)[:, :, None] == np.arange(problem.count)).any(1)
        of_groups = lax.map(lambda member: joint_norm(problem, member, margin), members)
        return of_groups[members.argmax(0)]

    def probabilities(self, norms: Array) -> Array:
        return jnp.full_like(norms, 1 / len(self._table(len(norms))))

    def draw(self, key: Array, epoch: Array, probabilities: Array) -> Array:
        table = jnp.asarray(self._table(len(probabilities)))
        order = Shuffled() if self.shuffled else Uniform()
        return table[order.draw(key, epoch, probabilities[: len(table)])]

    def independent(self) -> Sampling:
        return self.replace(shuffled=False)

    def _table(self, n: int) -> np.ndarray:
        """One row a group, padded with −1."""
        groups = self.groups
        if isinstance(groups, int):
            count = math.ceil(n / groups)
            groups = [range(first, n, count) for first in range(count)]
        if sorted(i for group in groups for i in group) != list(range(n)):
            raise InputError(f"groups must hold each of the blocks 0 to {n - 1} exactly once")
        width = max(map(len, groups))
        return np.array([[*group] + [-1] * (width - len(group)) for group in groups], np.int32)


class Subsets(Sampling):
    """`size` blocks a step, under `vmap`, with every subset equally likely."""

    size: int = static()

    def __post_init__(self) -> None:
        _checks.whole_number("size", self.size)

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
    """Every block at every step, under `vmap`: PDHG."""

    def norms(self, problem: Problem, margin: float | None = None) -> Array:
        return jnp.full(problem.count, joint_norm(problem, margin=margin))

    def probabilities(self, norms: Array) -> Array:
        return jnp.ones_like(norms)

    def draw(self, key: Array, epoch: Array, probabilities: Array) -> None:
        return None


_NAMED = {
    "uniform": Uniform(),
    "shuffled": Shuffled(),
    "importance": Importance(),
    "sequential": Cyclic(),
    "herman-meyer": Cyclic("herman-meyer"),
    "full": Full(),
}


def as_sampling(sampling: Sampling | str) -> Sampling:
    if isinstance(sampling, Sampling):
        return sampling
    _checks.one_of("sampling, unless it is a Sampling,", sampling, list(_NAMED))
    return _NAMED[sampling]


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
