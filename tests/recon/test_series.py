"""What the command makes of a scan with frames."""

import numpy as np
import pytest
from PIL import Image

import spdhg_jax as sj
from spdhg_jax.cli.demo import beating_heart, changing_lines
from tests.support import centred_fft, distance, normal

FRAMES, SHAPE = 12, (40, 40)
HEART, MAPS = beating_heart(FRAMES, SHAPE), sj.mri.birdcage_maps(4, SHAPE)
MASKS = changing_lines(FRAMES, SHAPE, 9)
AXES = "frame,coil,y,x"


def kspace_of(series, masks=MASKS):
    full = centred_fft(MAPS * series[:, None], 2)
    return ((full + 0.003 * normal(0, full.shape)) * masks[:, None]).astype("c8")


def errors(series, **given):
    scan = sj.io.as_scan(kspace_of(series), axes=AXES, **given)
    joint, apart = sj.reconstruct(scan, tol=1e-2), sj.reconstruct(scan, reg="tv", tol=1e-2)
    return joint.reg, *(distance(abs(result.image), abs(series)) for result in (joint, apart))


def test_motion_is_solved_together_and_gains():
    reg, joint, apart = errors(HEART)
    assert reg == "time-tv+tv" and joint < 0.6 * apart


def test_echoes_whose_phase_turns_are_not_spoilt():
    rates = -0.1 * (1 - HEART[0]) + 1j * np.linspace(0.7, 0.9, SHAPE[1])
    reg, joint, apart = errors(
        HEART[0] * np.exp(rates * np.arange(FRAMES)[:, None, None]), maps=MAPS
    )
    assert reg == "lowrank" and joint < apart


def test_frames_that_are_sampled_alike_stay_apart():
    masks = np.broadcast_to(sj.mri.line_mask(SHAPE, 2, 12), MASKS.shape)
    assert sj.reconstruct(sj.io.as_scan(kspace_of(HEART, masks), axes=AXES), tol=0.1).reg == "tv"


def test_the_command_writes_a_film_and_a_page_and_resumes(spdhg):
    np.save("cine.npy", kspace_of(HEART))
    flags = f"--axes {AXES} --tol 0.01"
    status, out, _ = spdhg(f"recon cine.npy film.gif {flags} --report page.html")
    assert status == 0 and "time-tv+tv" in out
    with Image.open("film.gif") as film:
        assert film.n_frames == FRAMES
    spdhg(f"recon cine.npy whole.npy {flags}")
    spdhg(f"recon cine.npy x.npy {flags} --checkpoint c.npz --epochs 5")
    assert distance(np.load("x.npy"), np.load("whole.npy")) > 1e-2
    assert spdhg(f"recon cine.npy x.npy {flags} --checkpoint c.npz")[0] == 0
    assert distance(np.load("x.npy"), np.load("whole.npy")) < 1e-5


def test_a_basis_gives_its_coefficients(spdhg):
    basis = np.linalg.qr(np.exp(-np.outer(np.arange(FRAMES), [0.05, 0.4])))[0]
    coefficients = np.stack([HEART[0], 0.3 * HEART[0] ** 2])
    np.savez("t2.npz", k=kspace_of(np.tensordot(basis, coefficients, 1)), b=basis, m=MAPS)
    assert spdhg(f"recon t2.npz:k x.npy --axes {AXES} --basis t2.npz:b --maps t2.npz:m")[0] == 0
    assert distance(np.load("x.npy"), coefficients) < 0.1


@pytest.mark.parametrize("reg", ["time-tv", "lowrank+tv"])
def test_a_joint_model_of_one_frame_is_refused(reg):
    with pytest.raises(sj.InputError, match="single frame"):
        sj.reconstruct(kspace_of(HEART)[0], reg=reg)
