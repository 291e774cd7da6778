"""What frames count, spokes cut into frames, subspaces, and the outputs of each."""

import nibabel
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageSequence

from spdhg_jax._core.scan import Frames, central_box
from spdhg_jax.io import as_scan, describe, read_scan
from spdhg_jax.io.outputs import check_outputs
from spdhg_jax.io.write import arrange_image, write_image, write_maps
from spdhg_jax.recon.slices.centres import centre_of
from spdhg_jax.recon.slices.samples import Samples
from tests.io.signals import frequencies, mrd_lines, spot

TICKS_A_DAY = 24 * 60 * 60 * 400
TWIX_NAMES = {"repetition": "Rep", "contrast": "Eco", "phase": "Phs", "set": "Set", "line": "Lin"}
TWIX_NAMES |= {"clock": "TimeStamp", "trigger": "PMUTimeStamp"}


@pytest.fixture(params=["mrd", "stream", "twix vb", "twix vd"])
def siemens(request, save_mrd, save_mrd_stream, save_twix, mrd_header, noise):
    """Reads a scan of four lines an image, from each image's counters and time stamps."""

    def in_mrd(clock=0, trigger=0, **fields):
        return fields | {"acquisition_time_stamp": clock, "physiology_time_stamp": (trigger, 0, 0)}

    def read(images, beat=0):
        readouts = [
            image | {"line": n, "clock": (image.get("clock", 0) + n * beat) % TICKS_A_DAY}
            for n in range(4)
            for image in images
        ]
        if request.param.startswith("twix"):
            readouts = [{TWIX_NAMES[key]: v for key, v in r.items()} for r in readouts]
            readouts = [r | {"data": noise(2, 8), "CenterLin": 2} for r in readouts]
            return read_scan(save_twix(4, 4, readouts, vd=request.param.endswith("vd")))
        save = save_mrd if request.param == "mrd" else save_mrd_stream
        readouts = [in_mrd(data=noise(2, 4), **readout) for readout in readouts]
        path = save(mrd_header((4, 4, 1), vendor="SIEMENS"), readouts)
        scan = read_scan(path)
        path.unlink()
        return scan

    return read


def test_counters(siemens):
    scan = siemens([{"contrast": c, "repetition": r + 1} for c, r in np.ndindex(4, 3)])
    assert scan.frames == Frames((("repetition", 3), ("contrast", 4)))
    assert "3 repetitions × 4 contrasts" in describe(scan)
    assert siemens([{"set": 0}, {"set": 1, "clock": 9}]).frames == Frames((("set", 2),))
    assert siemens([{"repetition": 2}]).frame_counters == ()
    stopped = siemens([{"repetition": r, "contrast": c} for r, c in np.ndindex(2, 3)][:-1])
    assert stopped.frames == Frames((("frame", 5),))
    assert "not every repetition and contrast" in describe(stopped)


def test_timing(siemens):
    def series(*ticks):
        return siemens([{"repetition": n, "clock": t} for n, t in enumerate(ticks)], 2).frames

    assert series(*TICKS_A_DAY + np.array([-300, -100, 100])).seconds == pytest.approx(0.5)
    assert series(0, 200, 400, 2000).seconds is None

    def gated(count, step):
        phases = [{"phase": n, "clock": 999 + n * step, "trigger": n * step} for n in range(count)]
        return siemens(phases, beat=400).frames

    assert gated(8, 45) == Frames((("phase", 8),), True, pytest.approx(0.1125))
    assert gated(8, 20) == Frames((("phase", 8),), False, pytest.approx(0.05))
    assert siemens([{"phase": n} for n in range(3)]).frames == Frames((("phase", 3),), True, None)


def test_the_axis_factors_as_the_counters_say(save_mrd, mrd_header):
    readouts = []
    for user, phase, contrast in np.ndindex(2, 3, 4):
        kspace = np.full((1, 4, 4), 100 * contrast + 10 * phase + user + 1)
        fields = {"contrast": contrast, "phase": phase, "acquisition_time_stamp": phase}
        readouts += mrd_lines(kspace, user=(user, *[0] * 7), **fields)
    scan = read_scan(save_mrd(mrd_header((4, 4, 1)), readouts))
    assert scan.frames == Frames((("contrast", 4), ("phase", 3), ("frame", 2)), is_cine=True)
    expected = np.tensordot([100, 10, 1], np.indices((4, 3, 2)), 1) + 1
    assert_array_equal(scan.kspace[:, 0, 0, 0].reshape(4, 3, 2), expected)


def test_another_vendors_clock_has_no_known_unit(save_mrd, mrd_header, noise):
    frames = (mrd_lines(noise(1, 4, 4), repetition=n, acquisition_time_stamp=n) for n in range(3))
    scan = read_scan(save_mrd(mrd_header((4, 4, 1), vendor="GE"), np.ravel(list(frames))))
    assert scan.frames == Frames((("repetition", 3),))


@pytest.mark.parametrize(("dimension", "counter"), [(5, "contrast"), (10, "repetition")])
def test_frames_of_bart(tmp_path, save_cfl, noise, dimension, counter):
    def with_frames(*sides):
        return (*sides, *[1] * (dimension - len(sides)), 3)

    kspace = noise(*with_frames(8, 6, 1, 2))
    scan = read_scan(save_cfl(tmp_path / "k", kspace))
    assert scan.frame_counters == ((counter, 3),)
    assert_array_equal(scan.kspace, kspace.squeeze().transpose(3, 2, 0, 1))
    write_image(tmp_path / "x.cfl", scan.kspace[:, 0], scan)
    assert_array_equal(load_cfl(tmp_path / "x"), kspace[:, :, :, :1])

    points = noise(*with_frames(3, 7, 5)).real
    points[2] = 0
    paths = save_cfl(tmp_path / "k", noise(*with_frames(1, 7, 5, 2))), tmp_path / "t.cfl"
    save_cfl(paths[1], points)
    scan = read_scan(paths[0], trajectory=paths[1], shape=(8, 8), trajectory_units="cycles")
    assert scan.frame_counters == ((counter, 3),)
    assert_array_equal(scan.trajectory, points[:2].squeeze().T)


def load_cfl(stem):
    sides = list(map(int, stem.with_suffix(".hdr").read_text().splitlines()[1].split()))
    while sides[-1] == 1:
        sides.pop()
    return np.fromfile(stem.with_suffix(".cfl"), "<c8").reshape(sides, order="F")


def smooth_kspace(lines=32):
    k = np.meshgrid(frequencies(lines, 200), frequencies(32, 200), indexing="ij")
    return spot(k, (0, 10), 15) + 1e-6


@pytest.mark.parametrize("missing", [None, 16, 15])
@pytest.mark.parametrize("every", [2, 4])
def test_interleaved_frames_have_a_region_together(every, missing):
    line = np.arange(32)[:, None]
    masks = [(line % every == frame) & (line != missing) for frame in range(every)]
    scan = as_scan(np.stack([smooth_kspace() * mask for mask in masks]), axes="frame,coil,y,x")
    assert "32×32, in the frames together" in describe(scan)
    assert scan.warnings == ()
    assert scan.frame_counters == (("frame", every),)


def test_frames_that_skip_the_same_lines_have_no_region():
    kspace = np.stack([smooth_kspace() * (np.arange(32)[:, None] % 2)] * 3)
    assert "region  none" in describe(as_scan(kspace, axes="frame,coil,y,x"))


@pytest.mark.parametrize("mode", ["separate", "embedded", ""])
@pytest.mark.parametrize(
    "reference", [{1: range(12, 20)}, {1: [12, 14, 16, 18], 2: [13, 15, 17, 19]}]
)
def test_calibration_lines_in_some_frames(save_mrd, mrd_header, mode, reference):
    kspace, readouts = smooth_kspace(), []
    for frame in range(3):
        readouts += mrd_lines(kspace, range(0, 32, 4), repetition=frame)
        flags = ["IS_PARALLEL_CALIBRATION"]
        readouts += mrd_lines(kspace, reference.get(frame, ()), repetition=frame, flags=flags)
    extra = f"<parallelImaging><calibrationMode>{mode}</calibrationMode></parallelImaging>"
    scan = read_scan(save_mrd(mrd_header((32, 32, 1), extra=extra), readouts))
    assert scan.frame_counters == (("repetition", 3),)
    centre = centre_of(scan, Samples(scan), ())
    middle = central_box(centre.sampled.shape, (8, 8))
    found, expected = centre.calibration_images[0][:, *middle], kspace[:, 12:20, 12:20]
    assert_allclose(found * expected[0, 4, 4] / found[0, 4, 4], expected, atol=1e-6)
    assert scan.warnings == ()


def golden_spokes(count, samples=16):
    return np.exp(1.9416j * np.arange(count)[:, None]) * frequencies(samples, samples)


@pytest.mark.parametrize("mapped", [False, True])
def test_cutting_an_array(tmp_path, noise, mapped):
    kspace, points = noise(2, 3, 23, 16), golden_spokes(23)
    np.save(tmp_path / "k.npy", kspace)
    np.save(tmp_path / "t.npy", points)
    read, source, trajectory = (
        (read_scan, tmp_path / "k.npy", tmp_path / "t.npy") if mapped else (as_scan, kspace, points)
    )
    options = {"trajectory": trajectory, "axes": "slice,coil,shot,sample"}
    whole, scan = read(source, **options), read(source, **options, spokes_per_frame=5)
    assert scan.axes == ("frame", "slice", "coil", "shot", "sample")
    assert (scan.image_shape, scan.frames) == (whole.image_shape, Frames((("repetition", 4),)))
    for frame in range(4):
        own = slice(5 * frame, 5 * frame + 5)
        assert_array_equal(scan.kspace[frame], kspace[:, :, own])
        assert_array_equal(scan.trajectory[frame], whole.trajectory[:, own])
    assert "the last 3 spokes left out" in describe(scan)
    assert arrange_image(np.ones((4, 2, 16, 16)), scan).shape == (4, 2, 16, 16)


def test_a_cut_spiral_keeps_the_whole_ones_matrix(noise):
    radius = np.linspace(0, 0.5, 40)
    points = radius * np.exp(2j * np.pi * (4 * radius + np.arange(12)[:, None] / 12))
    whole = as_scan(noise(2, 12, 40), trajectory=points)
    scan = as_scan(noise(2, 12, 40), trajectory=points, spokes_per_frame=1)
    assert scan.image_shape == whole.image_shape
    assert_array_equal(scan.trajectory[:, 0], whole.trajectory)


def test_a_cut_scan_in_every_output(tmp_path, noise):
    np.save(tmp_path / "k.npy", noise(16, 12, 2))
    np.save(tmp_path / "t.npy", golden_spokes(12).T)
    options = {"trajectory": tmp_path / "t.npy", "spokes_per_frame": 4}
    scan, image = read_scan(tmp_path / "k.npy", **options), noise(3, 16, 16)
    for suffix in ("npy", "mat", "cfl", "nii", "png", "gif"):
        write_image(tmp_path / f"x.{suffix}", image, scan)
    last = np.moveaxis(image, 0, -1)
    assert_array_equal(np.load(tmp_path / "x.npy"), last)
    assert_array_equal(scipy.io.loadmat(tmp_path / "x.mat")["image"], last)
    assert_array_equal(load_cfl(tmp_path / "x"), last.reshape(16, 16, *[1] * 8, 3))
    assert_allclose(nibabel.load(tmp_path / "x.nii").get_fdata()[:, :, 0], abs(last))
    assert len(film(tmp_path / "x.gif")[0]) == 3
    maps = noise(3, 1, 2, 16, 16)
    for name in ("maps.npy", "maps.cfl"):
        write_maps(tmp_path / name, maps, scan)
        again = read_scan(tmp_path / "k.npy", maps=tmp_path / name, **options)
        assert_array_equal(again.maps, maps)


@pytest.mark.parametrize("layers", ["slice", "kspace_encode_step_2"])
@pytest.mark.parametrize("layers_first", [False, True])
def test_cutting_a_scanner_file(save_mrd, mrd_header, noise, layers, layers_first):
    kspace, points = noise(4, 2, 7, 16), golden_spokes(7)
    points = np.stack([points.real, points.imag], -1).astype("f4")
    order = sorted(np.ndindex(4, 7), key=lambda pair: pair[layers_first])
    readouts = [
        {"data": kspace[z, :, n], "traj": points[n], layers: z, "acquisition_time_stamp": 2 * tick}
        for tick, (z, n) in enumerate(order)
    ]
    depth = 1 if layers == "slice" else 4
    path = save_mrd(mrd_header((16, 16, depth), trajectory="radial", vendor="Siemens"), readouts)
    whole, scan = read_scan(path), read_scan(path, spokes_per_frame=2)
    assert (scan.image_shape, scan.geometry) == (whole.image_shape, whole.geometry)
    assert scan.frames.seconds == pytest.approx(0.04 if layers_first else 0.01)
    assert "the last 1 spoke left out" in describe(scan)
    for frame in range(3):
        own = [(z, n) for z, n in order if n // 2 == frame]
        if layers == "slice":
            assert_array_equal(scan.kspace[frame], kspace[:, :, 2 * frame : 2 * frame + 2])
            assert_array_equal(scan.trajectory[frame], whole.trajectory[:1, 2 * frame :][:, :2])
        else:
            assert_array_equal(scan.kspace[frame], np.stack([kspace[z, :, n] for z, n in own], 1))
            assert_allclose(scan.trajectory[frame, :, 0, 0], [z - 2 for z, _ in own])
            assert_allclose(scan.trajectory[frame, ..., :0:-1], [16 * points[n] for _, n in own])


def test_a_3d_radial_scan_is_cut_by_shots(noise):
    directions = noise(12, 1, 3).real
    points = directions / np.linalg.norm(directions, axis=-1, keepdims=True)
    points = points * frequencies(16, 16)[:, None]
    scan = as_scan(noise(2, 12, 16), trajectory=points, spokes_per_frame=4)
    assert scan.kspace.shape == (3, 2, 4, 16)


def test_what_cannot_be_cut(noise, refused, save_mrd, mrd_header):
    flag = r"spokes_per_frame \(--spokes-per-frame\) "
    radial = {"kspace": noise(2, 9, 16), "trajectory": golden_spokes(9)}
    for count in (0, -1, 2.5, True, "3"):
        refused(flag + ".*at least 1", as_scan, **radial, spokes_per_frame=count)
    refused(flag + "is 10.*9 spokes", as_scan, **radial, spokes_per_frame=10)
    radial |= {"axes": "frame,shot,sample"}
    refused(flag + ".*2 frames already", as_scan, **radial, spokes_per_frame=3)
    refused(flag + ".*Cartesian", as_scan, noise(2, 9, 16), spokes_per_frame=3)
    path = save_mrd(mrd_header((4, 4, 1)), mrd_lines(noise(2, 4, 4)))
    refused(flag + ".*Cartesian", read_scan, path, spokes_per_frame=2)


def test_a_basis_means_what_it_does_to_bart(tmp_path, bart, save_cfl, noise, dft):
    coefficients, basis = noise(2, 8, 4), np.linalg.qr(noise(5, 2))[0]
    kspace = dft.forward(np.tensordot(basis, coefficients, 1))
    save_cfl(tmp_path / "k", np.moveaxis(kspace, 0, -1).reshape(8, 4, 1, 1, 1, 5))
    save_cfl(tmp_path / "basis", basis.reshape(1, 1, 1, 1, 1, 5, 2))
    save_cfl(tmp_path / "maps", np.ones((8, 4)))
    bart("pics -w1 -l2 -r0 -B basis k maps theirs")

    scan = read_scan(tmp_path / "k", basis=tmp_path / "basis")
    ours = np.tensordot(np.linalg.pinv(scan.basis), dft.inverse(scan.kspace[:, 0]), 1)
    write_image(tmp_path / "ours.cfl", ours, scan)
    assert load_cfl(tmp_path / "ours").shape == load_cfl(tmp_path / "theirs").shape
    assert_allclose(load_cfl(tmp_path / "ours"), load_cfl(tmp_path / "theirs"), atol=1e-4)


def test_a_basis_from_any_file(tmp_path, save_cfl, noise, refused):
    kspace, basis, path = noise(5, 2, 8, 6), noise(5, 3), tmp_path / "all.mat"
    scipy.io.savemat(path, {"k": kspace, "phi": basis.T, "one": basis[:, 0].real})

    def read(spec):
        return read_scan(f"{path}:k", axes="frame,coil,y,x", basis=spec)

    assert_array_equal(read(f"{path}:phi").basis, basis)
    assert_array_equal(read(f"{path}:one").basis, basis[:, :1].real, strict=True)
    assert_array_equal(read(save_cfl(tmp_path / "b", basis.real)).basis, basis.real, strict=True)
    sources = read(tmp_path / "b").sources
    refused("also an input", check_outputs, sources, image=tmp_path / "b.cfl")
    refused("for 3 frames", read, save_cfl(tmp_path / "b", basis.T.reshape(1, 1, 1, 1, 1, 3, 5)))
    square = as_scan(kspace, axes="frame,coil,y,x", basis=np.tri(5, dtype=int))
    assert_array_equal(square.basis, np.tri(5))
    assert "a row for each frame" in square.guesses[0]


def test_bad_bases(noise, refused):
    kspace = noise(5, 2, 8, 6)
    for basis, words in [
        (np.ones((4, 2)), "is 4×2, but the scan has 5 frames"),
        (np.ones((5, 6)), "6 coefficients, more than"),
        (np.ones((5, 2, 2)), "5×2×2"),
        (np.ones(()), "a single number"),
        (np.full((5, 2), np.nan), "NaN or infinite values in the basis"),
        (np.zeros((5, 2)), "basis is zero"),
    ]:
        refused(words, as_scan, kspace, axes="frame,coil,y,x", basis=basis)
    refused("single frame", as_scan, kspace, axes="slice,coil,y,x", basis=np.ones((5, 2)))


def film(path):
    """A GIF's pictures, and the seconds for which each is shown."""
    with Image.open(path) as file:
        frames = [
            (np.array(f.convert("L")), f.info["duration"]) for f in ImageSequence.Iterator(file)
        ]
    pictures, milliseconds = zip(*frames, strict=True)
    return np.array(pictures), np.array(milliseconds) / 1000


@pytest.fixture
def timed(save_mrd, mrd_header, noise):
    """Reads eight frames of two slices, so many ticks of 2.5 ms apart, with one line too many."""

    def read(ticks, **options):
        readouts = []
        for frame, place in np.ndindex(8, 2):
            fields = {"repetition": frame, "slice": place, "acquisition_time_stamp": ticks * frame}
            readouts += mrd_lines(noise(1, 6, 4), **fields)
        header = mrd_header((4, 6, 1), (4, 5, 1), vendor="Siemens")
        return read_scan(save_mrd(header, readouts), **options)

    return read


@pytest.mark.parametrize(("ticks", "played"), [(15, 0.0375), (0, 0.1), (2, 0.02), (4000, 2)])
def test_films_and_nifti_keep_time(tmp_path, timed, ticks, played):
    scan, levels = timed(ticks), np.arange(16).reshape(8, 2)
    for name in ("x.gif", "x.nii"):
        write_image(tmp_path / name, 1j * levels[..., None, None] * np.ones((6, 4)), scan)
    pictures, seconds = film(tmp_path / "x.gif")
    assert_array_equal(pictures, np.kron(17 * levels[:, None], np.ones((5, 4))))
    assert_allclose(np.cumsum(seconds), played * np.arange(1, 9), atol=0.0051)
    header = nibabel.load(tmp_path / "x.nii").header
    assert header.get_xyzt_units() == ("mm", "sec" if ticks else "unknown")
    assert_allclose(header.get_zooms(), (2, 2, 2, ticks / 400 or 1), rtol=1e-6)


def test_coefficients_in_every_output(tmp_path, timed, noise):
    basis, image = noise(8, 3), noise(3, 2, 6, 4)
    np.save(tmp_path / "basis.npy", basis)
    scan, cropped = timed(15, basis=tmp_path / "basis.npy"), image[:, :, 1:]
    for suffix in ("npy", "mat", "cfl", "nii", "png", "gif"):
        write_image(tmp_path / f"x.{suffix}", image, scan)
    assert_array_equal(np.load(tmp_path / "x.npy"), cropped)
    assert_array_equal(scipy.io.loadmat(tmp_path / "x.mat")["image"], cropped)
    assert load_cfl(tmp_path / "x").shape == (4, 5, 1, 1, 1, 1, 3, *[1] * 6, 2)
    nifti = nibabel.load(tmp_path / "x.nii")
    assert_allclose(nifti.get_fdata(), abs(cropped).T)
    assert (nifti.header.get_xyzt_units(), nifti.header["pixdim"][4]) == (("mm", "unknown"), 1)
    frames = abs(np.einsum("tk,ksyx->tysx", basis, cropped)).reshape(8, 5, 8)
    white = np.percentile(frames, 99.9)
    assert_allclose(film(tmp_path / "x.gif")[0], 255 * np.minimum(frames / white, 1), atol=0.51)


def test_a_film_without_frames_is_the_png(tmp_path, noise):
    scan = as_scan(noise(3, 2, 8, 6), axes="slice,coil,y,x")
    for name in ("x.gif", "x.png"):
        write_image(tmp_path / name, scan.kspace[:, 0], scan)
    with Image.open(tmp_path / "x.png") as still:
        assert_array_equal(film(tmp_path / "x.gif")[0], [np.array(still)])
