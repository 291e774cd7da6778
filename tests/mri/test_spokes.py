"""What straight readouts tell of a scan, against a direct DFT."""

import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax.mri.inspection.spokes import Spokes, estimate_delays, needed_factor
from tests.support import direct_dft, golden_spokes, normal, with_arms

IMAGES = np.asarray(sj.mri.birdcage_maps(4, (32, 32)) * sj.mri.brain((32, 32)))


def spokes_of(images, points, delays=0.0, side=32):
    actual = points + np.dot(points[:, 1:2] - points[:, :1], delays)
    kspace = direct_dft(images, actual, side)
    return Spokes.of(kspace + 0.005 * normal(0, kspace.shape), points)


@pytest.mark.parametrize("count", [13, 40])
@pytest.mark.parametrize("seed", range(4))
def test_delays_on_each_axis_and_across_them(seed, count):
    x, y, xy = np.random.default_rng(seed).uniform(-1, 1, 3) * [1.5, 1.5, 0.5]
    delays = np.array([[x, xy], [xy, y]])
    found = estimate_delays(spokes_of(IMAGES, golden_spokes(count, 32), delays))
    np.testing.assert_allclose(found, delays, atol=0.02)


def test_delays_in_three_dimensions():
    ways = normal(1, (90, 3)).real
    radii = np.arange(-15.5, 16)[:, None] / 2
    points = (ways / np.linalg.norm(ways, axis=1, keepdims=True))[:, None] * radii
    inside = np.linalg.norm(np.indices((16,) * 3) - 7.3, axis=0) < 6
    delays = np.array([[1.2, 0.2, 0], [0.2, -0.5, 0.1], [0, 0.1, 0.7]])
    found = estimate_delays(
        spokes_of(sj.mri.birdcage_maps(4, (16,) * 3) * inside, points, delays, 16)
    )
    np.testing.assert_allclose(found, delays, atol=0.03)


def test_a_true_trajectory_has_no_delays_and_a_spiral_no_spokes():
    assert estimate_delays(spokes_of(IMAGES, golden_spokes(40, 32))) is None
    turns = np.linspace(0, 16, 200) * np.exp(1j * (np.linspace(0, 12, 200) + np.arange(8)[:, None]))
    assert spokes_of(IMAGES, np.stack([turns.real, turns.imag], -1)) is None


def test_the_field_of_view_is_widened_only_for_what_lies_outside():
    points = golden_spokes(55, 32)
    assert needed_factor(spokes_of(IMAGES, points), 0.007) == 1
    assert needed_factor(spokes_of(with_arms(32), points), 0.007) >= 1.5
