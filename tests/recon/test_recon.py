import dataclasses
import itertools
import subprocess

import jax
import numpy as np
import pytest
import scipy.io

import spdhg_jax as sj
from experiments import scans
from spdhg_jax.mri.calibration import mixing
from spdhg_jax.mri.calibration.gridding import gridded_centre
from spdhg_jax.recon import stack
from spdhg_jax.recon.schedule import schedule_for
from tests.support import centred_fft, distance, normal

SHAPE = (45, 38)
TRUTH = sj.mri.brain(SHAPE)
MAPS = sj.mri.birdcage_maps(6, SHAPE)
MASK = sj.mri.line_mask(SHAPE, 2, 16)


def kspace_of(image=TRUTH, mask=MASK, seed=0):
    return np.asarray(sj.mri.simulate(jax.random.key(seed), image, MAPS, mask, 0.002))


def shape_error(image, truth):
    """The error of the magnitude, at its best gain."""
    image = np.abs(image)
    return distance(image * np.sum(image * truth) / np.sum(image**2), truth)


@pytest.fixture(scope="module")
def image():
    return sj.reconstruct(kspace_of()).image


def test_odd_sizes_give_the_centred_image_with_its_sign(image):
    assert distance(np.abs(image), TRUTH) < 0.03
    assert distance(sj.reconstruct(sj.io.as_scan(kspace_of(), maps=MAPS)).image, TRUTH) < 0.03


@pytest.mark.parametrize("factor", [1e-7, 1e7, 1e-25])
def test_the_image_is_in_the_units_of_the_data(image, factor):
    scaled = sj.reconstruct(kspace_of() * np.float32(factor)).image
    assert distance(scaled.astype("c16") / factor, image) < 1e-4


def test_the_default_lambda_follows_the_size_of_given_maps():
    plain, large = (sj.reconstruct(sj.io.as_scan(kspace_of(), maps=g * MAPS)) for g in (1, 1000))
    assert distance(1000 * large.image, plain.image) < 1e-3


def test_every_format_and_axis_order_gives_one_image(image, tmp_path, save_cfl):
    kspace = kspace_of()
    np.savez(tmp_path / "k.npz", data=kspace.astype(">c16"))
    scipy.io.savemat(tmp_path / "k.mat", {"data": kspace.transpose(1, 2, 0)})
    save_cfl(tmp_path / "k", kspace.transpose(1, 2, 0)[None])
    for name in ("k.npz", "k.mat", "k.cfl"):
        assert distance(sj.reconstruct(tmp_path / name).image.squeeze(), image) < 1e-5
    for order in itertools.permutations(range(3)):
        result = sj.reconstruct(kspace.transpose(order)).image
        assert distance(result if order.index(1) < order.index(2) else result.T, image) < 1e-5


def test_a_transposed_scan_with_a_2d_mask_gives_the_transposed_image():
    kspace = kspace_of(mask=sj.mri.random_mask(jax.random.key(0), SHAPE, 0.4, 16))
    plain, transposed = (sj.reconstruct(k).image for k in (kspace, kspace.swapaxes(1, 2)))
    assert distance(transposed.T, plain) < 1e-5


def three_slices():
    other_lines = MASK | np.roll(sj.mri.line_mask(SHAPE, 6, 0), 1, 1)
    other_lines[:, [10, 28]] = False
    slices = [kspace_of(), 0 * MAPS, kspace_of(0.5 * TRUTH[::-1], other_lines, 1)]
    return sj.io.as_scan(np.stack(slices), axes="slice,coil,y,x")


def test_a_stack_equals_its_slices_and_compiles_once(image, compilations):
    scan = three_slices()
    whole = sj.reconstruct(scan, lam=0.01)
    # Slices that run side by side compile for one core, so not the program of a lone slice.
    assert sum("advance" in event["fun_name"] for event in compilations) <= 1
    assert whole.converged and not whole.image[1].any()
    for i in (0, 2):
        alone = sj.reconstruct(scan.kspace[i], lam=0.01, scale=whole.scale).image
        assert distance(whole.image[i], alone) < 1e-5


def test_slices_with_calibration_regions_of_their_own_equal_those_alone():
    slices = [kspace_of(mask=sj.mri.line_mask(SHAPE, 2, centre)) for centre in (16, 10)]
    whole = sj.reconstruct(sj.io.as_scan(np.stack(slices), axes="slice,coil,y,x"), lam=0.01)
    for kspace, in_stack in zip(slices, whole.image, strict=True):
        assert distance(in_stack, sj.reconstruct(kspace, lam=0.01, scale=whole.scale).image) < 1e-5


def test_the_batched_path_of_accelerators_gives_the_same_images(monkeypatch, quick_compilation):
    scan = three_slices()
    scan = dataclasses.replace(scan, kspace=scan.kspace[[0, 2, 0]])
    one_by_one = sj.reconstruct(scan, tol=1e-4).image
    schedule = schedule_for("tpu", jax.devices() * 2, 3, len(MAPS), MAPS.shape[1:])
    assert schedule.batch == 2
    monkeypatch.setattr(stack, "schedule_for", lambda *_: schedule)
    assert distance(sj.reconstruct(scan, tol=1e-4).image, one_by_one) < 5e-4


@pytest.mark.parametrize(
    ("devices", "problems", "coils", "shape", "batch", "shared_by"),
    [
        (1, 100, 8, (256, 256), 32, 0),
        (1, 16, 8, (256, 256), 16, 0),
        (1, 100, 128, (256, 256), 10, 0),  # no more fit in 8 GiB
        (1, 1, 8, (128, 128, 128), 1, 0),
        (4, 1, 8, (128, 128, 128), 1, 4),
        (4, 8, 8, (30, 256, 256), 2, 0),
        (4, 8, 64, (30, 256, 256), 1, 4),  # one would not fit a device
    ],
)
def test_an_accelerator_is_filled_within_its_memory(
    devices, problems, coils, shape, batch, shared_by
):
    found = schedule_for("gpu", jax.devices()[:1] * devices, problems, coils, shape)
    assert (found.batch, len(found.shared_by)) == (batch, shared_by)


def test_the_phase_runs_on_through_a_stack_of_slices():
    sides = np.linspace(-0.6, 0.6, 16), np.linspace(-1, 1, 32), np.linspace(-1, 1, 32)
    position = np.stack(np.meshgrid(*sides, indexing="ij"))
    offsets = np.exp(2j * np.pi * np.random.default_rng(3).random((6, 1, 1, 1)))
    maps = offsets * np.exp(np.tensordot(0.35 * normal(3, (6, 3)), position, 1))
    kspace = centred_fft(maps * ((position**2).sum(0) < 0.7), 2)
    scan = sj.io.as_scan(kspace, axes="coil,slice,y,x")
    centres = sj.reconstruct(scan, reg="l2", lam=1e-4, max_epochs=8).image[:, 16, 16]
    assert np.abs(np.angle(centres[1:] / centres[:-1])).max() < 0.5


def test_one_coil_needs_no_maps():
    result = sj.reconstruct(centred_fft(TRUTH, 2), reg="none", tol=1e-5)
    assert distance(result.image, TRUTH) < 1e-4


def test_a_volume():
    shape = (21, 24, 20)
    truth = sj.mri.brain(shape[1:]) * np.clip(2 - abs(np.arange(21) - 10) / 4, 0, 1)[:, None, None]
    mask = sj.mri.random_mask(jax.random.key(0), shape[:2], 0.5, 12)[..., None]
    maps = sj.mri.birdcage_maps(6, shape)
    kspace = sj.mri.simulate(jax.random.key(0), truth.astype("f4"), maps, mask, 0.002)
    result = sj.reconstruct(sj.io.as_scan(np.asarray(kspace), axes="coil,z,y,x"))
    assert distance(np.abs(result.image), truth) < 0.05


def test_whitening_and_compression():
    colour = normal(0, (6, 6))
    noise = colour @ normal(1, (6, 500))
    white = mixing.whitening(noise) @ noise
    covariance = white @ white.conj().T
    np.testing.assert_allclose(covariance / np.sum(abs(noise) ** 2), np.eye(6) / 6, atol=1e-9)
    of_rank_two = colour[:, :2] @ normal(2, (2, 50))
    kept = mixing.compression([of_rank_two], 2, None) @ of_rank_two
    assert np.linalg.norm(kept) == pytest.approx(np.linalg.norm(of_rank_two))


def test_a_noise_scan_discounts_a_noisy_coil():
    levels = np.array([0.3, 0.003, 0.003, 0.003, 0.003, 0.003])
    kspace = (kspace_of() + MASK * levels[:, None, None] * normal(0, MAPS.shape)).astype("c8")
    scan = sj.io.as_scan(kspace, maps=MAPS)
    with_noise = dataclasses.replace(scan, noise=levels[:, None] * normal(1, (6, 256)))
    plain, whitened = (
        distance(sj.reconstruct(s, lam=0.01, plain=True).image, TRUTH) for s in (scan, with_noise)
    )
    assert whitened < 0.05 < 0.2 < plain


def test_saved_maps_give_the_image_again_even_with_compression(tmp_path):
    np.save(tmp_path / "k.npy", kspace_of())
    first = sj.reconstruct(tmp_path / "k.npy", virtual_coils=4, save_maps=tmp_path / "m.npy")
    assert distance(np.abs(first.image), TRUTH) < 0.06
    scan = sj.io.read_scan(tmp_path / "k.npy", maps=tmp_path / "m.npy")
    again = sj.reconstruct(scan, virtual_coils=4).image
    assert distance(again * (first.image != 0), first.image) < 1e-3
    with pytest.raises(sj.InputError, match="also an input"):
        sj.reconstruct(scan, tmp_path / "m.npy")


@pytest.mark.slow
def test_brain_poisson_agrees_with_bart(scans, bart, save_cfl, tmp_path):
    folder = scans / "brain_poisson"
    scan = sj.io.read_scan(folder / "kspace.npy", maps=folder / "maps.npy")
    save_cfl(tmp_path / "k", np.moveaxis(scan.kspace[..., None], 0, 3))
    save_cfl(tmp_path / "m", np.moveaxis(scan.maps[0, ..., None], 0, 3))
    bart("pics -w1 -R T:3:0:0.005 -u 0.1 -C 3 -i 600 k m x")
    # BART's centred FFT puts a sign on this size.
    theirs = -np.fromfile(tmp_path / "x.cfl", "c8").reshape(scan.image_shape, order="F")
    support = np.any(scan.maps[0] != 0, axis=0)
    ours = sj.reconstruct(scan, reg="tv", lam=0.01, scale=1).image
    assert distance(ours[support], theirs[support]) < 3e-3


def test_brain_2x2_on_the_defaults(scans):
    full = sj.io.read_scan(scans / "brain_2x2/full").kspace
    truth = np.linalg.norm(centred_fft(full.conj(), 2), axis=0)
    magnitude = np.abs(sj.reconstruct(scans / "brain_2x2/und2x2").image[0])
    inside = truth > 0.1 * truth.max()
    assert distance(magnitude[inside], truth[inside]) <= 0.039


def test_a_radial_scan_from_bart_gives_its_phantom(bart, tmp_path):
    for command in (
        "traj -r -x 64 -y 101 t",
        "phantom -k -s 8 -t t k",
        "phantom -x 64 -s 8 c",
        "rss 8 c p",
    ):
        bart(command)
    scan = sj.io.read_scan(tmp_path / "k", trajectory=tmp_path / "t")
    sj.reconstruct(scan, tmp_path / "x.cfl", tol=1e-2)
    ours, phantom = (np.fromfile(tmp_path / f"{n}.cfl", "c8").reshape(64, 64) for n in "xp")
    error = shape_error(ours, abs(phantom))
    assert error < 0.35
    turned = [ours.T, ours[::-1], ours[:, ::-1], np.roll(ours, 1, 0), np.roll(ours, 1, 1)]
    assert all(shape_error(other, abs(phantom)) > 1.3 * error for other in turned)


def test_ismrmrd_s_accelerated_phantom_with_a_noise_scan(program, tmp_path):
    def generate(name, flags):
        generator = program("ismrmrd_generate_cartesian_shepp_logan")
        command = [generator, "-m", "64", "-o", name, *flags.split()]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
        return tmp_path / name

    full = sj.io.read_scan(generate("full.h5", "-n 0")).kspace
    truth = np.linalg.norm(centred_fft(full.conj(), 2), axis=0)
    frames = sj.reconstruct(generate("fast.h5", "-a 2 -w 24 -n 0.005 -C")).image
    assert frames.shape == (2, 64, 64)
    assert all(shape_error(frame, truth) < 0.06 for frame in frames)


def test_a_mask_and_maps_without_stack_axes_broadcast():
    stack = sj.io.as_scan(np.stack([kspace_of()] * 2), axes="slice,coil,y,x")
    images = sj.reconstruct(dataclasses.replace(stack, mask=MASK, maps=MAPS)).image
    assert distance(images[1], TRUTH) < 0.03


def test_the_slice_with_no_calibration_region_is_named():
    slices = [kspace_of(), kspace_of(mask=sj.mri.line_mask(SHAPE, 2, 0))]
    with pytest.raises(sj.InputError, match="image 1 of the stack: no calibration region"):
        sj.reconstruct(sj.io.as_scan(np.stack(slices), axes="slice,coil,y,x"))


def test_a_trajectory_that_misses_the_centre_is_refused():
    with pytest.raises(sj.InputError, match="no calibration region"):
        gridded_centre(np.ones((2, 1, 5), "c8"), np.full((1, 5, 2), 20.0), (64, 64))


def test_no_epochs_give_the_zero_filled_image_and_need_no_calibration_region():
    maps, mask = sj.mri.birdcage_maps(4, (25, 22)), np.arange(22) % 3 == 2
    kspace = np.asarray(
        sj.mri.simulate(jax.random.key(0), sj.mri.brain((25, 22)), maps, mask + np.zeros((25, 1)))
    )
    result = sj.reconstruct(sj.io.as_scan(kspace, axes="coil,y,x"), max_epochs=0)
    assert (result.reason, result.converged, result.warnings) == ("zero-filled", False, ())
    np.testing.assert_allclose(
        result.image, np.linalg.norm(scans.coil_images(kspace), axis=0), atol=1e-5
    )


def test_no_epochs_grid_a_trajectory_at_about_the_brightness_of_the_image():
    (kspace, _), points = scans.radial_slice(32, spokes=50)
    image = sj.reconstruct(sj.io.as_scan(kspace, trajectory=points), max_epochs=0).image
    truth = sj.mri.brain((32, 32))
    gain = np.linalg.norm(image) / np.linalg.norm(truth)
    assert 0.75 < gain < 1.3 and scans.distance(abs(image) / gain, truth) < 0.15
