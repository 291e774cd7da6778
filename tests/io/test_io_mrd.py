"""ISMRMRD files from the format's own writer and generator, and fastMRI files."""

import subprocess

import h5py
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spdhg_jax.io import describe, read_scan
from spdhg_jax.io.write import arrange_image, write_image
from tests.io.signals import back_projected, centroid, frequencies, spokes, spot
from tests.io.signals import mrd_lines as lines
from tests.support import golden_spokes

AXIAL = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}


def calibration_mode(mode):
    return f"<parallelImaging><calibrationMode>{mode}</calibrationMode></parallelImaging>"


@pytest.mark.parametrize("calibration_width", [0, 12])
def test_generated_phantom(program, tmp_path, dft, calibration_width):
    path = tmp_path / "phantom.h5"
    options = f"-m 32 -c 4 -a 2 -w {calibration_width} -n 0 -C -o".split()
    generator = program("ismrmrd_generate_cartesian_shepp_logan")
    subprocess.run([generator, *options, path], check=True, capture_output=True)
    with h5py.File(path) as file:
        truth = file["dataset/csm"][0].view("c8") * file["dataset/phantom"][0].view("c8")
    scan = read_scan(path)
    assert scan.axes == ("frame", "coil", "y", "x")
    assert scan.mask.sum() == 32 * (32 + calibration_width)
    assert_allclose(scan.kspace, dft.forward(truth) * scan.mask[:, None], atol=1e-4)
    assert scan.mask.any(0).all()


@pytest.mark.parametrize(("rows", "columns"), [(8, 8), (7, 5), (6, 10)])
def test_oversampling_is_removed(save_mrd, mrd_header, noise, dft, rows, columns):
    images = noise(2, rows + 3, 2 * columns)
    header = mrd_header((2 * columns, rows + 3, 1), (columns, rows, 1))
    scan = read_scan(save_mrd(header, lines(dft.forward(images))))
    top, left = (rows + 3) // 2 - rows // 2, columns - columns // 2
    expected = images[0, top : top + rows, left : left + columns]
    assert_allclose(arrange_image(dft.inverse(scan.kspace[0]), scan), expected, atol=1e-5)


def test_low_phase_resolution_is_interpolated(save_mrd, mrd_header, noise, dft):
    header = mrd_header((8, 6, 1), (8, 12, 1), recon_fov=(16, 12, 2))
    scan = read_scan(save_mrd(header, lines(noise(1, 6, 8))))

    def wave(rows):
        return np.exp(2j * np.pi * (np.arange(rows)[:, None] / rows - 0.5)) * np.ones(8)

    assert_allclose(arrange_image(wave(6), scan), wave(12), atol=1e-6)
    assert "2×1×2 mm" in describe(scan)


@pytest.mark.parametrize(("vendor", "reversed_centre"), [("", 5), ("SIEMENS", 3)])
def test_partial_fourier_asymmetric_and_reversed(
    save_mrd, mrd_header, noise, vendor, reversed_centre
):
    """The standard counts the centre in the readout as stored, and Siemens after turning it."""
    kspace = noise(2, 10, 12)
    readouts = []
    for line in range(3, 10):
        data = np.hstack([noise(2, 1), kspace[:, line, 4:]])
        fields = {"data": data, "discard_pre": 1}
        if line % 2:
            fields = {"data": data[:, ::-1], "discard_post": 1, "flags": ["IS_REVERSE"]}
            fields["center_sample"] = reversed_centre
        readouts.append({"line": line - 3, "center_sample": 3, **fields})
    scan = read_scan(save_mrd(mrd_header((12, 10, 1), centre=2, vendor=vendor), readouts))
    measured = np.outer(np.arange(10) >= 3, np.arange(12) >= 4)
    assert_array_equal(scan.mask, measured)
    assert_array_equal(scan.kspace, kspace * measured)


def test_asymmetric_echo_with_oversampling(save_mrd, mrd_header, dft):
    image = np.exp(-(((np.arange(64) - 34) / 2.5) ** 2)) * np.ones((1, 4, 1))
    readouts = lines(dft.forward(image)[..., 15:], center_sample=17)
    scan = read_scan(save_mrd(mrd_header((64, 4, 1), (32, 4, 1)), readouts))
    assert_array_equal(scan.mask, np.tile(np.arange(32) >= 8, (4, 1)))
    assert not scan.kspace[..., :8].any()
    expected = dft.forward(image[..., 16:48]) * scan.mask
    assert_allclose(scan.kspace, expected, atol=0.01 * abs(expected).max())


def test_noise_and_other_readouts_stay_out(save_mrd, mrd_header, noise):
    kspace, hiss = noise(3, 6, 8), noise(3, 20)
    others = [
        {"data": hiss, "flags": ["IS_NOISE_MEASUREMENT"], "sample_time_us": 20},
        {"data": noise(3, 8), "flags": ["IS_NAVIGATION_DATA"]},
        {"data": noise(3, 8), "flags": ["IS_DUMMYSCAN_DATA"]},
        {"data": noise(2, 8)},
    ]
    scan = read_scan(save_mrd(mrd_header((8, 6, 1)), others + lines(kspace, sample_time_us=5)))
    assert_array_equal(scan.kspace, kspace)
    assert_allclose(scan.noise, 2 * hiss)
    assert "3 readouts left out" in describe(scan)


@pytest.mark.parametrize("extra", ["", calibration_mode("embedded")])
def test_integrated_calibration_is_data(save_mrd, mrd_header, noise, extra):
    kspace = noise(2, 8, 6)
    readouts = lines(kspace, [0, 2, 4, 6]) + lines(
        kspace, [3, 5], flags=["IS_PARALLEL_CALIBRATION"]
    )
    scan = read_scan(save_mrd(mrd_header((6, 8, 1), extra=extra), readouts))
    assert_array_equal(scan.kspace, kspace * np.isin(range(8), [0, 2, 3, 4, 5, 6])[:, None])
    assert scan.calibration is None


@pytest.mark.parametrize("extra", ["", calibration_mode("separate")])
@pytest.mark.parametrize("first_line", [0, 4])
def test_separate_calibration_is_not_data(save_mrd, mrd_header, noise, extra, first_line):
    kspace, reference = noise(2, 12, 6), noise(2, 4, 6)
    readouts = lines(kspace, range(0, 12, 2))
    for readout in lines(reference, flags=["IS_PARALLEL_CALIBRATION"]):
        readouts.append(readout | {"line": readout["line"] + first_line})
    scan = read_scan(save_mrd(mrd_header((6, 12, 1), extra=extra), readouts))
    assert_array_equal(scan.kspace[:, ::2], kspace[:, ::2])
    assert not scan.kspace[:, 1::2].any()
    assert_array_equal(scan.calibration, np.pad(reference, [(0, 0), (4, 4), (0, 0)]))


@pytest.mark.parametrize("turn", [0, 0.1, 1.5, np.pi])
def test_averages_are_brought_to_one_phase(save_mrd, mrd_header, coil_images, dft, noise, turn):
    kspace = dft.forward(coil_images(3, 32, 32))
    first, second = (kspace + 0.001 * noise(3, 32, 32) for _ in range(2))
    readouts = lines(first, range(24)) + lines(second * np.exp(1j * turn), range(8, 32), average=1)
    scan = read_scan(save_mrd(mrd_header((32, 32, 1)), readouts))
    assert_allclose(scan.kspace, kspace, atol=0.006)
    assert ("aligned" in str(scan.guesses)) == (turn > 0)


def test_averages_that_no_phase_aligns_are_frames(save_mrd, mrd_header, coil_images, dft):
    images = coil_images(3, 32, 32)
    both = dft.forward(np.stack([images, images * np.exp(0.5j * np.arange(32))]))
    readouts = lines(both[0]) + lines(both[1], average=1)
    assert_allclose(read_scan(save_mrd(mrd_header((32, 32, 1)), readouts)).kspace, both, atol=1e-5)


@pytest.mark.parametrize("count", [1, 8])
def test_signal_in_a_noise_scan_is_left_out(save_mrd, mrd_header, noise, count):
    hiss = noise(count, 2, 256)
    hiss[0, :, 100:104] += 100
    readouts = [{"data": data, "flags": ["IS_NOISE_MEASUREMENT"]} for data in hiss]
    scan = read_scan(save_mrd(mrd_header((6, 4, 1)), readouts + lines(noise(2, 4, 6))))
    expected = np.hstack(hiss[1:]) if count > 1 else np.delete(hiss[0], range(96, 112), 1)
    assert_allclose(scan.noise, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "shape", "companion"),
    [("prostate", (3, 2, 4, 8, 7), "calibration_data"), ("breast", (2, 6, 8, 4, 3), "temptv")],
)
def test_fastmris_other_layouts_are_refused_by_name(
    tmp_path, noise, refused, name, shape, companion
):
    with h5py.File(path := tmp_path / "scan.h5", "w") as file:
        file["kspace"] = noise(*shape) if name == "prostate" else noise(*shape).real
        file[companion] = noise(2, 4, 8, 3)
    refused(f"fastMRI {name}", read_scan, path)


def test_averages_frames_and_interleaved_slices(save_mrd, mrd_header, noise, tmp_path):
    kspace = noise(2, 2, 3, 2, 1, 4, 6)  # repetition, contrast, position, average
    readouts = []
    for index in np.ndindex(kspace.shape[:4]):
        repetition, contrast, place, average = index
        counters = {"repetition": repetition, "contrast": contrast, "average": average}
        where = {"slice": [0, 2, 1][place], "position": (10, 20, 5 * place), **AXIAL}
        readouts += lines(kspace[index], **counters, **where)
    scan = read_scan(save_mrd(mrd_header((6, 4, 1)), readouts))
    assert scan.axes == ("frame", "slice", "coil", "y", "x")
    assert_allclose(scan.kspace, kspace.mean(axis=3).reshape(4, 3, 1, 4, 6), atol=1e-6)

    write_image(tmp_path / "image.nii.gz", scan.kspace[:, :, 0], scan)
    saved = nibabel.load(tmp_path / "image.nii.gz")
    assert_allclose(saved.get_fdata(), abs(scan.kspace[:, :, 0]).T)
    assert saved.header.get_zooms()[:3] == (2, 2, 5)
    assert nibabel.aff2axcodes(saved.affine) == ("L", "P", "S")
    assert_allclose(saved.affine @ (3, 2, 1, 1), (-10, -20, 5, 1))


def test_volume(save_mrd, mrd_header, noise, dft):
    images = noise(2, 6, 5, 8)
    kspace = dft.forward(images, 3)
    readouts = [r for z in range(6) for r in lines(kspace[:, z], kspace_encode_step_2=z)]
    scan = read_scan(save_mrd(mrd_header((8, 5, 6), (4, 5, 4)), readouts))
    assert scan.axes == ("coil", "z", "y", "x")
    image = arrange_image(dft.inverse(scan.kspace[1], 3), scan)
    assert_allclose(image, images[1, 1:5, :, 2:6], atol=1e-5)


@pytest.mark.parametrize("edge", [0.5, np.pi, 8, 16])
@pytest.mark.parametrize("partitions", [1, 4])
def test_stored_trajectory(save_mrd, mrd_header, noise, edge, partitions):
    points = np.exp(1j * np.pi * np.arange(4)[:, None] / 4) * np.linspace(-1, 1, 32)
    weights = [abs(points)] * (partitions == 1)
    stored = np.stack([edge * points.real, edge * points.imag, *weights], -1).astype("f4")
    kspace = noise(2, partitions, 4, 32)
    readouts = [
        {"data": kspace[:, z, shot], "traj": stored[shot], "kspace_encode_step_2": z}
        for z, shot in np.ndindex(partitions, 4)
    ]
    header = mrd_header((32, 32, partitions), (16, 16, partitions), trajectory="radial")
    scan = read_scan(save_mrd(header, readouts))
    assert_array_equal(scan.kspace, kspace.reshape(2, -1, 32))
    assert scan.image_shape[-2:] == (16, 16)
    assert_allclose(scan.trajectory[:4, :, -1], 8 * points.real, atol=1e-5)
    assert_allclose(scan.trajectory[:4, :, -2], 8 * points.imag, atol=1e-5)
    if partitions > 1:
        assert_allclose(scan.trajectory[::4, 0, 0], [-2, -1, 0, 1], atol=1e-5)


@pytest.mark.parametrize(
    ("units", "edge"), [("normalized", 0.5), ("radians", np.pi), ("cycles", 8)]
)
def test_a_stack_of_short_stars_takes_the_given_units(
    save_mrd, mrd_header, noise, refused, units, edge
):
    points = np.exp(1j * np.pi * np.arange(4)[:, None] / 4) * np.linspace(-1, 1, 32) / 8
    stored = edge * np.stack([points.real, points.imag], -1).astype("f4")
    readouts = [
        {"data": noise(2, 32), "traj": stored[shot], "kspace_encode_step_2": z}
        for z, shot in np.ndindex(4, 4)
    ]
    path = save_mrd(mrd_header((16, 16, 4), trajectory="radial"), readouts)
    if units != "radians":  # π/8 passes for normalized
        refused("--traj-units", read_scan, path)
    scan = read_scan(path, trajectory_units=units)
    assert_allclose(scan.trajectory[:4, :, -1], 8 * points.real, atol=1e-5)
    assert_allclose(scan.trajectory[::4, 0, 0], [-2, -1, 0, 1], atol=1e-5)


def test_refusals(save_mrd, mrd_header, noise, refused):
    readouts = lines(noise(2, 6, 8))
    multiband = "<multiband><multiband_factor>2</multiband_factor></multiband>"
    zigzag = [readouts[0] | {"flags": [flag]} for flag in ("IS_REVERSE", "IS_PHASECORR_DATA")]
    cases = [
        ("EPI", mrd_header((8, 6, 1), trajectory="epi"), readouts),
        ("EPI", mrd_header((8, 6, 1)), readouts + zigzag),
        (
            "multiband",
            mrd_header((8, 6, 1), extra=f"<parallelImaging>{multiband}</parallelImaging>"),
            readouts,
        ),
        ("--traj", mrd_header((8, 6, 1), trajectory="spiral"), readouts),
        ("limit of 1 to 8192", mrd_header((8, 60000, 1)), readouts),
        ("far more than", mrd_header((8000, 8000, 1), centre=3), readouts),
        ("readouts span", mrd_header((8, 6, 1), centre=40), readouts),
        ("no imaging", mrd_header((8, 6, 1)), [readouts[0] | {"flags": ["IS_NOISE_MEASUREMENT"]}]),
    ]
    for number, (words, header, content) in enumerate(cases):
        refused(words, read_scan, save_mrd(header, content, f"{number}.h5"))


def test_groups_are_chosen_by_name(save_mrd, mrd_header, noise, refused):
    kspace = noise(2, 6, 8)
    save_mrd(mrd_header((8, 6, 1)), lines(2 * kspace), group="first")
    path = save_mrd(mrd_header((8, 6, 1)), lines(kspace), group="second")
    refused("first, second", read_scan, path)
    assert_array_equal(read_scan(f"{path}:second").kspace, kspace)


def test_file_is_untouched_and_the_patient_stays_in_it(save_mrd, mrd_header, noise, tmp_path):
    path = save_mrd(mrd_header((8, 6, 1)), lines(noise(2, 6, 8), **AXIAL))
    path.chmod(0o444)
    before = path.read_bytes(), path.stat().st_mtime_ns
    with h5py.File(path):  # another reader is no obstacle
        scan = read_scan(path)
    assert (path.read_bytes(), path.stat().st_mtime_ns) == before
    assert "Doe" not in repr(scan) + describe(scan)
    for name in ("image.nii", "image.mat", "image.png"):
        write_image(tmp_path / name, scan.kspace[0], scan)
        assert b"Doe" not in (tmp_path / name).read_bytes()


@pytest.mark.parametrize("coils", [(), (3,)])
def test_fastmri_is_told_by_its_contents(tmp_path, mrd_header, noise, dft, coils):
    images, sampled = noise(2, *coils, 16, 10), np.arange(10) % 3 > 0
    with h5py.File(tmp_path / "knee.h5", "w") as file:
        file["kspace"] = dft.forward(images) * sampled
        file["mask"] = sampled
        file["ismrmrd_header"] = mrd_header((16, 10, 1), (8, 6, 1))
        file.attrs["patient_id"] = "Doe"
    scan = read_scan(tmp_path / "knee.h5")
    images = images.reshape(2, -1, 16, 10)[:, :, 4:12]
    assert scan.axes == ("slice", "coil", "y", "x")
    assert_allclose(scan.kspace, dft.forward(images) * sampled, atol=1e-5)
    assert not scan.kspace[..., ~sampled].any()
    assert_array_equal(arrange_image(images[:, 0], scan), images[:, 0, :, 2:8])


@pytest.mark.parametrize("vendor", ["", "SIEMENS"])
def test_flag_29_marks_image_lines_or_a_scan_apart(save_mrd_stream, mrd_header, noise, vendor):
    kspace, header = noise(2, 12, 16), mrd_header((16, 12, 1), vendor=vendor)
    flags = ["IS_SURFACECOILCORRECTIONSCAN_DATA"]
    readouts = lines(kspace, range(8)) + lines(kspace, range(8, 12), flags=flags)
    scan = read_scan(save_mrd_stream(header, readouts))
    assert_array_equal(scan.kspace, kspace)
    assert "raw data correction" in scan.warnings[0]
    apart = lines(noise(2, 4, 8 if vendor else 16), flags=flags)
    assert_array_equal(read_scan(save_mrd_stream(header, apart + lines(kspace))).kspace, kspace)


@pytest.mark.parametrize("vendor", ["", "SIEMENS"])
@pytest.mark.parametrize("counter", range(5))
def test_user_counters_separate_images(save_mrd_stream, mrd_header, noise, vendor, counter):
    images, user = noise(2, 2, 12, 16), tuple(int(n == counter) for n in range(8))
    readouts = lines(images[0]) + lines(images[1], user=user)
    scan = read_scan(save_mrd_stream(mrd_header((16, 12, 1), vendor=vendor), readouts))
    assert_array_equal(scan.kspace, images)
    assert scan.guesses == ()


def test_a_user_counter_of_readouts_separates_nothing(save_mrd_stream, mrd_header, noise):
    kspace = noise(2, 12, 16)
    readouts = [readout | {"user": (readout["line"] % 2,) * 8} for readout in lines(kspace)]
    assert_array_equal(read_scan(save_mrd_stream(mrd_header((16, 12, 1)), readouts)).kspace, kspace)


@pytest.mark.parametrize("says_so", [False, True])
def test_a_separate_reference_about_its_own_centre(save_mrd, mrd_header, coil_images, dft, says_so):
    kspace = dft.forward(coil_images(2, 32, 16)).astype("c8")
    own, image = ((0, 0, 0, 0, 0, centre * says_so, 0, 0) for centre in (12, 16))
    readouts = lines(kspace[:, 4:28], flags=["IS_PARALLEL_CALIBRATION"], user=own)
    readouts += lines(kspace, range(0, 32, 2), user=image)
    header = mrd_header((16, 32, 1), vendor="SIEMENS", extra=calibration_mode("separate"))
    assert_array_equal(read_scan(save_mrd(header, readouts)).calibration[:, 4:28], kspace[:, 4:28])


def test_multiband_that_the_converter_did_not_mark(save_mrd_stream, mrd_header, noise, refused):
    header, kspace = mrd_header((8, 12, 1), vendor="SIEMENS"), noise(2, 12, 8)
    collapsed = lines(kspace) + lines(kspace, slice=1)
    for flags in (["IS_PARALLEL_CALIBRATION"], []):
        reference = [r for s in range(4) for r in lines(kspace, range(4, 8), slice=s, flags=flags)]
        refused("multiband", read_scan, save_mrd_stream(header, reference + collapsed))
    factor = "<userParameterLong><name>MultiBandFactor</name><value>2</value></userParameterLong>"
    marked = header.replace("</encoding>", f"</encoding><userParameters>{factor}</userParameters>")
    refused("multiband", read_scan, save_mrd_stream(marked, collapsed))
    four = header.replace(
        "</encodingLimits>", "<slice><maximum>3</maximum></slice></encodingLimits>"
    )
    assert "multiband" in read_scan(save_mrd_stream(four, collapsed)).warnings[0]


@pytest.mark.parametrize(
    ("encoded", "recon", "view"),
    [((16, 16), 32, 160), ((16, 16), 12, 160), ((32, 24), 16, 320), ((500, 24), 16, 160)],
    ids=["interpolated", "coarser", "y counts spokes", "x counts samples"],
)
def test_a_normalized_trajectory_spans_the_encoded_matrix(
    save_mrd, mrd_header, encoded, recon, view
):
    points = spokes()
    signal = spot((points.real / 10, points.imag / 10), (30, -20))  # the encoded voxel is 10 mm
    stored = np.stack([points.real, points.imag], -1).astype("f4")
    views = {"encoded_fov": (view, 160, 5), "recon_fov": (160, 160, 5)}
    header = mrd_header((*encoded, 1), (recon, recon, 1), trajectory="radial", **views)
    scan = read_scan(save_mrd(header, [r | {"traj": stored[r["line"]]} for r in lines(signal)]))
    image = arrange_image(back_projected(scan), scan)
    assert image.shape == (recon, recon)
    assert_allclose(
        (centroid(image) - recon // 2) * scan.geometry.voxel_size[1:], (-20, 30), atol=2
    )


def test_a_stream_with_every_other_message(save_mrd_stream, mrd_header, noise):
    import ismrmrd
    from ismrmrd.serialization import ConfigFile, ConfigText

    kspace, image = noise(2, 6, 8), ismrmrd.Image.from_array(noise(2, 1, 3, 4))
    image.attribute_string = "<ismrmrdMeta/>"
    others = [image, ismrmrd.Waveform.from_array(np.ones((2, 5), "u4")), np.ones((2, 3)), "text"]
    before = [ConfigFile("default.xml"), ConfigText("{}")]
    path = save_mrd_stream(mrd_header((8, 6, 1)), others + lines(kspace), before)
    scan = read_scan(path)
    assert_array_equal(scan.kspace, kspace)
    assert scan.warnings == ()
    path.write_bytes(path.read_bytes()[:-2])
    assert "no closing message" in read_scan(path).warnings[0]


def test_untidy_and_malformed_xml(save_mrd, mrd_header, noise, refused):
    kspace, header = noise(2, 6, 8), mrd_header((8.0, 6, 1))
    assert_array_equal(read_scan(save_mrd(f"\n {header}\n", lines(kspace))).kspace, kspace)
    for name, broken in [("a.h5", header[:-20]), ("b.h5", header.replace("8.0", "eight"))]:
        assert "corrupt" not in refused("XML", read_scan, save_mrd(broken, lines(kspace), name))


def test_fastmri_voxels_are_the_encoded_ones(tmp_path, mrd_header, dft):
    views = {"encoded_fov": (320, 160, 5), "recon_fov": (160, 160, 5)}
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["kspace"] = spot((frequencies(32, 320)[:, None], frequencies(16, 160)), (30, -20))
        file["ismrmrd_header"] = mrd_header((32, 16, 1), (32, 32, 1), **views)
    scan = read_scan(tmp_path / "scan.h5")
    write_image(tmp_path / "image.nii", back_projected(scan), scan)
    image = nibabel.load(tmp_path / "image.nii")
    offset = (centroid(image.get_fdata()) - np.array(image.shape) // 2) * image.header.get_zooms()
    assert_allclose(offset, (30, -20, 0), atol=1)


def test_the_name_kspace_alone_is_not_fastmri(tmp_path, coil_images, dft):
    with h5py.File(tmp_path / "volume.h5", "w") as file:
        file["kspace"] = dft.forward(coil_images(4, 16, 20, 24), 3)
    assert read_scan(tmp_path / "volume.h5").axes == ("coil", "z", "y", "x")
    with h5py.File(tmp_path / "slices.h5", "w") as file:
        file["kspace"] = [dft.forward(coil_images(4, 20, 24))] * 6
    scan = read_scan(tmp_path / "slices.h5")
    assert scan.axes == ("slice", "coil", "y", "x") and "--axes" in scan.warnings[0]


def test_frames_with_unequal_numbers_of_spokes_are_padded(save_mrd, mrd_header, noise):
    kspace, points = noise(9, 2, 16), golden_spokes(9, 8).astype("f4") / 8
    readouts = [
        {"data": kspace[n], "traj": points[n], "line": n % 5, "repetition": n // 5}
        for n in range(9)
    ]
    scan = read_scan(save_mrd(mrd_header((16, 16, 1), (8, 8, 1), trajectory="radial"), readouts))
    stored = scan.kspace.swapaxes(1, 2).reshape(10, 2, 16)
    np.testing.assert_allclose(stored[:9], kspace, rtol=1e-6)
    assert not stored[9].any()
    np.testing.assert_allclose(
        scan.trajectory.reshape(10, 16, 2)[:9, :, ::-1], 8 * points, atol=1e-5
    )
