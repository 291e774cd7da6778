"""How a step takes the prox of g. A functional states facts, and `choose_prox` decides."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core.pytree import Pytree, exportable, static
from spdhg_jax._core.vectors import Shape, Vector, add, is_shape, scale, subtract
from spdhg_jax.functionals import Functional, Zero, inner_solver
from spdhg_jax.functionals.base import Composite, Sum, gradient, overrides
from spdhg_jax.functionals.inner_solver import InnerState, Terms, acts_on_x


class ProxPolicy(Pytree):
    """What a solver asks for. The defaults are those of `spdhg`."""

    exact: bool = static(default=False)
    """As the convergence theorem asks."""
    least_inner_steps: int = static(default=1)
    costly_every: int = static(default=1)
    """A costly prox is taken on one step in so many."""


def choose_prox(g: Functional, shape: Shape, policy: ProxPolicy) -> "ProxMethod":
    terms = g.linear_terms(shape)
    method: ProxMethod
    # Each of several unknowns has a state of its own.
    if g.has_own_solver or not is_shape(shape):
        method = OwnSolver(g)
    elif terms and _has_exact_prox(g, terms):
        method = ExactSum(g, terms, 1)
    elif terms:
        steps = max(g.least_inner_steps, policy.least_inner_steps)
        method = DualAscent(g, terms, steps)
    elif g.prox_is_costly and policy.costly_every > 1:
        method = Skipping(g, policy.costly_every)
    else:
        return ProxMethod(g)
    if not policy.exact or method.is_exact:
        return method
    has_closed_form = not terms and (overrides(g, "prox") or overrides(g, "conjugate_prox"))
    return ProxMethod(g) if has_closed_form else Repeated(g, method)


@dataclass(frozen=True)
class ProxMethod:
    """The exact prox. The others carry a state from step to step, and have the same fixed point."""

    g: Functional

    @property
    def is_exact(self) -> bool:
        return type(self) in (ProxMethod, ExactSum)

    def init(self, x: Vector, step: ArrayLike) -> Any:
        return ()

    def __call__(self, v: Vector, step: ArrayLike, state: Any) -> tuple[Vector, Any]:
        return self.g.prox(v, step), state

    def value(self, x: Vector, state: Any) -> Array:
        """g(x), or a bound from above that the state makes cheap."""
        return self.g(x)

    def with_duals(self, state: Any, duals: tuple[Vector, ...]) -> Any:
        return state

    def with_steps(self, least: Array | None) -> "ProxMethod":
        """With at least so many inner steps, if it takes any."""
        return self


class OwnSolver(ProxMethod):
    def init(self, x: Vector, step: ArrayLike) -> Any:
        return self.g.init(x, step)

    def __call__(self, v: Vector, step: ArrayLike, state: Any) -> tuple[Vector, Any]:
        return self.g.warm_prox(v, step, state)


@dataclass(frozen=True)
class DualAscent(ProxMethod):
    """A few steps on the dual problem of the prox, from where the last ones stopped."""

    terms: Terms
    steps: int | Array

    def init(self, x: Vector, step: ArrayLike) -> InnerState:
        return inner_solver.first_state(self.terms, x, step)

    def __call__(self, v: Vector, step: ArrayLike, state: InnerState) -> tuple[Vector, InnerState]:
        return inner_solver.improve(self.terms, v, step, state, self.steps)

    def with_steps(self, least: Array | None) -> ProxMethod:
        return self if least is None else replace(self, steps=jnp.maximum(self.steps, least))

    def value(self, x: Vector, state: InnerState) -> Array:
        return inner_solver.value(self.terms, x, state)

    def with_duals(self, state: InnerState, duals: tuple[Vector, ...]) -> InnerState:
        adjoints = (K.adjoint(p) for (K, _), p in zip(self.terms, duals, strict=True))
        return state._replace(duals=duals, subgradient=add(*adjoints))


class ExactSum(DualAscent):
    """Quadratics and one other part, as in the elastic net. The state is that of any sum."""

    g: Sum

    def __call__(self, v: Vector, step: ArrayLike, state: InnerState) -> tuple[Vector, InnerState]:
        x, (quadratics, rest) = self.g.prox(v, step), self.g.split()
        slopes = {id(part): gradient(part, x) for part in quadratics}
        for part in rest:  # (v − x) / step would lose its digits when the step is short
            inner_adjoint = subtract(scale(1 / step, v), add(*(slopes[id(q)] for q in quadratics)))
            slopes[id(part)] = part.conjugate_prox(inner_adjoint, 1 / step)
        duals = tuple(slopes[id(part)] for part in self.g.parts)
        return x, state._replace(duals=duals, subgradient=add(*duals))


def _has_exact_prox(g: Functional, terms: Terms) -> bool:
    if not (isinstance(g, Sum) and all(acts_on_x(K) for K, _ in terms)):
        return False
    rest = g.split()[1]
    return len(rest) < 2 and len(terms) == len(g.parts) and not any(p.has_own_solver for p in rest)


@dataclass(frozen=True)
class Repeated(ProxMethod):
    """As near to exact as an inner solver comes. Its error vanishes as x settles."""

    method: ProxMethod
    most_calls: int = 20

    def init(self, x: Vector, step: ArrayLike) -> Any:
        return self.method.init(x, step)

    def __call__(self, v: Vector, step: ArrayLike, state: Any) -> tuple[Vector, Any]:
        return inner_solver.settle(lambda s: self.method(v, step, s), v, state, self.most_calls)

    def value(self, x: Vector, state: Any) -> Array:
        return self.method.value(x, state)


@exportable
class SkipState(NamedTuple):
    slope: Array
    skipped: Array


@dataclass(frozen=True)
class Skipping(ProxMethod):
    """ProxSkip (Mishchenko, Malinovsky, Stich and Richtárik, 2022).

    Between two proxes, g counts as linear, with the slope that the last one found. The next prox
    takes one long step in place of all those skipped. Of several unknowns, those with a cheap prox
    get it at every step.
    """

    every: int

    def init(self, x: Array, step: ArrayLike) -> SkipState:
        return SkipState(jnp.zeros_like(x), jnp.zeros((), jnp.int32))

    def __call__(self, v: Array, step: ArrayLike, state: SkipState) -> tuple[Array, SkipState]:
        long_step, skipped = self.every * step, (state.skipped + 1) % self.every

        def linear_step() -> Array:
            return v - scale(step, state.slope)

        def start() -> Array:
            return linear_step() + scale(long_step, state.slope)

        def take_prox() -> Array:
            return only(self.g, lambda f: f.prox_is_costly).prox(start(), long_step)

        # Each branch computes its result, since a GPU copies an array that only passes through.
        x = lax.cond(skipped == 0, take_prox, linear_step)
        slope = jnp.where(skipped == 0, scale(1 / long_step, start() - x), state.slope)
        cheap = only(self.g, lambda f: not f.prox_is_costly)
        return cheap.prox(x, step), SkipState(slope, skipped)


def only(g: Functional, is_kept: Callable[[Functional], bool]) -> Functional:
    """g, with 0 in the place of each other part."""
    if isinstance(g, Composite):
        return g.map_children(lambda part: only(part, is_kept))
    return g if is_kept(g) else Zero()
