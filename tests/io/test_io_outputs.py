import os
import resource
import signal

import nibabel
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from spdhg_jax.io import as_scan, read_scan
from spdhg_jax.io.atomic import atomic_write
from spdhg_jax.io.outputs import check_output, check_outputs, phase_path
from spdhg_jax.io.write import write_image, write_maps
from tests.io.signals import spokes, spot


def test_array_outputs_keep_the_inputs_order(tmp_path, noise):
    scan = as_scan(noise(6, 5, 2, 3), axes="y,x,coil,slice")
    image = noise(3, 6, 5)
    for name in ("é $a [1].NPY", "b.MAT", "c.NII.GZ"):
        write_image(tmp_path / name, image, scan)
    expected = image.transpose(1, 2, 0)
    assert_array_equal(np.load(tmp_path / "é $a [1].NPY"), expected)
    assert_array_equal(scipy.io.loadmat(tmp_path / "b.MAT")["image"], expected)
    assert_allclose(nibabel.load(tmp_path / "c.NII.GZ").get_fdata(), abs(expected))
    assert len(list(tmp_path.iterdir())) == 3


def test_bart_reads_its_own_dimensions(tmp_path, noise, save_cfl, bart):
    kspace = noise(1, 6, 5, 2, 1, 1, 1, 1, 1, 1, 3, 1, 1, 4)
    scan = read_scan(save_cfl(tmp_path / "k", kspace))
    write_image(tmp_path / "image.cfl", scan.kspace[:, :, 1], scan)
    bart("slice 3 1 k expected")
    assert float(bart("nrmse expected image")) == 0
    write_image(tmp_path / "image.npy", scan.kspace[:, :, 1], scan)
    assert_array_equal(np.load(tmp_path / "image.npy"), kspace[:, :, :, 1])


def test_montage(tmp_path, noise):
    scan = as_scan(noise(3, 2, 4, 6), axes="slice,coil,y,x")
    levels = np.array([1, 3j, -5])[:, None, None]
    write_image(tmp_path / "a.png", 1e-7 * levels * np.ones((4, 6)), scan)
    tiles = np.kron([[51, 153], [255, 0]], np.ones((4, 6)))
    assert_array_equal(Image.open(tmp_path / "a.png"), tiles)
    write_image(tmp_path / "a.png", np.zeros((3, 4, 6)), scan)
    assert not np.any(Image.open(tmp_path / "a.png"))


@pytest.mark.parametrize("suffix", [".npy", ".cfl", ".mat"])
@pytest.mark.parametrize("sets", [1, 2])
@pytest.mark.parametrize(
    "axes",
    ["y,x", "coil,y,x", "x,y,coil", "slice,coil,y,x", "y,x,coil,frame,slice", "coil,z,y,x", "bart"],
)
def test_maps_read_back(tmp_path, noise, save_cfl, suffix, sets, axes):
    # Equal lengths leave nothing but the order to tell the axes apart.
    if axes == "bart":
        path, axes = save_cfl(tmp_path / "k", noise(1, 2, 2, 2)), None
    else:
        np.save(path := tmp_path / "k.npy", noise(*[2] * len(axes.split(","))))
    scan = read_scan(path, axes=axes)
    maps = noise(*scan.stack_shape, sets, scan.coils, *scan.image_shape)
    write_maps(tmp_path / f"maps{suffix}", maps, scan)
    assert_array_equal(read_scan(path, axes=axes, maps=tmp_path / f"maps{suffix}").maps, maps)


def test_unusable_outputs(tmp_path, refused):
    (tmp_path / "folder.npy").mkdir()
    refused("unknown suffix", check_output, tmp_path / "a.jpg", inputs=[])
    refused("use .json", check_output, tmp_path / "a.npy", inputs=[], suffixes=[".json"])
    refused("does not exist", check_output, tmp_path / "no/a.npy", inputs=[])
    refused("a directory", check_output, tmp_path / "folder.npy", inputs=[])
    refused("too long", check_output, tmp_path / f"{'a' * 300}.npy", inputs=[])
    check_output(tmp_path / "a.NII.gz", inputs=[])
    assert os.listdir(tmp_path) == ["folder.npy"]


def test_unwritable_folder(tmp_path, refused, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # permissions do not bind root
    refused("not writable", check_output, tmp_path / "a.npy", inputs=[])


def test_an_input_is_never_an_output(tmp_path, noise, save_cfl, refused):
    save_cfl(tmp_path / "k", noise(4, 4))
    (tmp_path / "k.mat").touch()
    (tmp_path / "soft.npy").symlink_to(tmp_path / "k.mat")
    (tmp_path / "hard.hdr").hardlink_to(tmp_path / "k.hdr")
    inputs = [tmp_path / "k", f"{tmp_path}/k.mat:maps"]
    for name in ("k.cfl", "k.mat", "soft.npy", "hard.cfl"):
        refused("also an input", check_output, tmp_path / name, inputs=inputs)
    check_output(tmp_path / "k.npy", inputs=inputs)


def test_outputs_are_whole_or_absent(tmp_path, refused):
    path = tmp_path / "report.json"
    with atomic_write(path) as file:
        file.write(b"whole")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert os.listdir(tmp_path) == ["report.json"]
    assert path.read_text() == "whole"
    (tmp_path / "plain").touch()
    assert path.stat().st_mode == (tmp_path / "plain").stat().st_mode
    scan = as_scan(np.ones((4, 4)))
    refused("cannot write", write_image, tmp_path / "no/a.cfl", np.ones((4, 4)), scan)


@pytest.mark.parametrize("nameless", [False, True])
@pytest.mark.parametrize("suffix", [".npy", ".cfl", ".mat", ".nii", ".nii.gz", ".png"])
def test_a_cut_output_does_not_replace_a_good_one(
    tmp_path, noise, refused, monkeypatch, suffix, nameless
):
    if not nameless:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    path, larger = tmp_path / f"image{suffix}", as_scan(noise(16, 16))
    write_image(path, larger.kspace[0], larger)
    size = path.stat().st_size
    write_image(path, noise(4, 4), as_scan(noise(4, 4)))
    path.chmod(0o600)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for limit in (0, size // 2, size - 1):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limits[1]))
        try:
            refused("cannot write", write_image, path, larger.kspace[0], larger)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before
    write_image(path, larger.kspace[0], larger)
    assert (path.stat().st_size, path.stat().st_mode & 0o777) == (size, 0o600)


def test_bart_data_never_lie_beside_another_header(tmp_path, noise, monkeypatch):
    def replace_once(source, target):
        monkeypatch.setattr(
            os, "replace", lambda *_: signal.default_int_handler(signal.SIGINT, None)
        )
        os.rename(source, target)

    write_image(tmp_path / "a.cfl", noise(4, 6), as_scan(noise(4, 6)))
    monkeypatch.setattr(os, "replace", replace_once)
    with pytest.raises(KeyboardInterrupt):
        write_image(tmp_path / "a.cfl", noise(6, 4), as_scan(noise(6, 4)))
    assert os.listdir(tmp_path) == ["a.cfl"]


def test_raw_data_are_not_replaced(tmp_path, coil_images, dft, noise, save_cfl, refused):
    np.save(source := tmp_path / "input.npy", noise(3, 12, 10))
    kspace, points = dft.forward(coil_images(4, 16, 16)), spokes()
    arrays = [kspace, kspace[0], np.fft.fftshift(kspace), kspace[:, 5:], noise(3, 12, 10)]
    arrays += [kspace * (np.arange(16) % 2 == 0), spot((points.real, points.imag), (3, 2), 4)]
    arrays += [np.stack([kspace.real, kspace.imag], -1)]
    for number, array in enumerate(arrays):
        np.save(tmp_path / f"{number}.npy", array)
    scipy.io.savemat(tmp_path / "k.mat", {"image": coil_images(1, 8, 8), "s": {"k": kspace}})
    save_cfl(tmp_path / "k", kspace.T[None])
    for path in {*tmp_path.iterdir()} - {source, tmp_path / "k.hdr"}:
        refused("raw data.*--force", check_outputs, [source], image=path)
        check_outputs([source], image=path, force=True)
    refused("another file for the maps", check_outputs, [source], maps=tmp_path / "0.npy")


@pytest.mark.parametrize("has_attributes", [True, False])
@pytest.mark.parametrize("name", ["image.npy", "image.mat", "image.cfl"])
def test_only_our_own_arrays_are_replaced(
    tmp_path, noise, refused, monkeypatch, name, has_attributes
):
    if not has_attributes:
        for function in ("getxattr", "setxattr"):
            monkeypatch.delattr(os, function, raising=False)
    (path := tmp_path / name).touch()
    check_outputs([], image=path)
    write_image(path, noise(6, 5), as_scan(noise(6, 5)))
    check_outputs([], image=path)
    path.write_bytes(path.read_bytes() + b"saved by another program")
    (link := tmp_path / "link.png").symlink_to(path)
    refused("raw data", check_outputs, [], image=link)
    refused("raw data", check_outputs, [], image=path)


@pytest.mark.parametrize(
    ("image", "phase"),
    [
        ("sub-01_space-T1w_desc-x_T2w.nii", "sub-01_part-phase_space-T1w_desc-x_T2w.nii"),
        ("sub-01_echo-1_desc-x_MEGRE.nii", "sub-01_echo-1_part-phase_desc-x_MEGRE.nii"),
    ],
)
def test_part_precedes_the_entities_of_a_derivative(image, phase):
    assert phase_path(image).name == phase
