"""The command keeps the user's files whole, whatever happens to its process."""

import json
import resource
import signal
import sys
import time
import zlib

import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax.recon.slices import maps
from tests.support import small_scan

QUICK = "--maps maps.npy --reg l2 --epochs 2"
ENDLESS = "--maps maps.npy --reg l2 --tol 0 --epochs 100000000 --checkpoint state.npz"


def wait_for(path, process):
    deadline = time.monotonic() + 120
    while not path.exists():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.005)


def limited(kind, amount):
    """Python's own way to do this in a child, `preexec_fn`, is unsafe beside JAX's threads."""
    return f"import resource; resource.setrlimit({kind}, ({amount}, {amount}))"


def entries(folder):
    return list(folder.glob("cache/spdhg_jax/*-cache"))


def test_a_second_raw_scan_is_not_taken_for_the_output(spdhg, folder, quick_compilation):
    np.save("k2.npy", raw := 2 * small_scan()[0])
    status, _, err = spdhg(f"recon k.npy k2.npy {QUICK}")
    assert status == 2 and "--force" in err
    with pytest.raises(sj.InputError, match="raw data"):
        sj.reconstruct(raw, "k2.npy")
    np.testing.assert_array_equal(np.load("k2.npy"), raw)
    assert spdhg(f"recon k.npy k2.npy {QUICK} --force")[0] == 0
    assert np.load("k2.npy").shape == raw.shape[1:]
    assert spdhg(f"recon k.npy k2.npy {QUICK}")[0] == 0


@pytest.mark.parametrize(
    "flags", ["out.npy --reg tvv", "out.npy --lam -1", "out.npy --axes q", "out.jpg", "no/out.npy"]
)
def test_flags_are_checked_before_the_scan_is_read(spdhg, folder, flags):
    (folder / "k.npy").write_bytes(b"\x93NUMPY")
    status, _, err = spdhg(f"recon k.npy {flags}")
    assert status == 2 and "corrupt" not in err


def test_flags_as_people_type_them(spdhg, quick_compilation):
    status, _, err = spdhg("recon k.npy out.npy --reg tv+l2 --lam 0,01")
    assert status == 2 and "decimal comma" in err
    assert "is two weights" in spdhg("recon k.npy out.jpg --reg tv+l2 --lam 0,5")[2]
    assert "l2 with λ 0.01" in spdhg(f"recon k.npy out.npy {QUICK} --reg L2 --lam 0.01")[1]
    np.save("points.npy", np.exp(1j * np.arange(8))[:, None] * np.linspace(-0.5, 0.5, 16))
    np.save("radial.npy", np.ones((8, 16), "c8"))
    assert "64×48" in spdhg("info radial.npy --traj points.npy --shape 64x48")[1]


def test_saved_maps_are_estimated_once(spdhg, monkeypatch, quick_compilation):
    np.save("k.npy", small_scan()[0] + 1)
    calls, espirit = [], maps.common_maps

    def recorded(*arguments):
        calls.append(np.array(found := espirit(*arguments)))  # the solver takes over its memory
        return found

    monkeypatch.setattr(maps, "common_maps", recorded)
    assert spdhg("recon k.npy out.npy --reg l2 --epochs 2 --save-maps saved.npy")[0] == 0
    assert len(calls) == 1
    np.testing.assert_array_equal(np.sort(np.load("saved.npy"), None), np.sort(calls[0], None))


def test_sigterm_ends_the_run_as_ctrl_c_does(launch, folder):
    process = launch(f"recon k.npy out.npy {ENDLESS} --report run.json")
    wait_for(folder / "state.npz", process)
    process.terminate()
    assert "interrupted" in process.communicate()[1]
    assert np.load("out.npy").any()
    assert json.loads((folder / "run.json").read_text())["reason"] == "interrupted"


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a hidden .part file may stay")
def test_a_writer_that_is_killed_at_random_leaves_whole_files(folder, starting_with, launch):
    code = """
import itertools, numpy as np
from spdhg_jax.io import as_scan
from spdhg_jax.io.write import write_image
scan = as_scan(np.ones((600, 600)))
for count in itertools.count(1):
    write_image("out/image.npy", np.full((600, 600), count, "c8"), scan)
"""
    rng, image = np.random.default_rng(0), folder / "out/image.npy"
    image.parent.mkdir()
    for number in (signal.SIGKILL, signal.SIGTERM) * 3:
        image.unlink(missing_ok=True)
        wait_for(image, process := launch("", starting_with(code)))
        time.sleep(rng.uniform(0, 0.05))
        process.send_signal(number)
        process.wait()
        # In the instant before it is renamed, a finished file has a second name.
        assert all(np.ptp(np.load(file).real) == 0 for file in image.parent.iterdir())


def test_a_size_limit_cuts_no_output_and_no_cache_entry(launch, folder, starting_with):
    np.save("out.npy", good := np.ones((4, 4), "c8"))
    env = starting_with(limited(resource.RLIMIT_FSIZE, 1500), XDG_CACHE_HOME=str(folder / "cache"))
    process = launch(f"recon k.npy out.npy {QUICK} --force", env)
    (line,) = process.communicate()[1].splitlines()
    assert process.returncode == 2 and "cannot write out.npy" in line
    np.testing.assert_array_equal(np.load("out.npy"), good)
    assert all(zlib.decompress(e.read_bytes()) for e in entries(folder))


def test_no_home_and_no_streams(launch, folder, starting_with):
    code = """
import os, pwd, sys
pwd.getpwuid = {}.__getitem__
del os.environ["XDG_CACHE_HOME"]
os.environ.pop("HOME", None)
os.close(2)
sys.stderr = None
"""
    process = launch(f"recon k.npy out.npy {QUICK} --report run.json", starting_with(code))
    process.stdout.close()
    assert process.wait() == 0
    assert json.loads((folder / "run.json").read_text())["epochs"] == 2
    assert not (folder / "~").exists()


@pytest.mark.parametrize(
    "setting",
    [
        {"JAX_COMPILATION_CACHE_MAX_SIZE": "0"},
        {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "999"},
    ],
)
def test_the_users_cache_settings_win(launch, folder, setting):
    env = {"XDG_CACHE_HOME": str(folder / "cache")} | setting
    assert launch(f"recon k.npy out.npy {QUICK}", env).wait() == 0
    assert not entries(folder)


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_running_out_of_memory_is_one_line(launch, starting_with):
    directions = np.random.default_rng(0).uniform(-1, 1, (5000, 1, 3))
    np.save("points.npy", directions * np.linspace(-0.5, 0.5, 16)[:, None])
    np.save("radial.npy", np.ones((5000, 16), "c8"))
    env = starting_with(limited(resource.RLIMIT_AS, 4 * 10**9), MALLOC_ARENA_MAX="2")
    process = launch("recon radial.npy out.npy --traj points.npy --shape 400,400,400", env)
    (line,) = process.communicate()[1].splitlines()
    assert process.returncode == 2 and "memory" in line
