"""Every layout of the Cartesian problem against Σ ‖S F C_i x − b_i‖² in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax._core import devices
from tests.support import centred_fft, distance, normal, scan

pytestmark = [pytest.mark.accelerator, pytest.mark.usefixtures("quick_compilation")]


def mask_of(shape, whole_axes, fraction):
    pattern = np.random.default_rng(0).random(shape[whole_axes:]) < fraction
    return np.broadcast_to(pattern, shape)


def model(kspace, maps, mask, x):
    """The objective and its gradient. `maps` and `x` have an axis for the sets."""
    residual = mask * (centred_fft(np.einsum("sc...,s...->c...", maps, x), mask.ndim) - kspace)
    back = centred_fft(residual.conj(), mask.ndim).conj()
    return np.sum(abs(residual) ** 2), 2 * np.sum(maps.conj() * back, axis=1)


def value_and_gradient(problem, x):
    """Through the operators' own adjoints: one PDHG step with a huge σ leaves z = 2 Aᴴ(A x − b)."""
    ones = np.ones(problem.count)
    state = sj.step(problem, sj.Steps(1.0, 1e14 * ones, ones), sj.init(problem, x), None)
    return sj.objective(problem, x), state.z


# The shape, the axes along which the mask is constant, its fraction, and whether it is listed.
LAYOUTS = {
    "odd grid": ((7, 5), 0, 0.5, False),
    "twice an odd size": ((6, 10), 0, 0.5, False),
    "lines": ((7, 6), 1, 0.5, False),
    "listed samples": ((131, 130), 0, 0.2, True),
    "listed lines": ((130, 129), 1, 0.35, True),
    "too many to list": ((131, 130), 0, 0.9, False),
    "3D": ((3, 6, 5), 0, 0.5, False),
    "3D planes": ((3, 6, 5), 2, 0.7, False),
    "3D listed lines": ((27, 26, 25), 1, 0.1, True),
}


@pytest.mark.parametrize(
    ("layout", "sets"), [*((name, 1) for name in LAYOUTS), ("lines", 2), ("listed samples", 2)]
)
def test_each_layout_is_the_model(float64, layout, sets):
    shape, whole_axes, fraction, listed = LAYOUTS[layout]
    mask, maps = mask_of(shape, whole_axes, fraction), normal(0, (sets, 2, *shape))
    kspace, x = mask * normal(1, (2, *shape)), normal(2, (sets, *shape))
    problem = sj.mri.sense(kspace, maps if sets > 1 else maps[0])
    fourier = problem.blocks[0].operator.transform
    assert (fourier.whole_axes, fourier.index is not None) == (whole_axes, listed)

    value, gradient = jax.jit(value_and_gradient)(problem, x.reshape(problem.shape))
    expected_value, expected_gradient = model(kspace, maps, mask, x)
    assert value == pytest.approx(expected_value, rel=1e-12)
    assert distance(gradient, expected_gradient) < 1e-12


@pytest.mark.parametrize("given", [False, True], ids=["from the data", "given"])
def test_a_traced_mask_is_the_model(float64, given):
    mask, maps, x = mask_of((7, 6), 1, 0.5), normal(0, (2, 7, 6)), normal(1, (7, 6))
    kspace = normal(2, (2, 7, 6)) * (1 if given else mask)

    @jax.jit
    def traced(kspace, mask):
        return value_and_gradient(sj.mri.sense(kspace, maps, mask=mask), x)

    value, gradient = traced(kspace, mask[0] if given else None)
    expected_value, expected_gradient = model(kspace, maps[None], mask, x[None])
    assert value == pytest.approx(expected_value, rel=1e-12)
    assert distance(gradient, expected_gradient) < 1e-12


def test_arrays_on_an_accelerator_are_checked_there(monkeypatch):
    kspace, maps = map(jnp.asarray, (KSPACE, MAPS))
    expected = sj.objective(sj.mri.sense(kspace, maps), maps[0])
    as_array = np.asarray

    def unless_large(array, *args, **kwargs):
        assert array is not kspace and array is not maps
        return as_array(array, *args, **kwargs)

    monkeypatch.setattr(devices, "_platform", lambda array: "gpu")
    monkeypatch.setattr(np, "asarray", unless_large)
    assert sj.objective(sj.mri.sense(kspace, maps), maps[0]) == expected
    assert jax.jit(lambda: sj.objective(sj.mri.sense(kspace, maps), maps[0]))() == pytest.approx(
        expected
    )
    with pytest.raises(sj.InputError, match="NaN"):
        sj.mri.sense(kspace.at[0, 0, 0].set(np.nan), maps)
    with pytest.raises(sj.InputError, match="zero everywhere"):
        sj.mri.sense(kspace, 0 * maps)


KSPACE, MAPS, MASK = scan(dtype=np.complex64)


def test_a_location_is_sampled_when_any_coil_is_not_zero():
    kspace, x = KSPACE * np.float32([0, 1, 1])[:, None, None], normal(0, (7, 6), np.complex64)
    expected, _ = model(kspace, MAPS[None], MASK, x[None])
    assert sj.objective(sj.mri.sense(kspace, MAPS), x) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "convert", [lambda a: a.astype(">c8"), np.asfortranarray, np.complex128, np.ndarray.tolist]
)
def test_any_kind_of_array_is_taken(convert):
    x = normal(0, (7, 6), np.complex64)
    value = sj.objective(sj.mri.sense(convert(KSPACE), convert(MAPS)), x)
    assert value == pytest.approx(model(KSPACE, MAPS[None], MASK, x[None])[0], rel=1e-5)


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("kspace", 0 * KSPACE),
        ("kspace", KSPACE[0, 0]),
        ("kspace", np.where(MASK, KSPACE, np.nan)),
        ("maps", MAPS[:2]),
        ("maps", MAPS.swapaxes(1, 2)),
        ("maps", 0 * MAPS),
        ("maps", np.where(MASK, MAPS, np.inf)),
        ("mask", MASK.T),
        ("mask", 0 * MASK),
        ("g", 0.01),
    ],
)
def test_bad_input_names_the_argument(argument, value):
    with pytest.raises(sj.InputError, match=rf"^{argument} "):
        sj.mri.sense(**{"kspace": KSPACE, "maps": MAPS, argument: value})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("coils", "shape"), [(4, (64, 48)), (32, (40, 36)), (3, (20, 24, 18))])
def test_coils_on_the_last_axis_are_noticed(coils, shape):
    ball = sum(np.ix_(*[np.linspace(-1, 1, n) ** 2 for n in shape])) < 0.6
    maps = sj.mri.birdcage_maps(coils, shape)
    kspace = np.asarray(sj.mri.simulate(jax.random.key(0), ball.astype("f4"), maps, True))
    assert sj.mri.sense(kspace, maps).shape == shape
    with pytest.raises(UserWarning, match="coils seem to be on the last axis"):
        sj.mri.sense(np.moveaxis(kspace, 0, -1), np.moveaxis(maps, 0, -1))


@pytest.mark.parametrize("shape", [(12, 10), (4, 8, 6)])
def test_unnormalised_maps_are_the_same_coils_with_a_peak_of_1(shape):
    maps = sj.mri.birdcage_maps(5, shape, normalised=False).reshape(5, -1)
    np.testing.assert_allclose(abs(maps).max(1), 1, rtol=1e-6)
    gains = sj.mri.birdcage_maps(5, shape).reshape(5, -1) / maps
    np.testing.assert_allclose(gains / gains[:, :1], np.tile(gains[0] / gains[0, 0], (5, 1)), 1e-5)
    assert np.ptp(np.linalg.norm(maps, axis=0)) > 0.1
