"""What every functional must satisfy. A new subclass of `Functional` needs a case here.

A case pairs the functional with its definition in CVXPY, on the real and imaginary parts of x.
"""

import functools
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt

import spdhg_jax as sj
from spdhg_jax.functionals.base import Composite, Wrapper
from spdhg_jax.functionals.composites import Separate, ShiftedConvolution
from spdhg_jax.functionals.variation import BeyondSlope, GroupHuber
from spdhg_jax.mri.partial_fourier import OffPhase
from spdhg_jax.mri.time_variation import TimeVariation
from spdhg_jax.problem.equilibration import ScaledFunctional
from spdhg_jax.problem.flattening import FlatFunctional
from spdhg_jax.problem.parallel import cutting
from spdhg_jax.problem.parallel.division import Padded
from spdhg_jax.solvers.adaptive.implicit_diff import LinearisedBlock, LinearisedG
from tests.support import accelerator_faults, difference_matrices, normal, shipped_subclasses

SHAPE, SIZE, STEP = (4, 6), 24, np.float32(0.75)
DATA = normal(1, SHAPE, np.float32)
WEIGHTS = np.abs(normal(2, SHAPE, np.float32))
COUNTS = np.random.default_rng(3).poisson(1.5, SHAPE)
LABELS = np.sign(DATA)
b, w, counts, labels = (array.ravel().astype(float) for array in (DATA, WEIGHTS, COUNTS, LABELS))

PERIODIC = difference_matrices(SHAPE)
NEUMANN = [D * (i.reshape(-1, 1) > 0) for D, i in zip(PERIODIC, np.indices(SHAPE), strict=True)]
_bands = pywt.dwtn(np.eye(SIZE).reshape(-1, *SHAPE), "db2", "periodization", axes=(1, 2))
WAVELET = np.hstack([band.reshape(SIZE, -1) for band in _bands.values()]).T
SHIFTS = [np.roll(np.arange(SIZE).reshape(SHAPE), by, (0, 1)).ravel() for by in np.ndindex(2, 2)]


def lengths(x, *matrices):
    return cp.norm(cp.vstack([M @ part for M in matrices or [np.eye(SIZE)] for part in x]), axis=0)


def squares(x, centre=0):
    return cp.square(x[0] - centre) + cp.square(x[1])


def generalised(x, differences, ratio):
    """With variables of its own, over which it is still to be minimised."""
    (Dy, Dx), first, second = differences, [], []
    for part in x:
        u, v = cp.Variable(SIZE), cp.Variable(SIZE)
        first += [Dy @ part - cp.multiply(Dy.any(1), u), Dx @ part - cp.multiply(Dx.any(1), v)]
        second += [Dy @ u, Dx @ v, (Dx @ u + Dy @ v) / 2**0.5]
    first, second = (cp.sum(cp.norm(cp.vstack(rows), axis=0)) for rows in (first, second))
    return first + ratio * second


def nuclear_norm(x, columns=slice(None)):
    """A complex matrix has each singular value of this real one once, where that has it twice."""
    real, imaginary = (cp.reshape(part, SHAPE, "C")[:, columns] for part in x)
    return cp.normNuc(cp.bmat([[real, -imaginary], [imaginary, real]])) / 2


class Case(NamedTuple):
    f: sj.Functional
    value: object = lambda x: cp.Constant(0)
    domain: object = lambda x: []


CASES = {
    "zero": Case(sj.Zero()),
    "squared norm": Case(sj.SquaredNorm(0.3), lambda x: 0.3 * cp.sum(squares(x))),
    "squared error": Case(sj.SquaredError(DATA, WEIGHTS), lambda x: w @ squares(x, b)),
    "l1": Case(sj.L1(WEIGHTS), lambda x: w @ lengths(x)),
    "group l1": Case(
        sj.GroupL1(3.0), lambda x: 3 * cp.sum(lengths(x, *np.split(np.eye(SIZE), SHAPE[0])))
    ),
    "box": Case(
        sj.Box(-0.5, WEIGHTS), domain=lambda x: [c for p in x for c in (p >= -0.5, p <= w)]
    ),
    "open box": Case(sj.Box(lower=0), domain=lambda x: [part >= 0 for part in x]),
    "half spaces": Case(sj.HalfSpaces(DATA), domain=lambda x: [x[0] <= b]),
    "simplex": Case(sj.Simplex(3.0), domain=lambda x: [x[0] >= 0, cp.sum(x[0]) == 3, x[1] == 0]),
    "simplex in each column": Case(
        sj.Simplex(WEIGHTS[0], axis=0),
        domain=lambda x: [x[0] >= 0, cp.sum(cp.reshape(x[0], SHAPE, "C"), 0) == w[:6], x[1] == 0],
    ),
    "ball": Case(sj.Ball(2.0, DATA), domain=lambda x: [cp.norm(cp.hstack([x[0] - b, x[1]])) <= 2]),
    "linear": Case(sj.Linear(DATA), lambda x: cp.Constant(b) @ x[0]),
    "linear in a box": Case(
        sj.Linear(DATA) + sj.Box(-1.0, 1.0),
        lambda x: cp.Constant(b) @ x[0],
        lambda x: [cp.abs(part) <= 1 for part in x],
    ),
    "elastic net": Case(
        sj.L1(0.7) + sj.SquaredError(DATA, WEIGHTS * (LABELS > 0)) + sj.Linear(0.1),
        lambda x: (
            0.7 * cp.sum(lengths(x)) + (w * (labels > 0)) @ squares(x, b) + 0.1 * cp.sum(x[0])
        ),
    ),
    "hinge": Case(
        sj.Hinge(LABELS, 0.8), lambda x: 0.8 * cp.sum(cp.pos(1 - cp.multiply(labels, x[0])))
    ),
    "kullback-leibler": Case(
        sj.KullbackLeibler(COUNTS, 1.5, background=0.2),
        lambda x: 1.5 * cp.sum(cp.kl_div(counts, x[0] + 0.2)),
    ),
    "total variation": Case(sj.TotalVariation(0.4), lambda x: 0.4 * cp.sum(lengths(x, *PERIODIC))),
    "anisotropic neumann total variation": Case(
        sj.TotalVariation(0.4, isotropic=False, boundary="neumann", inner_steps=3),
        lambda x: 0.4 * sum(cp.sum(lengths(x, D)) for D in NEUMANN),
    ),
    "wavelet l1": Case(sj.WaveletL1(0.9, levels=1), lambda x: 0.9 * cp.sum(lengths(x, WAVELET))),
    "shift-invariant wavelets": Case(
        sj.WaveletL1(0.9, levels=1, shift_invariant=True),
        lambda x: 0.9 * sum(cp.sum(lengths(x, WAVELET[:, shift])) for shift in SHIFTS) / 4,
    ),
    "huber total variation": Case(
        sj.HuberTotalVariation(WEIGHTS, 0.8),
        lambda x: w @ cp.huber(lengths(x, *PERIODIC), 0.8) / 1.6,
    ),
    "huber": Case(
        sj.Huber(DATA, 0.7), lambda x: cp.sum(cp.huber(lengths([x[0] - b, x[1]]), 0.7)) / 2
    ),
    "logistic": Case(
        sj.Logistic(LABELS), lambda x: cp.sum(cp.logistic(-cp.multiply(labels, x[0])))
    ),
    "weighted": Case(
        9 * sj.Logistic(LABELS), lambda x: 9 * cp.sum(cp.logistic(-cp.multiply(labels, x[0])))
    ),
    "shifted": Case(sj.Shifted(sj.L1(WEIGHTS), DATA), lambda x: w @ lengths([x[0] - b, x[1]])),
    "shifted and weighted total variation": Case(
        2 * sj.Shifted(sj.TotalVariation(0.2), DATA),
        lambda x: 0.4 * cp.sum(lengths([x[0] - b, x[1]], *PERIODIC)),
    ),
    "nuclear norm": Case(sj.NuclearNorm(3.0), lambda x: 3 * nuclear_norm(x)),
    "locally low rank": Case(
        sj.LocallyLowRank(2.0, tile=4),
        lambda x: 2 * (nuclear_norm(x, slice(4)) + nuclear_norm(x, slice(4, None))),
    ),
    "time variation": Case(
        TimeVariation(0.4, 0, (4,), 0, wraps=False), lambda x: 0.4 * cp.sum(lengths(x, NEUMANN[0]))
    ),
    "generalised variation": Case(
        sj.TotalGeneralizedVariation(0.4, ratio=0.7), lambda x: 0.4 * generalised(x, PERIODIC, 0.7)
    ),
    "neumann generalised variation in a box": Case(
        sj.TotalGeneralizedVariation(0.4, boundary="neumann") + sj.Box(-1.0),
        lambda x: 0.4 * generalised(x, NEUMANN, 2),
        lambda x: [part >= -1 for part in x],
    ),
    "sum": Case(
        sj.TotalVariation(0.2, axes=1) + sj.L1(0.3),
        lambda x: cp.sum(0.2 * lengths(x, PERIODIC[1]) + 0.3 * lengths(x)),
    ),
}
EXACT_SUMS = ["linear in a box", "elastic net"]
each_case = pytest.mark.parametrize("name", CASES)
each_field = pytest.mark.parametrize("dtype", [np.float64, np.complex128])


class Measured(NamedTuple):
    v: np.ndarray
    prox: np.ndarray
    value: float
    dual: np.ndarray
    conjugate: float


@jax.jit
def measure(f, v, step):
    prox, dual = f.prox(v, step), f.conjugate_prox(v / step, 1 / step)
    return Measured(v, prox, f(prox), dual, f.conjugate(dual))


@functools.cache
def measured(name, dtype, per_entry=False, nudge=0):
    """The prox at v, and the conjugate's prox at the point that Moreau's identity pairs with it."""
    with jax.enable_x64():
        f, step = CASES[name].f, steps(per_entry)
        f = jax.tree.map(lambda leaf: np.asarray(leaf, float), f)
        # One shape of step, so that both kinds of step share a compiled program.
        step = np.broadcast_to(step, SHAPE) if f.takes_step_array else step
        v = 2 * normal(4, SHAPE, dtype) + nudge * normal(5, SHAPE, dtype)
        return jax.device_get(measure(f, v, step))


def steps(per_entry):
    return 0.5 + WEIGHTS.astype(float) if per_entry else float(STEP)


def parts(x):
    return np.stack([x.real.ravel(), x.imag.ravel()])


def cvxpy_prox(case, v, step):
    x = [cp.Variable(SIZE), cp.Variable(SIZE)]
    metric = np.broadcast_to(1 / (2 * step), SHAPE).ravel()
    nearness = sum(metric @ cp.square(p - target) for p, target in zip(x, parts(v), strict=True))
    cp.Problem(cp.Minimize(nearness + case.value(x)), case.domain(x)).solve(cp.CLARABEL)
    return np.stack([part.value for part in x])


def test_no_functional_is_left_out():
    # These are tested through the solver, which alone uses them.
    internal = {FlatFunctional, LinearisedBlock, LinearisedG, ScaledFunctional}
    internal |= {
        cutting._FunctionalOnSlab,
        cutting._TermsOnSlab,
        Padded,
    }
    # A term of TGV, also shifted; the g of several unknowns, in test_unknowns.py; one for complex
    # x alone, in test_partial_fourier.py; and two base classes.
    elsewhere = {BeyondSlope, ShiftedConvolution, Separate, OffPhase, Composite, Wrapper}
    elsewhere |= {GroupHuber}  # the term of Huber total variation
    covered = {type(case.f) for case in CASES.values()}
    assert shipped_subclasses(sj.Functional) - internal - elsewhere == covered


@each_case
@each_field
def test_prox_and_value_equal_cvxpy(name, dtype):
    case, at = CASES[name], measured(name, dtype)
    assert at.prox.dtype == at.dual.dtype == dtype
    np.testing.assert_allclose(parts(at.prox), cvxpy_prox(case, at.v, STEP), atol=5e-4)
    value = case.value(parts(at.prox))
    if value.variables():
        assert at.value == pytest.approx(
            cp.Problem(cp.Minimize(value)).solve(cp.CLARABEL), rel=1e-4
        )
    else:
        assert at.value == pytest.approx(value.value, rel=1e-10)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.f.takes_step_array])
def test_separable_prox_takes_a_step_for_each_entry(name):
    at = measured(name, np.complex128, per_entry=True)
    np.testing.assert_allclose(
        parts(at.prox), cvxpy_prox(CASES[name], at.v, steps(True)), atol=5e-4
    )


@each_case
@each_field
def test_moreau_identity(name, dtype):
    at = measured(name, dtype)
    np.testing.assert_allclose(at.prox + STEP * at.dual, at.v, atol=1e-10)


@pytest.mark.parametrize(
    "name", [name for name, case in CASES.items() if not case.f.linear_terms(SHAPE)] + EXACT_SUMS
)
@each_field
def test_prox_meets_fenchel_young_with_equality(name, dtype):
    at = measured(name, dtype)
    assert at.value + at.conjugate == pytest.approx(np.vdot(at.prox, at.dual).real, abs=1e-10)


def as_solver_calls(f, v):
    return f(v), f.warm_prox(v, STEP, f.init(v))[0]


@each_case
def test_gradients_are_finite_at_zero(name):
    def loss(f, v):
        return jnp.sum(as_solver_calls(f, v)[1].real)

    f = jax.tree.map(np.float32, CASES[name].f)
    gradients = jax.jit(jax.grad(loss, (0, 1)))(f, np.zeros(SHAPE, np.complex64))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


@each_case
def test_lowers_for_accelerators(name):
    def everything(f, v):
        return as_solver_calls(f, v), f.conjugate_prox(v, STEP), f.conjugate(v)

    assert accelerator_faults(everything, CASES[name].f, normal(0, SHAPE, np.complex64)) == []


@each_case
def test_what_a_functional_says_of_its_domain_and_bound_is_true(name):
    f, domain = CASES[name].f, CASES[name].domain([cp.Variable(SIZE)] * 2)
    values = [f(size * normal(4, SHAPE, np.float32)) for size in (-100, 100)]
    assert f.is_finite == (not domain and name != "kullback-leibler") == np.isfinite(values).all()
    has_slope = name in ("linear", *EXACT_SUMS)
    assert f.is_bounded_below != has_slope and (has_slope or min(values) >= 0)


@each_case
def test_the_stated_convexity_and_smoothness_bound_the_slope_of_the_prox(name):
    """For μ ≤ f″ ≤ L, the prox shrinks a change by between 1 + step · μ and 1 + step · L."""
    f, near = CASES[name].f, measured(name, np.float64)
    far = measured(name, np.float64, nudge=0.1)
    gain = np.linalg.norm(far.prox - near.prox) / np.linalg.norm(far.v - near.v)
    assert 1 / (1 + STEP * np.max(f.smoothness())) - 1e-5 <= gain
    assert gain <= 1 / (1 + STEP * np.min(f.convexity())) + 1e-5


@pytest.mark.parametrize(
    "name", [name for name, case in CASES.items() if not case.f.takes_step_array]
)
def test_a_step_for_each_entry_is_refused_where_entries_are_joined(name):
    with pytest.raises(sj.InputError, match="joins entries"):
        CASES[name].f.prox(DATA, steps(True))
