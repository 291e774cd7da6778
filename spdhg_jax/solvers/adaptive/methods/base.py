"""What `solve` asks of a method: a change of variables or of steps that keeps the minimiser."""

from typing import Self

from jax import Array

from spdhg_jax._core.pytree import Pytree
from spdhg_jax._core.vectors import Vector
from spdhg_jax.problem.problem import Problem
from spdhg_jax.solvers.sampling import Sampling
from spdhg_jax.solvers.step import State, Steps


class Setting(Pytree):
    """All that an epoch needs, beside its key and its state."""

    problem: Problem
    sampling: Sampling
    columns: Array | None = None
    """A factor on τ for each entry of x."""
    steps: Steps = None  # type: ignore[assignment]  # until a method chooses them


class Method(Pytree):
    """Its fields hold what `set_up` found. They go with a run's state, so a run resumes exactly."""

    @classmethod
    def set_up(cls, setting: Setting) -> Self:
        return cls()

    def apply(self, setting: Setting) -> Setting:
        """The setting to run in."""
        raise NotImplementedError

    def map_back(self, setting: Setting, state: State) -> tuple[Setting, State]:
        """From the setting that `apply` gave to one whose residuals mean what they did before."""
        return setting, state

    def inward(self, x: Vector) -> Vector:
        """An x of the setting before `apply`, as one of the setting after."""
        return x

    def outward(self, x: Vector) -> Vector:
        return x
