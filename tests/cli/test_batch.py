import json
import os
import signal
import threading
import time
from pathlib import Path

import nibabel
import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax.cli import batch
from spdhg_jax.cli.progress import Follower
from tests.support import coil_matrices, distance, small_scan

MODEL = "--maps maps.npy --reg l2 --lam 0.5 --scale 1"
FLAGS = f"--out out --suffix .npy {MODEL}"

pytestmark = pytest.mark.usefixtures("scans_abc", "quick_compilation")


@pytest.fixture
def scans_abc(folder):
    for shift, name in enumerate("abc"):
        np.save(name, np.roll(small_scan()[0], shift, 1))


def ridge(kspace):
    matrix = np.vstack(coil_matrices(small_scan()[1], kspace.any(axis=0)))
    gram = matrix.conj().T @ matrix + 0.5 * np.eye(matrix.shape[1])
    return np.linalg.solve(gram, matrix.conj().T @ kspace.ravel()).reshape(kspace.shape[1:])


def made(out):
    """The names of the images that a batch made, and did not skip."""
    return {Path(line.split(":")[0]).stem for line in out.splitlines() if "skipped" not in line}


def test_each_image_is_its_own_scans_minimiser(spdhg):
    status, out, err = spdhg(f"batch a.npy b.npy c.npy {FLAGS}")
    assert (status, err, out.count("\n"), made(out)) == (0, "", 3, set("abc"))
    for name in "abc":
        assert distance(np.load(f"out/{name}.npy"), ridge(np.load(f"{name}.npy"))) < 3e-3


def test_a_batch_beside_its_inputs_can_be_run_again(spdhg):
    def by_glob(flags=""):
        names = " ".join(sorted(path.name for path in Path().glob("[ab]*")))
        return spdhg(f"batch {names} --out . --suffix _l2.npy --report .json {MODEL} {flags}")

    assert made(by_glob()[1]) == {"a_l2", "b_l2"}
    status, out, _ = by_glob()
    assert (status, out.count("skipped"), made(out)) == (0, 2, set())

    np.save("a_l2.npy", np.load("c.npy"))  # now it is raw data, though it may keep its stamp
    for flags in ("", "--force"):
        status, _, err = by_glob(flags)
        assert status == 2 and "a_l2.npy" in err
        assert np.array_equal(np.load("a_l2.npy"), np.load("c.npy"))


def test_a_skipped_scan_repeats_its_warnings(spdhg):
    first, again = (spdhg(f"batch a.npy {FLAGS} --epochs 2") for _ in range(2))
    assert "skipped" in again[1] and "not converged" in first[2] and again[2] == first[2]


def test_the_phase_is_written_beside_each_image(spdhg):
    line = f"batch a.npy --out out --save-phase --voxel-size 1,1,3 {MODEL}"
    assert spdhg(line)[0] == 0
    magnitude, phase = (nibabel.load(f"out/a{part}.nii.gz") for part in ("", "_part-phase"))
    image = (magnitude.get_fdata() * np.exp(1j * phase.get_fdata()))[..., 0]
    assert distance(image, ridge(np.load("a.npy"))) < 3e-3
    assert phase.header.get_zooms() == (1, 1, 3)
    assert "skipped" in spdhg(line)[1]
    assert "is for NIfTI" in spdhg(f"{line} --suffix .npy")[2]


def test_outputs_are_named_after_their_inputs(spdhg, folder, save_cfl):
    kspace = np.load("a.npy")
    save_cfl(folder / "pair.v2.cfl", kspace.transpose(1, 2, 0)[:, :, None])
    np.savez("two.npz", first=kspace, second=kspace)
    sources = "pair.v2.cfl pair.v2.hdr pair.v2 two.npz:first two.npz:second a.npy ./a.npy"
    endings = "--report .json --save-maps maps.npy --checkpoint states/state.npz"
    status, out, _ = spdhg(f"batch {sources} --out out {MODEL} {endings}")
    names = ("pair.v2", "two_first", "two_second", "a")
    assert (status, out.count("\n")) == (0, 4)
    assert {path.name for path in Path("out").glob("[!.]*")} == {
        name + ending for name in names for ending in (".nii.gz", ".json", ".maps.npy")
    }
    assert set(os.listdir("states")) == {f"{name}.state.npz" for name in names}
    assert json.loads(Path("out/two_second.json").read_text())["input"] == "two.npz:second"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("b.npy a.npy more/a.npy --out out", "a.npy and more/a.npy would both give out/a.nii.gz"),
        ("b.npy more/B.npy --out out", "would both give"),
        ("b.npy more/a.npy --out more --suffix .npy", "would replace the input more/a.npy"),
        ("more/maps.npy --out . --suffix .npy --maps maps.npy", "replace the input maps.npy"),
        ("a.npy --out out --suffix .npy --save-maps .npy", "both the image and the maps"),
        ("a.npy --out out --suffix .jpg", "unknown suffix"),
        ("a.npy --out out --report .txt", "unknown suffix"),
        ("a.npy --out out --checkpoint more", "is a folder"),
        ("a.npy --out out --maps absent.npy", "no such file"),
        ("a.npy --out out --lam -1", "--lam"),
        ("a.npy --out b.npy", "cannot make the folder"),
    ],
)
def test_a_mistake_of_the_whole_batch_is_refused_before_anything_runs(spdhg, folder, line, words):
    os.mkdir("more")
    for name in ("a", "B", "maps"):
        np.save(f"more/{name}", np.load("a.npy"))
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("*")}
    status, out, err = spdhg(f"batch {line}")
    assert (status, out, err.count("\n")) == (2, "", 1) and words in err
    assert {path: path.stat().st_mtime_ns for path in folder.rglob("*")} == before


def test_a_bad_file_costs_only_itself(spdhg, monkeypatch):
    Path("cut.npy").write_bytes(Path("a.npy").read_bytes()[:200])
    np.save("huge.npy", np.load("a.npy") * np.float32(1e36))  # it overflows in the solve
    np.save("odd.npy", np.load("a.npy"))
    os.mkdir("out")
    np.save("out/c.npy", raw := np.load("a.npy"))
    carry_out = batch.carry_out
    monkeypatch.setattr(
        batch, "carry_out", lambda job, *rest: carry_out(job, *rest[: 3 - ("odd" in job.source)])
    )
    status, out, err = spdhg(f"batch huge.npy a.npy no.npy cut.npy odd.npy c.npy b.npy {FLAGS}")
    *lines, last = err.splitlines()
    assert (status, made(out), last) == (2, set("ab"), "spdhg: error: 5 of 7 scans failed")
    blamed = sorted(line.split()[2].strip(":") for line in lines if "error" in line)
    assert blamed == ["c.npy", "cut.npy", "huge.npy", "no.npy", "odd.npy"]
    np.testing.assert_array_equal(np.load("out/c.npy"), raw)
    assert distance(np.load("out/b.npy"), ridge(np.load("b.npy"))) < 3e-3


def test_the_image_of_another_scan_of_the_same_name_is_kept(spdhg):
    os.mkdir("other")
    os.rename("b.npy", "other/a.npy")
    assert spdhg(f"batch a.npy --out out {MODEL}")[0] == 0
    first = Path("out/a.nii.gz").read_bytes()
    status, _, err = spdhg(f"batch other/a.npy --out out {MODEL}")
    assert status == 2 and "--force" in err and Path("out/a.nii.gz").read_bytes() == first
    assert spdhg(f"batch other/a.npy --out out {MODEL} --force")[0] == 0
    assert Path("out/a.nii.gz").read_bytes() != first


@pytest.mark.parametrize("has_attributes", [True, False])
def test_only_what_is_still_right_is_skipped(spdhg, monkeypatch, has_attributes):
    if not has_attributes:
        for name in ("getxattr", "setxattr"):
            monkeypatch.delattr(os, name, raising=False)

    def again(flags=""):
        status, out, _ = spdhg(f"batch a.npy b.npy {FLAGS} {flags}")
        assert (status, out.count("\n")) == (0, 2)
        return made(out)

    assert again() == {"a", "b"} and again() == again("--force") == set()
    times = os.stat("a.npy")
    np.save("a.npy", np.load("c.npy"))
    os.utime("a.npy", ns=(times.st_atime_ns, times.st_mtime_ns))
    assert again() == {"a"}
    np.save("out/b.npy", np.zeros((16, 12), "c8"))
    assert spdhg(f"batch a.npy b.npy {FLAGS}")[0] == 2 and not np.load("out/b.npy").any()
    assert again("--force") == {"b"}
    assert again("--report .json") == {"a", "b"} and again() == set()
    os.remove("out/a.json")
    assert again("--report .json") == {"a"}
    assert again("--seed 1") == {"a", "b"}
    np.save("maps.npy", 2 * np.load("maps.npy"))
    assert again("--seed 1") == {"a", "b"}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_batch_goes_on_where_it_stopped(spdhg, monkeypatch, number):
    line = f"batch a.npy b.npy c.npy {FLAGS} --tol 0 --epochs 120 --checkpoint .state"
    update = Follower.update

    def interrupt_the_second(self, news):
        update(self, news)
        if news.result and Path("out/a.npy").exists() and not self.monitor.stop.is_set():
            signal.pthread_kill(threading.main_thread().ident, number)
            assert self.monitor.stop.wait(60)

    with monkeypatch.context() as patch:
        patch.setattr(batch, "usable_cores", lambda: 1)
        patch.setattr(Follower, "update", interrupt_the_second)
        status, out, err = spdhg(line)
    assert (status, made(out)) == (130, {"a", "b"})
    assert "b.npy: interrupted" in err and "2 scans left" in err
    status, out, _ = spdhg(line)
    assert (status, made(out), out.count("resumed at")) == (0, {"b", "c"}, 1)


@pytest.mark.parametrize(("allowance", "together"), [(2**20, 2), (1000, 1)])
def test_small_scans_run_side_by_side_and_large_ones_alone(spdhg, monkeypatch, allowance, together):
    monkeypatch.setattr(batch, "usable_cores", lambda: 2)
    monkeypatch.setattr(batch, "_BYTES_PER_SLOT", allowance)
    meeting, held, counts = threading.Barrier(together, timeout=60), [], []
    carry_out, read_scan = batch.carry_out, sj.io.read_scan

    def read(*arguments, **options):
        held.append(None)
        counts.append(len(held))
        return read_scan(*arguments, **options)

    def solve(*arguments):
        meeting.wait()
        time.sleep(0.02)  # in which a scan that must wait would be read
        outcome = carry_out(*arguments)
        held.pop()
        return outcome

    monkeypatch.setattr(sj.io, "read_scan", read)
    monkeypatch.setattr(batch, "carry_out", solve)
    assert spdhg(f"batch a.npy b.npy c.npy k.npy {FLAGS}")[0] == 0
    assert max(counts) == together


def test_a_terminal_gets_one_bar_that_ends_full(spdhg, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    status, out, err = spdhg(f"batch a.npy b.npy c.npy {FLAGS}")
    assert (status, out.count("\n"), err.count("\n")) == (0, 3, 0)
    assert "100%|" in err and "3 of 3" in err and "%|" not in out
