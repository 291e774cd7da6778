"""The command's cache spares a second run its tracing and compiling, and never costs a run."""

import logging
import os
import warnings

import filelock
import jax
import numpy as np
import pytest

from spdhg_jax._core.programs import program
from spdhg_jax.cli.cache import CommandCompiler, discard_failed_entries, own_folder, trim

WATCHED = """
import logging
logger = logging.getLogger("spdhg_jax.cli.cache")
logger.setLevel(logging.INFO)
logger.addHandler(logging.StreamHandler())
"""


def files(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.iterdir()}


@pytest.mark.parametrize("flags", ["", "--traj points.npy --shape 16,16 --reg wavelet"])
@pytest.mark.slow_for("--traj points.npy --shape 16,16 --reg wavelet")
def test_a_second_run_traces_no_program_and_compiles_nothing(launch, folder, starting_with, flags):
    if flags:
        points = np.exp(1j * np.pi * np.arange(24) / 24)[:, None] * np.linspace(-0.5, 0.5, 32)
        np.save("points.npy", points)
        np.save("k.npy", np.exp(-50 * abs(points - np.array([[[0]], [[0.05]]])) ** 2).astype("c8"))
    else:
        np.save("k.npy", np.load("k.npy") + 1)  # fully sampled, so that it can be calibrated
    cache, line = folder / "cache/spdhg_jax", f"recon k.npy out.npy --epochs 2 {flags}"
    env = starting_with(WATCHED, XDG_CACHE_HOME=str(cache.parent))
    first = launch(line, env).communicate()[1]
    assert "is traced" in first and "cannot be exported" not in first
    stored, image = files(cache), np.load("out.npy")
    assert {name.split("_")[0] for name in stored} == {"traced", "jit"}

    # An earlier release, or JAX with a size limit, may hold this lock for good.
    with filelock.FileLock(cache / ".lockfile"):
        second = launch(line, env | {"JAX_COMPILATION_CACHE_MAX_SIZE": str(10**9)})
        err = second.communicate(timeout=120)[1]
    assert second.returncode == 0 and "is traced" not in err and "cannot be" not in err
    assert {name: t for name, t in files(cache).items() if name != ".lockfile"} == stored
    np.testing.assert_array_equal(np.load("out.npy"), image)


@pytest.fixture
def new_run(tmp_path, monkeypatch):
    """The store of a new process."""

    def start(folder=tmp_path, source="a digest"):
        compiler = CommandCompiler(False, folder, source)
        monkeypatch.setattr("spdhg_jax._core.programs._compiler", compiler)

    start()
    return start


def test_a_program_is_traced_again_only_if_it_has_to_be(new_run, tmp_path):
    traces = []

    def is_traced(power=2, **run):
        @program(static_argnames="power")
        def raised(x, power):
            traces.append(power)
            return x**power

        new_run(**run)
        traces.clear()
        assert raised(np.float32(3), power) == 3**power
        return bool(traces)

    assert is_traced() and not is_traced()
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-1])
    assert is_traced() and not is_traced()
    assert is_traced(power=3) and is_traced(source="another digest")
    assert is_traced(folder=tmp_path / "removed")


def test_what_cannot_be_exported_is_left_to_jit_with_the_reason(new_run, caplog):
    apply = program(lambda f, x: f(x), static_argnames="f")
    with caplog.at_level(logging.INFO, "spdhg_jax"):
        assert apply(lambda x: 2 * x, 1.0) == 2
    assert "cannot be exported" in caplog.text


def test_a_fault_of_the_cache_itself_is_not_hidden(new_run, monkeypatch):
    monkeypatch.setattr(jax.export, "deserialize", None)
    with pytest.raises(TypeError):
        program(lambda x: x)(1.0)


def test_the_least_recently_used_entries_go_first(tmp_path):
    read, old, new = (f"jit_{name}-{64 * 'a'}-cache" for name in ("read", "old", "new"))
    for name, used, written in [(read, 40, 10), (old, 20, 20), (new, 30, 30), ("thesis", 1, 1)]:
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (used, written))
    trim(tmp_path, 200)
    assert files(tmp_path).keys() == {read, new, "thesis"}
    trim(tmp_path / "removed", 200)


def test_other_warnings_and_other_programs_are_left_alone(tmp_path):
    failed, *others = f"jit_f-{64 * '0'}-cache", f"jit_fg-{64 * '0'}-cache", "jit_f-notes"
    for name in (failed, *others):
        (tmp_path / name).touch()
    with warnings.catch_warnings():
        shown = []
        warnings.simplefilter("always")
        warnings.showwarning = lambda message, *_: shown.append(str(message))
        discard_failed_entries(tmp_path)
        for text in ("Error reading persistent compilation cache entry for 'jit_f': cut", "other"):
            warnings.warn(text, stacklevel=1)
    assert shown == ["other"] and files(tmp_path).keys() == set(others)


@pytest.mark.parametrize(
    ("mode", "is_used"), [(0o700, True), (0o755, True), (0o775, False), (0o757, False)]
)
def test_a_folder_that_others_may_write_to_is_not_used(tmp_path, monkeypatch, mode, is_used):
    monkeypatch.setattr("platformdirs.user_cache_path", lambda _: tmp_path)
    tmp_path.chmod(mode)
    assert own_folder() == (tmp_path if is_used else None)
