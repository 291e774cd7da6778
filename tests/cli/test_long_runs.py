import contextlib
import fcntl
import os
import pty
import shutil
import signal
import struct
import termios
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax.cli import progress
from tests.support import distance, small_scan

RECON = "recon k.npy out.npy --maps maps.npy"
ENDLESS = f"{RECON} --tol 0 --epochs 100000000 --checkpoint state"
SAMPLES = Path(__file__).parent / "samples"


def wait_for(path, process):
    deadline = time.monotonic() + 120
    while not Path(path).exists():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)


def test_a_killed_run_resumes_to_the_same_image(launch):
    killed = launch(ENDLESS)
    wait_for("state", killed)
    killed.kill()
    killed.wait()
    assert not Path("out.npy").exists()
    flags = f"--maps maps.npy --tol 0 --epochs {np.load('state')['slice/epochs'] + 30}"
    assert "resumed at" in launch(f"recon k.npy a.npy {flags} --checkpoint state").communicate()[0]
    assert launch(f"recon k.npy b.npy {flags}").wait() == 0
    np.testing.assert_array_equal(np.load("a.npy"), np.load("b.npy"))


def test_ctrl_c_writes_the_image_so_far(launch):
    process = launch(ENDLESS)
    wait_for("state", process)
    process.send_signal(signal.SIGINT)
    _, err = process.communicate(timeout=60)
    assert process.returncode == 130 and "image so far" in err
    assert np.load("out.npy").any()


def complaints(err):
    """But for the misfit's, since the small scan's data are not those of an image."""
    return [line for line in err.splitlines() if "unexplained" not in line]


def test_a_terminal_gets_a_bar_and_an_unwritable_cache_does_no_harm(launch, folder):
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    process = launch(RECON, {"XDG_CACHE_HOME": str(folder / "k.npy")}, stderr=theirs)
    os.close(theirs)
    shown = b""
    with contextlib.suppress(OSError):  # Linux ends a terminal's output with an error
        while chunk := os.read(ours, 4096):
            shown += chunk
    os.close(ours)
    assert process.wait() == 0 and b"%|" in shown
    assert shown.lower().count(b"warning") == shown.count(b"unexplained")


@pytest.mark.slow
def test_two_runs_share_a_cache_and_survive_its_damage(launch, folder):
    cache = {"XDG_CACHE_HOME": str(folder / "cache")}
    runs = [launch(f"recon k.npy {name}.npy --maps maps.npy --reg l2", cache) for name in "ab"]
    assert [(complaints(run.communicate()[1]), run.returncode) for run in runs] == [([], 0)] * 2
    entries = list(folder.glob("cache/spdhg_jax/*-cache"))
    assert entries
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:20])
    assert not complaints(launch(f"{RECON} --reg l2", cache).communicate()[1])
    np.testing.assert_array_equal(np.load("out.npy"), np.load("a.npy"))
    assert all(entry.stat().st_size > 20 for entry in entries)


def test_slices_on_every_thread_of_xla_do_not_wait_for_each_other(launch, starting_with):
    """With JAX 0.11.2, FFTs of this size waited for ever for an idle thread."""
    maps = sj.mri.birdcage_maps(4, (224, 192))
    kspace = sj.mri.simulate(jax.random.key(0), sj.mri.brain((224, 192)), maps, np.ones((224, 192)))
    np.save("k.npy", np.stack([kspace] * 6))
    np.save("maps.npy", maps)
    env = starting_with("import os; os.sched_getaffinity = lambda _: {0, 1}", PJRT_NPROC="2")
    process = launch(f"{RECON} --axes slice,coil,y,x --lam 0.01 --epochs 20", env)
    process.communicate(timeout=120)
    assert process.returncode == 0


def test_an_absent_device_is_a_clear_error(launch):
    process = launch(f"{RECON} --device tpu", {"JAX_PLATFORMS": "cpu"})
    _, err = process.communicate()
    assert (process.returncode, err.count("\n")) == (2, 1) and "jax[tpu]" in err


@pytest.mark.parametrize("change", ["--lam 0.2", "--seed 1", "--reg l2", "--maps other.npy"])
def test_a_checkpoint_of_another_problem_is_refused(spdhg, change):
    np.save("other.npy", np.load("maps.npy")[::-1])
    spdhg(f"{RECON} --epochs 5 --checkpoint state")
    before = Path("state").read_bytes()
    status, _, err = spdhg(f"{RECON} --checkpoint state {change}")
    assert status == 2 and "another problem" in err
    assert Path("state").read_bytes() == before


def test_a_checkpoint_of_the_same_array_with_other_axes_is_refused(spdhg):
    np.save("k.npy", np.stack([np.load("k.npy")] * 2))
    spdhg(f"{RECON} --axes slice,coil,y,x --epochs 2 --checkpoint state")
    assert "another problem" in spdhg(f"{RECON} --axes frame,coil,y,x --checkpoint state")[2]


def test_a_stack_resumes_its_finished_and_unfinished_slices(spdhg, monkeypatch):
    kspace, _ = small_scan()
    np.save("k.npy", np.stack([np.roll(kspace, i, 1) for i in range(5)]))
    line, update = f"{RECON} --axes slice,coil,y,x", progress.Follower.update

    def stop_after_one(self, news):
        update(self, news)
        if news.result and news.result.image is not None:
            self.monitor.stop.set()

    with monkeypatch.context() as patch:
        patch.setattr(progress.Follower, "update", stop_after_one)
        assert "interrupted" in spdhg(f"{line} --checkpoint state")[2]
    assert "resumed" in spdhg(f"{line} --checkpoint state")[1]
    resumed = np.load("out.npy")
    spdhg(line)
    np.testing.assert_array_equal(resumed, np.load("out.npy"))


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_checkpoint_of_each_version_goes_on_to_todays_image(spdhg, version):
    spdhg(f"{RECON} --tol 1e-4")
    unbroken = np.load("out.npy")
    shutil.copy(SAMPLES / f"checkpoint-{version}.npz", "state")
    assert "epoch 8 (resumed at 7)" in spdhg(f"{RECON} --epochs 8 --checkpoint state")[1]
    if version >= 3:  # the code that wrote the sample also made the image of its next epoch
        expected = np.load(SAMPLES / f"checkpoint-{version}-next.npy")
        assert distance(np.load("out.npy"), expected) < 1e-4
    assert "converged" in spdhg(f"{RECON} --tol 1e-4 --checkpoint state")[1]
    assert distance(np.load("out.npy"), unbroken) < 1e-3


def test_an_old_checkpoint_of_another_scan_is_kept_and_does_not_change_the_image(spdhg):
    np.save("k.npy", np.load("k.npy")[::-1])
    spdhg(f"{RECON} --tol 1e-4")
    unbroken = np.load("out.npy")
    shutil.copy(SAMPLES / "checkpoint-3.npz", "state")
    assert "earlier release" in spdhg(f"{RECON} --tol 1e-4 --checkpoint state")[2]
    assert distance(np.load("out.npy"), unbroken) < 1e-3
    (original,) = Path().glob("state.version-3-*")
    assert original.read_bytes() == (SAMPLES / "checkpoint-3.npz").read_bytes()


@pytest.mark.parametrize(
    "line",
    [
        "slice.npy out.npy --virtual-coils 2",
        "radial.npy out.npy --traj points.npy --traj-units cycles --axes coil,shot,sample "
        "--shape 20,16 --delays 0.3,0.2,0 --fov-factor 1.25",
    ],
    ids=["on the grid", "off the grid"],
)
def test_resuming_estimates_nothing_and_gives_the_unbroken_image(spdhg, monkeypatch, line):
    for name in ("slice.npy", "radial.npy", "points.npy"):
        shutil.copy(SAMPLES.parents[1] / "releases/9b3693e" / name, name)
    summary = spdhg(f"recon {line} --epochs 9 --save-maps first.npy")[1]
    unbroken = np.load("out.npy")
    spdhg(f"recon {line} --epochs 3 --checkpoint state")
    for name in ("checkpoint.make_plan", "run.make_plan", "slices.maps.Maps._estimate"):
        monkeypatch.setattr(f"spdhg_jax.recon.{name}", None)
    status, out, _ = spdhg(f"recon {line} --epochs 9 --checkpoint state --save-maps second.npy")
    assert status == 0 and "resumed at 3" in out
    assert sorted(out.splitlines()[1:]) == sorted(summary.splitlines()[1:])
    np.testing.assert_array_equal(np.load("out.npy"), unbroken)
    np.testing.assert_array_equal(np.load("second.npy"), np.load("first.npy"))
    if "--shape" in line:
        smaller = line.replace("20,16", "20,20")
        assert "another problem" in spdhg(f"recon {smaller} --checkpoint state")[2]


def test_a_finished_slice_keeps_its_image_until_a_nearer_one_is_made(spdhg):
    np.save("k.npy", np.stack([np.load("k.npy")] * 2))
    line = f"{RECON} --axes slice,coil,y,x --checkpoint state"
    spdhg(f"{line} --tol 1e-2")
    finished = np.load("out.npy")
    for flags in ("--tol 1e-4 --epochs 2", "--tol 1e-2"):
        spdhg(f"{line} {flags}")
        np.testing.assert_array_equal(np.load("out.npy"), finished)
    assert "out of epochs" in spdhg(f"{line} --tol 1e-4 --epochs 2")[1]
    assert "not converged" not in spdhg(f"{line} --tol 1e-4")[2]
    assert 0 < distance(np.load("out.npy"), finished) < 3e-2


def test_a_checkpoint_whose_state_has_changed_goes_on_from_its_x_and_epoch(spdhg):
    spdhg(f"{RECON} --tol 1e-4")
    unbroken = np.load("out.npy")
    spdhg(f"{RECON} --epochs 7 --checkpoint state.npz")
    arrays = dict(np.load("state.npz"))
    del arrays["slice/state/rule.gamma"]
    np.savez("state.npz", **arrays)
    for epochs, before in (9, 7), (12, 9):
        out = spdhg(f"{RECON} --epochs {epochs} --checkpoint state.npz")[1]
        assert f"epoch {epochs} (resumed at {before})" in out
    status, _, err = spdhg(f"{RECON} --checkpoint state.npz")
    assert status == 0 and not complaints(err)
    assert distance(np.load("out.npy"), unbroken) < 3e-3


def test_a_checkpoint_from_a_later_version_asks_for_an_upgrade(spdhg):
    np.savez("state.npz", version=99, fingerprint="")
    assert "upgrade" in spdhg(f"{RECON} --checkpoint state.npz")[2]


def test_an_interruption_before_the_first_epoch_loses_nothing(spdhg, monkeypatch):
    spdhg(f"{RECON} --epochs 9 --checkpoint state")
    before = np.load("out.npy")
    monkeypatch.setattr(progress.Follower, "update", lambda self, _: self.monitor.stop.set())
    for flags in ("", "--checkpoint state"):
        assert spdhg(f"{RECON} {flags}")[0] == 130
        np.testing.assert_array_equal(np.load("out.npy"), before)


def test_an_interrupted_run_leaves_a_finished_image_and_its_report(spdhg, monkeypatch):
    spdhg(f"{RECON} --report r.json")
    before = [Path(name).read_bytes() for name in ("out.npy", "r.json")]

    def stop_once_solving(self, update):
        if update.result is not None:
            self.monitor.stop.set()

    monkeypatch.setattr(progress.Follower, "update", stop_once_solving)
    status, _, err = spdhg(f"{RECON} --report r.json --seed 3")
    assert status == 130 and "left as it was" in err
    assert [Path(name).read_bytes() for name in ("out.npy", "r.json")] == before


def test_ctrl_c_ends_a_calibration_that_never_would(launch, starting_with):
    endless = """
import jax
from spdhg_jax.mri.calibration import espirit
def calibrate(*_):
    open("calibrating", "w").close()
    return jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 2, jax.numpy.sin, x))(1.0)
espirit._quick_espirit = calibrate
"""
    np.save("full.npy", np.ones((2, 12, 12), "c8"))
    process = launch("recon full.npy out.npy", starting_with(endless))
    wait_for("calibrating", process)
    process.send_signal(signal.SIGINT)
    assert "interrupted" in process.communicate(timeout=30)[1]
    assert process.returncode == 130 and not Path("out.npy").exists()
