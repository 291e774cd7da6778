"""`test_io_position.py` takes a known point through DICOM too."""

import subprocess

import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose

from spdhg_jax.io import as_scan, outputs, read_scan
from spdhg_jax.io.write import write_image
from tests.io.signals import twix_lines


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
    (slope,) = (element.value for element in dataset.iterall() if element.keyword == "RescaleSlope")
    assert_allclose(slope * dataset.pixel_array.reshape(image.shape), np.abs(image), atol=slope)
    assert dataset.ImageType[0] == "DERIVED" and b"Doe" not in path.read_bytes()
    places = [e.value[2] for e in dataset.iterall() if e.keyword == "ImagePositionPatient"]
    assert places == (heights or []) * frames
    assert heights or (dataset.PixelSpacing, dataset.SliceThickness) == ([1, 2], 3)

    write_image(path, image, scan)
    again = pydicom.dcmread(path)
    for name in ("StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID"):
        assert again[name].value != dataset[name].value


def test_without_pydicom_the_extra_is_named(tmp_path, monkeypatch, refused):
    monkeypatch.setattr(outputs, "find_spec", lambda name: None)
    refused("pip install pydicom", outputs.check_outputs, [], image=tmp_path / "image.dcm")
