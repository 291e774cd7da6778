"""Pulseq numbers its readouts in the order played, and flags none as reversed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spdhg_jax as sj
from spdhg_jax.io import read_scan
from tests.io.signals import twix_lines

SIDE = 48
Y, X = np.indices((SIDE, SIDE)) / SIDE - 0.5
OBJECTS = {
    "disc": X**2 + Y**2 < 0.16,
    "square of half the view": (np.abs(X + 0.01) < 0.25) & (np.abs(Y + 0.01) < 0.25),
    "grating": (np.cos(8 * np.pi * Y) > 0) & (X**2 + Y**2 < 0.2),
    "as long as the view": 1 + X,
}


@pytest.fixture
def save(save_twix):
    def save(kspace, **fields):
        readouts = twix_lines(kspace, CenterLin=0, **fields)
        return save_twix(SIDE, SIDE, readouts, derived={"flReadoutOSFactor": 1})

    return save


@pytest.fixture
def measure(dft, noise):
    def measure(image, coils):
        images = np.asarray(sj.mri.birdcage_maps(coils, image.shape)) * image
        return (dft.forward(images) + 0.002 * noise(*images.shape)).astype("c8")

    return measure


@pytest.fixture
def head(measure):
    return lambda coils: measure(np.roll(sj.mri.brain((SIDE, SIDE)), 2, 1) * (1.5 + X), coils)


def in_segments(count):
    return np.arange(SIDE).reshape(count, -1).T.ravel()


@pytest.mark.parametrize("coils", [1, 4])
@pytest.mark.parametrize("name", OBJECTS)
def test_lines_in_order_are_left_alone(save, measure, name, coils):
    kspace = measure(OBJECTS[name], coils)
    scan = read_scan(save(kspace))
    assert_array_equal(scan.kspace, kspace)
    assert scan.warnings == ()


@pytest.mark.parametrize("delay", [0, 1, 2])
@pytest.mark.parametrize("coils", [1, 4])
def test_alternate_directions_are_refused(save, head, refused, coils, delay):
    kspace = head(coils)
    kspace[:, 1::2] = np.roll(kspace[:, 1::2, ::-1], delay, -1)
    refused("alternate in direction", read_scan, save(kspace))
    scan = read_scan(save(kspace), shape=(SIDE, SIDE))
    assert_array_equal(scan.kspace, kspace)
    assert "alternate in direction" in scan.warnings[0]


def test_a_symmetric_object_shows_its_reversal_in_the_phase(save, dft, noise, refused):
    kspace = dft.forward(OBJECTS["disc"][None]) + 0.002 * noise(1, SIDE, SIDE)
    kspace[:, 1::2] = kspace[:, 1::2, ::-1]
    refused("alternate in direction", read_scan, save(kspace))


@pytest.mark.parametrize("count", [2, 3, 4, 8, 16])
@pytest.mark.parametrize("coils", [1, 4])
def test_segments_are_put_in_order_or_refused(save, head, coils, count):
    kspace = head(coils)
    try:
        assert_array_equal(read_scan(save(kspace[:, in_segments(count)])).kspace, kspace)
    except sj.InputError as error:
        assert f"{count} interleaved segments" in str(error)


def test_segments_that_plainly_join_are_put_in_order(save, measure, noise):
    kspace = measure((X**2 + 9 * Y**2 < 0.2) * (1 + 0.5 * noise(SIDE, SIDE)), 4)
    kspace *= np.exp(-8 * Y**2)
    last_first = np.arange(SIDE).reshape(3, -1)[[2, 0, 1]].T.ravel()
    scan = read_scan(save(kspace[:, last_first]))
    assert_array_equal(scan.kspace, kspace)
    assert "3 segments" in scan.guesses[0]

    kspace[:, 16:32] = kspace[:, 16:32, ::-1]
    with pytest.raises(sj.InputError, match="3 interleaved segments"):
        read_scan(save(kspace[:, last_first]))


def test_centric_and_random_orders_are_refused(save, head, refused):
    kspace, outward = head(4), np.argsort(np.abs(np.arange(SIDE) - SIDE / 2 + 0.1))
    refused("centric", read_scan, save(kspace[:, outward]))
    shuffled = np.random.default_rng(0).permutation(SIDE)
    refused("out of order", read_scan, save(kspace[:, shuffled]))


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("count", [2, 3])
def test_bipolar_echoes_are_turned_round(save, save_twix, head, count, labelled):
    echoes = np.stack([0.8**echo * head(4) for echo in range(count)])
    stored = echoes.copy()
    stored[1::2] = stored[1::2, ..., ::-1]
    if labelled:
        readouts = [line for n, echo in enumerate(stored) for line in twix_lines(echo, Eco=n)]
        path = save_twix(SIDE, SIDE, readouts, derived={"flReadoutOSFactor": 1})
    else:
        path = save(stored.transpose(1, 2, 0, 3).reshape(4, -1, SIDE))
    scan = read_scan(path)
    assert_allclose(scan.kspace, echoes, atol=1e-6)
    assert "1 mirrored frame" in scan.guesses[-1]


@pytest.mark.parametrize(
    ("name", "seen"),
    [("04a_GRE_3seg", "3 interleaved segments"), ("04c_improvised_EPI", "alternate in direction")],
)
def test_real_scans_are_refused(scans, refused, name, seen):
    refused(seen, read_scan, scans / f"pulseq_unlabelled/{name}.dat")
