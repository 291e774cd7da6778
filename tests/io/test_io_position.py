"""A spot at a known place goes through each format, geometry and output, and is found there."""

import subprocess
from dataclasses import dataclass

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose
from PIL import Image
from scipy.spatial.transform import Rotation

import spdhg_jax as sj
from spdhg_jax.io.write import write_image
from tests.io.signals import back_projected, centroid, frequencies, spokes, spot

FORMATS = ["mrd", "mrd of siemens", "mrd stream", "twix vb", "twix vd"]
GEOMETRIES = ["slice", "slices", "volume", "radial", "radial slices", "stack of stars"]
VOXELS = 0.2  # the tolerance


@dataclass
class Scene:
    """Everything is along the readout, the phase and the slice direction, in that order."""

    rotation: Rotation  # of (phase, readout, slice) into the patient's axes, as Siemens has it
    centre: np.ndarray
    matrix: np.ndarray
    view: np.ndarray
    encoded: np.ndarray
    encoded_view: np.ndarray
    heights: np.ndarray  # of the slices, in the order of their counter
    offset: np.ndarray  # of the spot from the centre

    @property
    def directions(self):
        return self.rotation.as_matrix().T[[1, 0, 2]]

    @property
    def voxel(self):
        return self.view / self.matrix


def random_scene(rng, geometry):
    is_volume, is_radial = geometry in ("volume", "stack of stars"), "r" in geometry
    columns = rng.integers(16, 22)
    matrix = np.array([columns, columns if is_radial else rng.integers(16, 22), 1])
    extra = np.array([columns * rng.integers(2), 0 if is_radial else rng.integers(6), 0])
    if is_volume:
        matrix[2], extra[2] = rng.integers(10, 13), rng.integers(4)
    voxel = np.array([1, 1, rng.uniform(0.8, 1.5)]) * rng.uniform(1, 4)
    encoded = matrix + extra
    encoded_view = encoded * voxel
    if not is_radial:
        encoded[1] -= rng.integers(4)  # a lower resolution, which is interpolated
    offset = rng.uniform(-0.2, 0.2, 3) * matrix * voxel * [1, 1, is_volume]
    heights = np.zeros(1)
    if "slices" in geometry:
        heights = np.array([0, 2, 4, 1, 3]) * rng.choice([-1.3, 1.3]) * voxel[2]
        offset[2] = rng.choice(heights)
    centre, rotation = rng.uniform(-80, 80, 3), Rotation.random(random_state=rng)
    return Scene(rotation, centre, matrix, matrix * voxel, encoded, encoded_view, heights, offset)


def acquire(rng, scene, geometry, sign):
    """Readouts in neutral terms, their centre, and any trajectory in random units."""
    kx, ky, kz = map(frequencies, scene.encoded, scene.encoded_view)
    points, skipped, cut = None, rng.integers(3), rng.integers(3)
    if "r" in geometry:
        points, skipped, cut = spokes(30, len(kx)), 0, 0
        k = points * len(kx) / scene.encoded_view[0]
        lines = list(zip(k.real, k.imag, strict=True))
        points = points * rng.choice([1, 2 * np.pi, scene.matrix[0], len(kx)])
    else:
        lines = [(kx[cut:], line) for line in ky[skipped:]]
    readouts, backwards = [], points is None and rng.random() < 0.5
    for (number, height), (partition, z), (line, (x, y)) in (
        (s, p, n) for s in enumerate(scene.heights) for p in enumerate(kz) for n in enumerate(lines)
    ):
        data = spot((x, y, z), sign * scene.offset, 1.2 * scene.voxel.max())
        if len(scene.heights) > 1 and height != scene.offset[2]:
            data = data / 100
        position = scene.centre + height * scene.directions[2]
        readouts.append((data[:, :: -1 if backwards else 1], number, partition, line, position))
    return readouts, backwards, len(kx) // 2 - cut, len(ky) // 2 - skipped, points


@pytest.fixture
def scanner_file(tmp_path, save_mrd, save_mrd_stream, mrd_header, save_twix):
    def make(rng, format, geometry):
        scene, is_siemens = random_scene(rng, geometry), "twix" in format or "siemens" in format
        sign = -1 if is_siemens else 1
        readouts, backwards, echo, centre_line, points = acquire(rng, scene, geometry, sign)
        is_stored = points is not None and "mrd" in format and rng.random() < 0.5
        options = {}
        if points is not None and not is_stored:
            np.save(tmp_path / "points.npy", points)
            options = {"trajectory": tmp_path / "points.npy"}
        if "mrd" in format:
            header = mrd_header(
                list(scene.encoded),
                list(scene.matrix),
                encoded_fov=list(scene.encoded_view),
                recon_fov=list(scene.view),
                centre=centre_line,
                trajectory="cartesian" if points is None else "radial",
                vendor="SIEMENS" * is_siemens,
            )
            names = ("read_dir", "phase_dir", "slice_dir")
            common = dict(zip(names, map(tuple, scene.directions), strict=True))
            common["flags"] = ["IS_REVERSE"] * backwards
            is_turned = backwards and not is_siemens
            common["center_sample"] = readouts[0][0].size - 1 - echo if is_turned else echo
            rows = [
                {"data": data, "slice": s, "kspace_encode_step_2": z, "line": y, **common}
                | {"position": tuple(position)}
                | ({"traj": points[y].view(float).reshape(-1, 2).astype("f4")} if is_stored else {})
                for data, s, z, y, position in readouts
            ]
            path = (save_mrd_stream if "stream" in format else save_mrd)(header, rows)
            return scene, sign, sj.io.read_scan(path, **options)

        table = np.array([0, 0, rng.integers(-50, 50)])
        excess = scene.encoded_view / scene.view
        common = {"CenterCol": echo, "CenterLin": centre_line, "CenterPar": scene.encoded[2] // 2}
        common["Quaternion"] = tuple(np.roll(scene.rotation.as_quat(), 1))
        rows = [
            {"data": data, "Sli": s, "Par": z, "Lin": y, "flags": ["REFLECT"] * backwards, **common}
            | dict(zip(("Sag", "Cor", "Tra"), position - table, strict=True))
            for data, s, z, y, position in readouts
        ]
        sides = zip(("dReadoutFOV", "dPhaseFOV", "dThickness"), scene.view, strict=True)
        settings = {f"sSliceArray.asSlice[0].{name}": side for name, side in sides} | {
            "sKSpace.ucTrajectory": 1 if points is None else 2,
            "sKSpace.ucDimension": 4 if scene.matrix[2] > 1 else 2,
            "sKSpace.lPartitions": scene.encoded[2],
            "sKSpace.lImagesPerSlab": scene.matrix[2],
            "sKSpace.dSliceOversamplingForDialog": excess[2] - 1,
        }
        derived = {"flReadoutOSFactor": excess[0], "phaseOversampling": excess[1] - 1}
        derived["lGlobalTablePosTra"] = table[2]
        columns, lines = scene.matrix[0], scene.encoded[1]
        path = save_twix(
            columns, lines, rows, vd="vd" in format, settings=settings, derived=derived
        )
        return scene, sign, sj.io.read_scan(path, **options)

    return make


def in_patient(path):
    image = nibabel.load(path)
    return (image.affine @ [*centroid(image.get_fdata()), 1])[:3] * (-1, -1, 1)


def load_cfl(path):
    shape = [int(n) for n in path.with_suffix(".hdr").read_text().splitlines()[1].split()]
    return np.fromfile(path, "<c8").reshape(shape, order="F").squeeze()


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("seed", range(2))
def test_from_a_scanner_to_the_patient(scanner_file, tmp_path, format, geometry, seed):
    rng = np.random.default_rng([seed, FORMATS.index(format), GEOMETRIES.index(geometry)])
    scene, sign, scan = scanner_file(rng, format, geometry)
    image = back_projected(scan)
    for suffix in (".nii", ".nii.gz", ".npy", ".mat", ".cfl", ".png"):
        write_image(tmp_path / f"image{suffix}", image, scan)

    place = scene.centre + scene.offset @ scene.directions
    for name in ("image.nii", "image.nii.gz"):
        assert_allclose(in_patient(tmp_path / name), place, atol=VOXELS * scene.voxel.max())
    index = scene.matrix // 2 + sign * scene.offset / scene.voxel
    if len(scene.heights) > 1:
        index[2] = sorted(abs(scene.heights)).index(abs(scene.offset[2]))
    arrays = np.load(tmp_path / "image.npy"), scipy.io.loadmat(tmp_path / "image.mat")["image"]
    for array in (*arrays, load_cfl(tmp_path / "image.cfl").T):
        assert_allclose(centroid(array)[::-1], index[: array.ndim], atol=VOXELS)
    picture = np.asarray(Image.open(tmp_path / "image.png"))
    (width, height), (row, column) = scene.matrix[:2], np.argwhere(picture == 255)[0]
    tile = row // height * (picture.shape[1] // width) + column // width
    assert_allclose([column % width, row % height, tile], index, atol=1.5)


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("format", FORMATS)
def test_through_dicom_and_dcm2niix(scanner_file, tmp_path, program, format, geometry):
    rng = np.random.default_rng([2, FORMATS.index(format), GEOMETRIES.index(geometry)])
    scene, _, scan = scanner_file(rng, format, geometry)
    (tmp_path / "dicom").mkdir()
    for name in ("dicom/image.dcm", "ours.nii"):
        write_image(tmp_path / name, back_projected(scan), scan)
    command = [program("dcm2niix"), "-f", "theirs", "-o", tmp_path, tmp_path / "dicom"]
    subprocess.run(command, check=True, capture_output=True)

    place = scene.centre + scene.offset @ scene.directions
    assert_allclose(in_patient(tmp_path / "theirs.nii"), place, atol=VOXELS * scene.voxel.max())
    ours, theirs = (
        nibabel.as_closest_canonical(nibabel.load(tmp_path / f"{name}.nii"))
        for name in ("ours", "theirs")
    )
    assert_allclose(theirs.affine, ours.affine, atol=0.01)
    assert_allclose(
        *(each.get_fdata() / each.get_fdata().max() for each in (theirs, ours)), atol=1e-4
    )


@pytest.mark.parametrize("geometry", ["slice", "radial"])
def test_the_solver_leaves_it_in_place(scanner_file, tmp_path, quick_compilation, geometry):
    scene, _, scan = scanner_file(np.random.default_rng(1), "twix vd", geometry)
    sj.reconstruct(scan, tmp_path / "image.nii", reg="l2", lam=1e-4, max_epochs=50)
    place = scene.centre + scene.offset @ scene.directions
    assert_allclose(in_patient(tmp_path / "image.nii"), place, atol=VOXELS * scene.voxel.max())


@pytest.mark.parametrize("format", ["npy", "npz", "v4", "v5", "v7.3", "h5", "cfl", "fastmri"])
@pytest.mark.parametrize("seed", range(3))
def test_an_array_keeps_its_indices(tmp_path, save_cfl, save_mat73, mrd_header, format, seed):
    rng = np.random.default_rng(seed)
    grid, offset = rng.integers(16, 24, 2), rng.uniform(-3, 3, 2)
    kspace = spot(np.ix_(*map(frequencies, grid, grid)), offset, 1.2)[0]
    path = tmp_path / ("k.mat" if format[0] == "v" else f"k.{format}")
    match format:
        case "npy":
            np.save(path, kspace)
        case "npz":
            np.savez(path, k=kspace)
        case "v4" | "v5":
            scipy.io.savemat(path, {"k": kspace}, format=format[1])
        case "v7.3":
            save_mat73(path, k=kspace)
        case "cfl":
            save_cfl(path, kspace)
        case _:
            with h5py.File(path, "w") as file:
                file["kspace"] = kspace[None] if format == "fastmri" else kspace
                if format == "fastmri":
                    file["ismrmrd_header"] = mrd_header((*grid, 1))
    scan = sj.io.read_scan(path)
    loaders = {".npy": np.load, ".cfl": load_cfl, ".nii": lambda p: nibabel.load(p).get_fdata()}
    loaders[".mat"] = lambda p: scipy.io.loadmat(p)["image"]
    for suffix, load in loaders.items():
        write_image(output := tmp_path / f"image{suffix}", back_projected(scan), scan)
        assert_allclose(centroid(load(output).squeeze()), grid // 2 + offset, atol=VOXELS)
