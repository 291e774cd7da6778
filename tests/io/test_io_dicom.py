"""`test_io_position.py` takes a known point through DICOM too."""

import subprocess

import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from spdhg_jax.io import as_scan, outputs, read_scan
from spdhg_jax.io.write import write_image
from tests.io.signals import mrd_lines, twix_lines


def values(dataset, keyword):
    return [element.value for element in dataset.iterall() if element.keyword == keyword]


@pytest.fixture
def scan_of(save_twix, noise):
    def make(heights, frames=1):
        if heights is None:
            return as_scan(noise(frames, 2, 6, 4), axes="frame,coil,y,x", voxel_size=(1, 2, 3))
        lines = [
            line
            for frame, place in np.ndindex(frames, len(heights))
            for line in twix_lines(noise(2, 6, 8), Rep=frame, Sli=place, Tra=heights[place])
        ]
        return read_scan(save_twix(4, 6, lines))

    return make


@pytest.mark.parametrize("frames", [1, 2])
@pytest.mark.parametrize("heights", [None, [5], [0, 7, 20]])
def test_a_file_is_valid_derived_and_anonymous(scan_of, noise, tmp_path, program, heights, frames):
    scan = scan_of(heights, frames)
    image, path = 1e-7 * noise(*scan.stack_shape, 6, 4), tmp_path / "image.dcm"
    write_image(path, image, scan)
    verdict = subprocess.run([program("dciodvfy"), path], capture_output=True, text=True).stderr
    assert "Image" in verdict and "Error" not in verdict, verdict

    dataset = pydicom.dcmread(path)
    (slope,) = values(dataset, "RealWorldValueSlope")
    assert_allclose(slope * dataset.pixel_array.reshape(image.shape), np.abs(image), atol=slope)
    assert dataset.ImageType[0] == "DERIVED" and b"Doe" not in path.read_bytes()
    places = [e.value[2] for e in dataset.iterall() if e.keyword == "ImagePositionPatient"]
    assert places == (heights or []) * frames
    assert heights or (dataset.PixelSpacing, dataset.SliceThickness) == ([1, 2], 3)

    write_image(path, image, scan)
    again = pydicom.dcmread(path)
    for name in ("StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID"):
        assert again[name].value != dataset[name].value


@pytest.mark.parametrize("heights", [None, [5], [0, 7]])
def test_dcmtk_shows_the_image_through_its_window(scan_of, tmp_path, program, heights):
    scan = scan_of(heights)
    ramp = np.broadcast_to(np.linspace(0, 1, 24).reshape(6, 4), (*scan.stack_shape, 6, 4))
    write_image(path := tmp_path / "image.dcm", 1e-7 * ramp, scan)
    # Only newer versions find the window of an Enhanced MR Image, so it is passed on.
    window = [str(*values(pydicom.dcmread(path), f"Window{part}")) for part in ("Center", "Width")]
    flags = ["+Ww", *window] if heights == [0, 7] else ["+Wi", "1"]
    subprocess.run([program("dcm2pnm"), *flags, path, tmp_path / "shown.pgm"], check=True)
    assert_allclose(Image.open(tmp_path / "shown.pgm"), 255 * ramp.reshape(-1, 6, 4)[0], atol=1.5)


@pytest.mark.parametrize("echo_times", [[4.5], [4.5, 9]])
def test_the_timing_and_the_description_are_carried_over(
    save_mrd, mrd_header, noise, tmp_path, program, echo_times
):
    echoes = "".join(f"<TE>{time}</TE>" for time in echo_times)
    header = mrd_header((6, 4, 1)).replace(
        "</ismrmrdHeader>",
        "<measurementInformation><protocolName>t1\\gr&#233;</protocolName></measurementInformation>"
        f"<sequenceParameters><TR>30</TR>{echoes}</sequenceParameters></ismrmrdHeader>",
    )
    axial = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
    each = (mrd_lines(noise(1, 4, 6), contrast=echo, **axial) for echo in range(len(echo_times)))
    scan = read_scan(save_mrd(header, [line for lines in each for line in lines]))
    write_image(path := tmp_path / "image.dcm", noise(*scan.stack_shape, 4, 6), scan)
    verdict = subprocess.run([program("dciodvfy"), path], capture_output=True, text=True).stderr
    assert "Error" not in verdict, verdict
    dataset = pydicom.dcmread(path)
    assert dataset.SeriesDescription == "t1gré" and values(dataset, "RepetitionTime") == [30]
    assert values(dataset, "EchoTime") + values(dataset, "EffectiveEchoTime") == echo_times


def test_without_pydicom_the_extra_is_named(tmp_path, monkeypatch, refused):
    monkeypatch.setattr(outputs, "find_spec", lambda name: None)
    refused("pip install pydicom", outputs.check_outputs, [], image=tmp_path / "image.dcm")
