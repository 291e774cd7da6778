"""What BART, Siemens' converter, fastMRI, NIfTI and BIDS define."""

from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spdhg_jax.io import as_scan, read_scan
from spdhg_jax.io.outputs import check_outputs, phase_path
from spdhg_jax.io.write import arrange_image, write_image
from tests.io.signals import mrd_lines, twix_lines

AXIAL = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}


def bart_dimensions(path):
    return [int(n) for n in path.with_suffix(".hdr").read_text().splitlines()[1].split()]


@pytest.mark.parametrize(
    ("vd", "adjustment", "microseconds"),
    [
        (True, None, 30),
        (False, None, 30.048),
        (True, "AdjCoilSens", 5),
        (True, "AdjQuietCoilSens", 4),
    ],
)
def test_twix_noise_has_the_imaging_bandwidth(save_twix, noise, vd, adjustment, microseconds):
    hiss, lines = noise(2, 256), twix_lines(noise(2, 4, 8))
    readout = {"data": hiss, "flags": ["NOISEADJSCAN"]}
    measurements = ([readout], lines) if adjustment else ([readout, *lines],)
    settings = {"sRXSPEC.alDwellTime[0]": 2500, "tProtocolName": f'""{adjustment}""'}
    scan = read_scan(save_twix(4, 4, *measurements, vd=vd, settings=settings))
    assert_allclose(scan.noise, hiss * np.sqrt(microseconds / 2.5), rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "is_epi"),
    [
        *((name, False) for name in ("fl3d_time_resolved", "epic_gre", r"epi_group\gre", "step2d")),
        *((name, True) for name in ("resolve", "ep2d_bold", "my_epi_v2", "ep_seg_se")),
    ],
)
def test_epi_is_told_by_whole_words(save_twix, noise, refused, name, is_epi):
    settings = {"tSequenceFileName": f'"%CustomerSeq%\\{name}"'}
    path = save_twix(4, 4, twix_lines(noise(2, 4, 8)), settings=settings)
    if is_epi:
        refused("echo-planar", read_scan, path)
    else:
        assert read_scan(path).image_shape == (4, 4)


@pytest.mark.parametrize("repetitions", [1, 2])
def test_echoes_are_written_where_bart_reads_them(save_twix, noise, tmp_path, bart, repetitions):
    lines = [
        line
        for repetition, echo in np.ndindex(repetitions, 3)
        for line in twix_lines(noise(2, 4, 8), Rep=repetition, Eco=echo)
    ]
    image = noise(3 * repetitions, 4, 4)
    write_image(tmp_path / "image.cfl", image, read_scan(save_twix(4, 4, lines)))
    bart(f"slice 5 1 10 {repetitions - 1} image one")
    assert_array_equal(np.fromfile(tmp_path / "one.cfl", "c8").reshape(4, 4), image[-2])


@pytest.mark.parametrize(("given", "written"), [(5, 5), (6, 10)])
def test_named_axes_keep_barts_dimensions(tmp_path, save_cfl, noise, given, written):
    path = save_cfl(tmp_path / "k", noise(1, 6, 8, 2, *[1] * (given - 4), 3))
    write_image(tmp_path / "image.cfl", noise(3, 6, 8), read_scan(path, axes="y,x,coil,frame"))
    sides = bart_dimensions(tmp_path / "image.cfl")
    assert (sides[:3], sides[written]) == ([1, 6, 8], 3)


def test_a_bart_header_names_its_data_file(tmp_path, save_cfl, noise, monkeypatch, refused):
    monkeypatch.chdir(tmp_path)
    kspace = noise(6, 8, 1, 2)
    data = save_cfl(tmp_path / "k", kspace)
    Path("sub").mkdir()
    for header, named in (("a.hdr", data), ("sub/b.hdr", "k.cfl"), ("sub/c.hdr", "../k.cfl")):
        Path(header).write_text(f"# Dimensions\n6 8 1 2\n# Data\n{named}\n")
        assert_array_equal(read_scan(header).kspace, np.moveaxis(kspace[:, :, 0], -1, 0))
        refused("also an input", check_outputs, [header], image="k.cfl")
    save_cfl(tmp_path / "sub/k", 2 * kspace)
    refused("both beside it and in the working folder", read_scan, "sub/b.hdr")
    data.unlink()
    refused("k.cfl is missing", read_scan, "a.hdr")


@pytest.mark.parametrize("has_reference", [False, True])
@pytest.mark.parametrize("rows", [64, 63])
@pytest.mark.parametrize(("width", "stated"), [(27, 32), (36, 31), (37, 32), (28, 32)])
def test_the_fastmri_crop(tmp_path, mrd_header, noise, dft, rows, width, stated, has_reference):
    images, side = noise(1, 1, rows, width), min(width, stated)
    top, left = (rows - side) // 2, (width - side) // 2
    expected = images[:, 0, top : top + side, left : left + side]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["kspace"] = dft.forward(images)
        file["ismrmrd_header"] = mrd_header((rows, width, 1), (stated, stated, 1)).encode()
        if has_reference:
            file["reconstruction_rss"] = np.abs(expected)
    scan = read_scan(tmp_path / "a.h5")
    assert_allclose(arrange_image(dft.inverse(scan.kspace[:, 0]), scan), expected, atol=1e-5)


@pytest.mark.parametrize(("shear", "code"), [(0, 1), (3, 0)])
def test_a_sheared_stack_has_no_qform(save_mrd_stream, mrd_header, noise, tmp_path, shear, code):
    lines = [
        line
        for z in range(3)
        for line in mrd_lines(noise(2, 4, 4), slice=z, position=(shear * z, 0, 12 * z), **AXIAL)
    ]
    scan = read_scan(save_mrd_stream(mrd_header((4, 4, 1)), lines))
    write_image(tmp_path / "image.nii", noise(3, 4, 4), scan)
    image = nibabel.load(tmp_path / "image.nii")
    assert image.get_qform(coded=True)[1] == code
    assert_allclose(image.affine[:3, 2], (-shear, 0, 12))


@pytest.mark.parametrize(
    ("axes", "shape"),
    [("coil,y,x", (2, 4, 6)), ("x,y,slice,coil", (4, 6, 3, 2)), ("coil,z,y,x", (2, 4, 6, 8))],
)
def test_a_voxel_size_runs_along_the_arrays_axes(tmp_path, noise, axes, shape):
    scan = as_scan(noise(*shape), axes=axes, voxel_size=(1, 2, 3))
    write_image(tmp_path / "image.nii", noise(*scan.stack_shape, *scan.image_shape), scan)
    image = nibabel.load(tmp_path / "image.nii")
    assert (image.shape[:2], image.header.get_zooms()) == ((4, 6), (1, 2, 3))
    assert image.header.get_xyzt_units()[0] == "mm" and image.header["sform_code"] == 0


def test_bad_voxel_sizes(save_twix, noise, refused):
    for bad in ((1, 1), (1, 0, 1), (1, np.nan, 1), "abc", 2):
        refused("three lengths", as_scan, noise(6, 8), voxel_size=bad)
    path = save_twix(4, 4, twix_lines(noise(2, 4, 8)))
    refused("its own voxel size", read_scan, path, voxel_size=(1, 1, 1))


@pytest.mark.parametrize(
    ("image", "phase"),
    [
        ("image.nii.gz", "image_part-phase.nii.gz"),
        ("my_knee.nii", "my_knee_part-phase.nii"),
        ("sub-01_echo-2_MEGRE.nii.gz", "sub-01_echo-2_part-phase_MEGRE.nii.gz"),
        ("sub-01_part-mag_T1w.nii", "sub-01_part-phase_T1w.nii"),
        ("scan_part-mag_T1w.nii", "scan_part-phase_T1w.nii"),
        ("sub-01_chunk-2_T1w.nii", "sub-01_part-phase_chunk-2_T1w.nii"),
    ],
)
def test_the_phase_is_named_as_bids_names_it(image, phase):
    assert phase_path(Path("out", image)) == Path("out", phase)


def test_an_adjustment_needs_no_protocol(save_twix, noise):
    hiss = noise(2, 256)
    path = save_twix(4, 4, [{"data": hiss, "flags": ["NOISEADJSCAN"]}], twix_lines(noise(2, 4, 8)))
    path.write_bytes(path.read_bytes().replace(b"MeasYaps", b"Somewhat", 1))
    assert_array_equal(read_scan(path).noise, hiss)
