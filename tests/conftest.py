import gc
import os
import shutil
import subprocess
from importlib.metadata import version
from pathlib import Path

# The problems are small, and the cores serve several test processes. NumPy and JAX read these once.
os.environ.setdefault("PJRT_NPROC", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Each of them would otherwise reserve three quarters of a GPU.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# On small arrays, compiling is most of the time, and unoptimised code takes a quarter of it.
# Set this to 0 to test the code that users get.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
# XLA aborts on a flag that it does not know, so these are for the version that they were tried on.
if os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] == "1" and version("jaxlib").startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )

import jax
import numpy as np
import pytest
import scipy.io

import spdhg_jax as sj
from spdhg_jax import cli
from spdhg_jax.cli import commands
from tests.support import small_scan

# Traces and programs are very many objects that stay, and that each collection would visit.
gc.set_threshold(100_000, 50, 100)
# Many tests compile the same programs. Set here, it does not reach the commands that they launch.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".cache/tests"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Each program takes memory maps. Linux allows 65,530, and XLA crashes when they run out."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def scans():
    """The folder of real scans."""
    folder = os.environ.get("SPDHG_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real scans: set SPDHG_TEST_DATA to their folder")
    return Path(folder)


@pytest.fixture(scope="session")
def program():
    """Finds an outside program, or skips the test."""

    def find(name):
        return shutil.which(name) or pytest.skip(f"needs the program {name} on the PATH")

    return find


def pytest_ignore_collect(collection_path, config):
    """`-m accelerator` imports only its own files, and so needs few packages."""
    if config.option.markexpr == "accelerator" and collection_path.match("test_*.py"):
        source = collection_path.read_text(encoding="utf-8")
        return "pytest.mark.accelerator" not in source or None
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Marks the slow tests. The longest files go first, so that the processes end together."""
    for item in items:
        if any(item.callspec.id in mark.args for mark in item.iter_markers("slow_for")):
            item.add_marker(pytest.mark.slow)
    names = (
        "accelerator_benchmark",
        "derivative",
        "sharding",
        "gap",
        "slabs",
        "releases",
        "docs",
        "distributed",
        "commands",
    )
    ranks = {f"test_{name}.py": rank for rank, name in enumerate(names)}
    items.sort(key=lambda item: ranks.get(item.path.name, len(ranks) + ("io" in item.path.parts)))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("SPDHG_FORBID_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"skipped, and SPDHG_FORBID_SKIPS is set: {report.longrepr}"
    return report


@pytest.fixture
def compilations():
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def float64():
    """Double precision for one test."""
    with jax.enable_x64():
        yield


@pytest.fixture
def quick_compilation():
    """Unoptimised machine code for one test. On tiny arrays, compiling is most of the time."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def bart(program, tmp_path):
    """Runs BART in the test's folder, and returns what it prints."""

    def run(command):
        arguments = [program("bart"), *command.split()]
        return subprocess.check_output(arguments, cwd=tmp_path, text=True)

    return run


@pytest.fixture
def save_cfl():
    def save(stem, array):
        stem.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
        stem.with_suffix(".cfl").write_bytes(array.astype("<c8").tobytes(order="F"))
        return stem.with_suffix(".cfl")

    return save


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, which holds k.npy and maps.npy."""
    monkeypatch.chdir(tmp_path)
    kspace, maps = small_scan()
    np.save("k.npy", kspace)
    np.save("maps.npy", maps)
    return tmp_path


@pytest.fixture
def spdhg(folder, capsys, monkeypatch):
    """Runs the command in this process, without its process-wide settings."""
    monkeypatch.setattr(commands, "set_up_jax", lambda *_, **__: None)

    def run(line):
        status = cli.main(line.split() if isinstance(line, str) else line)
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def example_files(tmp_path, monkeypatch, program):
    """The working folder, with each file that a page may name."""
    monkeypatch.chdir(tmp_path)
    generator = program("ismrmrd_generate_cartesian_shepp_logan")
    subprocess.run([generator, "-m", "32", "-C", "-o", "scan.h5"], check=True, capture_output=True)
    kspace, maps = sj.io.read_scan("scan.h5").kspace, sj.mri.birdcage_maps(8, (32, 32))
    np.save("kspace.npy", kspace)
    np.save("maps.npy", maps)
    scipy.io.savemat("scan.mat", {"data": kspace, "sens": maps, "pattern": np.ones((32, 32))})
