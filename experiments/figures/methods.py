"""The methods that the figures compare: the paper's two, and any of your own."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from jax import Array
from jax.typing import ArrayLike

import spdhg_jax as sj


@dataclass(frozen=True, eq=False)
class Method:
    """A name, a sampling and a step rule.

    Attributes:
        name: In the legends and the JSON files.
        sampling: A `Sampling` or its name.
        rule: From γ to a step rule, such as `sj.rules.Adaptive`. By default the paper's rule.
        seeds: Those of its runs in Figure 3. By default the set-up's.
        dashes: The lengths of its line's dashes and gaps, in points. () is a solid line.
        key: Stands for the method in the cache. By default it is new each time, since the cache
            cannot see an edit of your rule.
    """

    name: str
    sampling: sj.sampling.Sampling | str = "uniform"
    rule: Callable[[ArrayLike], sj.rules.Rule] | None = None
    seeds: tuple[int, ...] | None = None
    dashes: tuple[float, ...] = (1, 1.5)
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __repr__(self) -> str:
        return f"Method({self.name!r}, key={self.key!r})"

    def __str__(self) -> str:
        return self.name

    def seeds_among(self, usual: tuple[int, ...]) -> tuple[int, ...]:
        """With every block in every step, nothing is drawn."""
        return tuple(self.seeds or (usual[:1] if self.sampling == "full" else usual))

    def run(
        self,
        problem: sj.Problem,
        key: Array,
        epochs: int,
        gamma: float,
        norms: Array,
        **options: Any,
    ) -> sj.Run:
        rule = sj.rules.Constant(gamma, norms=norms) if self.rule is None else self.rule(gamma)
        return sj.spdhg(problem, key, epochs, rule=rule, sampling=self.sampling, **options)


SPDHG = Method("SPDHG", "uniform", dashes=(), key="paper")
PDHG = Method("PDHG", "full", dashes=(3, 4.5), key="paper")
METHODS = SPDHG, PDHG
