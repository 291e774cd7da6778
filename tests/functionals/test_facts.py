"""What a functional says of itself holds through every wrapper, and decides on its prox."""

import jax
import jax.numpy as jnp
import numpy as np

import spdhg_jax as sj
from spdhg_jax.functionals.base import Composite, Fact, WeightedFunctional
from spdhg_jax.functionals.composites import Separate
from spdhg_jax.problem.equilibration import ScaledFunctional
from spdhg_jax.problem.flattening import FlatFunctional
from tests.support import distance, normal, shipped_subclasses

FACTS = [name for name, value in vars(sj.Functional).items() if isinstance(value, Fact)]
WRAPPERS = [
    lambda f: WeightedFunctional(f, 2.0),
    lambda f: sj.Shifted(f, 1.0),
    lambda f: Separate({"a": f}),
    lambda f: FlatFunctional(Separate([f]), [(8,)]),
    lambda f: ScaledFunctional(f, jnp.ones(8)),
]
PARTS = [sj.Box(0.0), sj.SquaredNorm(1.0), sj.WaveletL1(1.0), sj.TotalVariation(1.0, inner_steps=5)]


def two_unknowns(g):
    total = sj.LinearFunction(
        lambda x, M: M @ x["a"] + M[::-1] @ x["b"],
        {"a": (8,), "b": (8,)},
        normal(0, (4, 6, 8), "f4"),
    )
    return sj.Problem(sj.Blocks(total, sj.SquaredError(normal(1, (4, 6), "f4"))), g)


def test_no_wrapper_loses_a_fact():
    wrapped = {type(wrap(PARTS[0])) for wrap in WRAPPERS} | {type(PARTS[0] + PARTS[1])}
    others = {kind.__name__ for kind in shipped_subclasses(Composite) - wrapped}
    # A base, a kind of Shifted, and a crop.
    assert others == {"Wrapper", "ShiftedConvolution", "Padded"}
    for wrap in WRAPPERS:
        for f in PARTS:
            assert [getattr(wrap(f), n) for n in FACTS] == [getattr(f, n) for n in FACTS]


def test_a_multiple_reaches_the_parts_beside_a_constraint():
    g = two_unknowns({"a": sj.Box(0.0), "b": sj.L1(1.0)}).g
    assert (10 * g)({"a": jnp.ones(8), "b": jnp.ones(8)}) == 80
    assert (10 * (sj.Box(0.0) + sj.L1(1.0)))(jnp.ones(8)) == 80


def test_inner_steps_count_inside_a_pytree():
    problem = two_unknowns({"a": sj.TotalVariation(1.0, inner_steps=5), "b": sj.L1(1.0)})
    assert sj.adaptive.init(problem, jax.random.key(0))[0].problem.prox_method.steps == 5


def test_a_costly_prox_is_skipped_inside_a_pytree_and_a_constraint_beside_it_is_not():
    problem, key = (
        two_unknowns({"a": sj.WaveletL1(1.0, levels=1), "b": sj.Box(0.0)}),
        jax.random.key(0),
    )
    solution = sj.solve(problem, key, 1e-4)
    slope = np.asarray(solution.state.iterate.prox_state.slope)
    assert slope[:8].any() and not slope[8:].any()
    assert all(sj.solve(problem, key, 0, epochs).x["b"].min() >= 0 for epochs in (1, 2, 3))
    exact = sj.pdhg(problem, 20_000).x
    assert all(distance(solution.x[name], exact[name]) < 1e-3 for name in exact)
