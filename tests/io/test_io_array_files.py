"""NumPy, BART, MATLAB and plain HDF5 files."""

import io
import subprocess
import sys
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from spdhg_jax.io import read_scan
from spdhg_jax.io.paths import source_files
from spdhg_jax.io.write import write_image


def test_every_format_gives_the_same_scan(tmp_path, noise, save_cfl, save_mat73):
    kspace = noise(3, 7, 6)
    coils_last = kspace.transpose(1, 2, 0)
    np.save(tmp_path / "a.npy", kspace)
    np.save(tmp_path / "b.npy", np.asfortranarray(coils_last).astype(">c16"))
    np.savez_compressed(tmp_path / "c.npz", k=kspace, label="text", te=2.0)
    scipy.io.savemat(tmp_path / "d.mat", {"k": coils_last, "label": "text", "cell": [[1], "a"]})
    scipy.io.savemat(tmp_path / "e.mat", {"s": {"te": 2, "k": coils_last}}, do_compression=True)
    save_mat73(tmp_path / "f.mat", k=coils_last)
    with h5py.File(tmp_path / "g.h5", "w") as file:
        file["group/k"] = kspace
    for singleton in range(3):
        save_cfl(tmp_path / f"h{singleton}", np.expand_dims(coils_last, singleton))
    for path in [*tmp_path.iterdir(), f"{tmp_path}/e.mat:s.k", f"{tmp_path}/g.h5:/group/k"]:
        assert_array_equal(read_scan(path).kspace, kspace, err_msg=str(path))


def test_large_files_are_not_copied(tmp_path, save_cfl):
    kspace = np.ones((8, 8, 256, 256), "c8")
    np.save(tmp_path / "k.npy", kspace)
    save_cfl(tmp_path / "k", kspace.T.reshape(256, 256, 1, 8, *[1] * 9, 8))
    for name, axes in [("k.npy", "slice,coil,y,x"), ("k.cfl", None)]:
        tracemalloc.start()
        scan = read_scan(tmp_path / name, axes=axes)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < kspace.nbytes / 2
        assert not scan.kspace.flags.writeable


def test_bare_arrays_need_no_heavy_import(tmp_path, noise):
    np.save(tmp_path / "k.npy", noise(2, 6, 5))
    code = (
        "import sys; from spdhg_jax import io; s = io.read_scan(sys.argv[1]); io.describe(s);"
        "from spdhg_jax.io.write import write_image as write;"
        "write(sys.argv[1] + '.cfl', s.kspace[0], s);"
        "print({'jax', 'h5py', 'scipy', 'nibabel', 'PIL', 'matplotlib'} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "k.npy"], text=True)
    assert printed == "set()\n"


def test_variables_are_listed_or_chosen(tmp_path, noise, refused):
    kspace, maps, mask = noise(6, 5, 3), noise(6, 5, 3), np.eye(6, 5, dtype=bool)
    path = tmp_path / "all.mat"
    scipy.io.savemat(path, {"k": kspace, "sens": maps, "pattern": mask, "te": 3.0})
    refused(r"k \(6×5×3\), sens \(6×5×3\); .*FILE:NAME", read_scan, path)
    refused(r"named data; .*pattern \(6×5\)", read_scan, f"{path}:data")
    scan = read_scan(path, maps=f"{path}:sens", mask=path)
    assert_array_equal(scan.kspace, kspace.transpose(2, 0, 1) * mask)
    assert_array_equal(scan.maps[0], maps.transpose(2, 0, 1))


def test_names_from_a_file_are_escaped(tmp_path, noise, refused):
    np.savez(tmp_path / "k.npz", **{"a\x1b[2J\n": noise(6, 5), "b": noise(6, 5)})
    assert r"a\x1b[2J\n" in refused("several", read_scan, tmp_path / "k.npz")


@pytest.mark.parametrize("name", ["a b é $HOME [1]:2.NPY", "scan.v1:k.npy"])
def test_awkward_paths(tmp_path, noise, name):
    kspace = noise(2, 6, 5)
    with (tmp_path / name).open("wb") as file:
        np.save(file, kspace)
    assert_array_equal(read_scan(tmp_path / name).kspace, kspace)


def test_bart_pair_by_any_name(tmp_path, noise, save_cfl):
    save_cfl(tmp_path / "k", noise(6, 5))
    pair = [(tmp_path / f"k.{s}").rename(tmp_path / f"a:b.1.{s.upper()}") for s in ("cfl", "hdr")]
    for spec in (*pair, tmp_path / "a:b.1"):
        assert read_scan(spec).image_shape == (6, 5)
        assert all(map(type(tmp_path).samefile, source_files(spec), pair))


@pytest.mark.parametrize(
    "header",
    [
        b"# Dimensions\r\n6 5 1 2\r\n",
        b"\xef\xbb\xbf# Dimensions\n6\t5 1 2 1 1 ",
        b"# Command\nfft 3 caf\xe9 k\n\n# Dimensions\n\n6 5 1 2\n# Creator\nBART\n",
    ],
)
def test_untidy_bart_headers(tmp_path, noise, save_cfl, header):
    kspace = noise(6, 5, 1, 2)
    path = save_cfl(tmp_path / "k", kspace)
    path.with_suffix(".hdr").write_bytes(header)
    assert_array_equal(read_scan(path).kspace, kspace[:, :, 0].transpose(2, 0, 1))


def test_bad_bart_pairs(tmp_path, noise, save_cfl, refused):
    path = save_cfl(tmp_path / "k", noise(6, 5, 1, 2))
    for sides, words in [
        ("6 5 1 3", "720 bytes, but there are 480"),
        ("6 5", "wrong header"),
        ("99999999 99999999 9999999", "truncated"),
        ("6 -5 1 -2", "not a BART header"),
        ("6 5 1 1 1 1 2", "dimension 6.*--axes"),
    ]:
        path.with_suffix(".hdr").write_text(f"# Dimensions\n{sides}\n")
        refused(words, read_scan, path)
    assert read_scan(path, axes="y,x,frame").axes == ("frame", "coil", "y", "x")
    path.with_suffix(".hdr").unlink()
    refused("k.hdr is missing", read_scan, path)


def test_missing_empty_and_foreign_files(tmp_path, refused):
    refused("no such file", read_scan, tmp_path / "k.npy")
    refused("a directory", read_scan, tmp_path)
    (tmp_path / "k.npy").touch()
    refused("empty", read_scan, tmp_path / "k.npy")
    (tmp_path / "k.npy").write_text("1,2,3")
    refused("unknown format", read_scan, tmp_path / "k.npy")


def test_pickles_are_refused(tmp_path, refused):
    np.save(tmp_path / "k.npy", np.array([{}]))
    np.savez(tmp_path / "k.npz", k=np.array([{}]))
    for name in ("k.npy", "k.npz"):
        refused("pickled", read_scan, tmp_path / name)


def test_absurd_sizes_are_refused(tmp_path, refused):
    header = io.BytesIO()
    claim = {"descr": "<c8", "fortran_order": False, "shape": (10**6, 10**6, 8)}
    np.lib.format.write_array_header_1_0(header, claim)
    (tmp_path / "k.npy").write_bytes(header.getvalue())
    refused("header claims", read_scan, tmp_path / "k.npy")
    with zipfile.ZipFile(tmp_path / "k.npz", "w") as archive:
        archive.writestr("k.npy", header.getvalue())
    refused("64 GiB", read_scan, tmp_path / "k.npz")
    with h5py.File(tmp_path / "k.h5", "w") as file:
        file.create_dataset("kspace", (100, 8, 1000, 1000), "c8", chunks=True)
    refused("far more than", read_scan, tmp_path / "k.h5")


@pytest.mark.parametrize("options", ["-x 24", "-x 16 -3"])
def test_bart_phantom_gives_barts_image(tmp_path, bart, dft, options):
    bart(f"phantom -k -s 3 {options} k")
    bart("fft -i -u 7 k coils")
    bart("rss 8 coils expected")
    scan = read_scan(tmp_path / "k")
    images = dft.inverse(scan.kspace, len(scan.image_shape))
    write_image(tmp_path / "image.cfl", np.linalg.norm(images, axis=0), scan)
    assert float(bart("nrmse expected image")) < 1e-5


def test_bart_stacks_maps_and_masks(tmp_path, bart):
    bart("phantom -k -s 4 -x 32 one")
    bart("ecalib -m2 -r 16 one maps")
    bart("poisson -Y 32 -Z 32 -y 1.5 -z 1.5 -C 8 mask")
    bart("repmat 10 3 one frames")
    bart("repmat 13 2 frames k")
    scan = read_scan(tmp_path / "k", maps=tmp_path / "maps", mask=tmp_path / "mask")
    assert scan.axes == ("frame", "slice", "coil", "y", "x")
    assert scan.kspace.shape == (3, 2, 4, 32, 32)
    maps = np.fromfile(tmp_path / "maps.cfl", "c8").reshape(2, 4, 32, 32).swapaxes(2, 3)
    assert_allclose(scan.maps, maps[None, None])
    assert_array_equal(scan.mask[0, 0], np.fromfile(tmp_path / "mask.cfl", "c8").reshape(32, 32).T)


@pytest.mark.parametrize("dtype", ["c16", "c8", "f4", "i2"])
def test_matlab_version_4(tmp_path, noise, dtype):
    kspace = 100 * noise(6, 5)
    kspace = (kspace if "c" in dtype else kspace.real).astype(dtype)
    scipy.io.savemat(tmp_path / "k.mat", {"label": "text", "k": kspace}, format="4")
    assert_array_equal(read_scan(tmp_path / "k.mat").kspace[0], kspace)


def test_big_endian_matlab_version_4(tmp_path, noise):
    kspace = noise(6, 5)
    parts = np.array([kspace.real.T, kspace.imag.T], ">f8").tobytes()
    (tmp_path / "k.mat").write_bytes(np.array([1000, 6, 5, 1, 2], ">i4").tobytes() + b"k\0" + parts)
    assert_array_equal(scipy.io.loadmat(tmp_path / "k.mat")["k"], kspace)
    assert_array_equal(read_scan(tmp_path / "k.mat").kspace[0], kspace)


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_fields_behind_other_things(tmp_path, noise, compressed):
    kspace = noise(300, 500)  # several pieces long
    fields = {"odd": np.ones((1, 3), "u1"), "none": [], "cell": [[1], "a"], "deep": {"k": kspace}}
    scipy.io.savemat(path := tmp_path / "k.mat", {"s": fields, "t": 1}, do_compression=compressed)
    path.write_bytes(b"Any text" + path.read_bytes()[8:])
    assert_array_equal(read_scan(f"{path}:s.deep.k").kspace[0], kspace)


@pytest.mark.parametrize("user_block", [0, 512, 4096])
def test_sound_but_unusual_hdf5(tmp_path, noise, user_block):
    kspace = noise(2, 12, 16)
    with h5py.File(tmp_path / "k.h5", "w", userblock_size=user_block) as file:
        file["données".encode("latin-1")] = kspace.view([("Re", "f4"), ("Im", "f4")])
        file.create_dataset("images", (100, 256, 256), "f4")
    assert_array_equal(read_scan(tmp_path / "k.h5").kspace, kspace)


def test_sound_files_that_cannot_be_read_are_not_called_corrupt(tmp_path, noise, refused):
    with h5py.File(tmp_path / "k.h5", "w") as file:
        options = {"chunks": (6, 5), "compression": 32015, "allow_unknown_filter": True}
        file.create_dataset("k", (6, 5), "c8", **options).id.write_direct_chunk((0, 0), bytes(9))
    refused("filter 32015", read_scan, tmp_path / "k.h5")
    with (tmp_path / "k.npy").open("wb") as file:
        np.save(file, noise(6, 5))
        np.save(file, noise(6, 5))
    refused("several arrays in a row", read_scan, tmp_path / "k.npy")


def test_arguments_are_checked_before_the_file_is_read(tmp_path, refused):
    (tmp_path / "k.npy").write_bytes(b"\x93NUMPY")
    for name, value in [("axes", "coil,q"), ("domain", "x"), ("shape", (4,))]:
        refused(f"--{name}", read_scan, tmp_path / "k.npy", **{name: value})
