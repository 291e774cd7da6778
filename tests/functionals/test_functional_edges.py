import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spdhg_jax as sj
from tests.support import normal

V = normal(0, (50,), np.float32)


class Quadratic(sj.Functional):
    """A user's functional, which gives only one of the proxes."""

    def __call__(self, x):
        return jnp.sum(x**2) / 2

    def prox(self, v, step):
        return v / (1 + step)


def test_a_users_functional_gets_the_other_prox():
    np.testing.assert_allclose(Quadratic().conjugate_prox(V, 3.0), V / 4, atol=1e-6)


def test_a_functional_with_no_prox_says_so():
    with pytest.raises(NotImplementedError, match="needs a prox"):
        sj.Functional().conjugate_prox(V, 1.0)


@pytest.mark.parametrize(
    "f",
    [sj.Box(lower=0.1), sj.HalfSpaces(V / 7), sj.KullbackLeibler(np.zeros(50), background=0.1)],
    ids=lambda f: type(f).__name__,
)
def test_rounding_does_not_leave_the_domain(f):
    @jax.jit
    def values(v):
        return f(f.prox(v, 0.3)), f.conjugate(f.conjugate_prox(v, 0.3))

    assert np.isfinite([values(V), values(1e4 * V)]).all()


@pytest.mark.parametrize("f", [sj.Box(0, 1), sj.HalfSpaces(np.ones(2))])
def test_indicators_are_infinite_outside(f):
    assert f(jnp.array([0.5, 1.0])) == 0
    assert f(jnp.array([0.5, 1.001])) == np.inf


@pytest.mark.parametrize("kind", [sj.L1, sj.GroupL1, sj.SquaredNorm])
def test_a_weight_of_zero_changes_nothing(kind):
    v = jnp.array([0.0, -2.0])
    assert kind(0).prox(v, 1.0).tolist() == [0, -2]
    assert kind(0).conjugate_prox(v, 1.0).tolist() == [0, 0]


def test_box_takes_lists():
    assert sj.Box([0, 1], [2, 3]).prox(jnp.array([5.0, 0.0]), 1.0).tolist() == [2, 1]


@pytest.mark.parametrize(
    ("argument", "make"),
    [
        ("weight", lambda: sj.L1(-1)),
        ("weight", lambda: sj.TotalVariation(np.nan)),
        ("weight", lambda: sj.SquaredNorm(1j)),
        ("weight", lambda: sj.WaveletL1("0.1")),
        ("data", lambda: sj.SquaredError([1, np.inf])),
        ("lower", lambda: sj.Box(1, 0)),
        ("lower", lambda: sj.Box(None, 1)),
        ("upper", lambda: sj.Box(0, 1j)),
        ("bounds", lambda: sj.HalfSpaces(np.nan)),
        ("labels", lambda: sj.Hinge([0, 1])),
        ("counts", lambda: sj.KullbackLeibler([-1])),
        ("boundary", lambda: sj.TotalVariation(1, boundary="mirror")),
        ("inner_steps", lambda: sj.TotalVariation(1, inner_steps=0)),
    ],
)
def test_bad_input_names_the_argument(argument, make):
    with pytest.raises(sj.InputError, match=argument):
        make()


@pytest.mark.parametrize("count", [2, 3, 4, 7])
def test_long_inner_steps_reach_the_prox_from_any_start(count):
    """Their lengths come from the linear case, so check that the projections make no cycle."""
    v = 3 * jax.random.normal(jax.random.key(0), (40, 12, 12))

    @jax.jit
    @jax.vmap
    def error(v, weight):
        f = sj.TotalVariation(weight, isotropic=False, inner_steps=count)
        state = jax.lax.fori_loop(0, 400, lambda _, s: f.warm_prox(v, 1.0, s)[1], f.init(v))
        return abs(f.warm_prox(v, 1.0, state)[0] - f.prox(v, 1.0)).max()

    assert error(v, np.geomspace(0.05, 20, 40, dtype="f4")).max() < 1e-3
