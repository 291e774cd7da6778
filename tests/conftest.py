import os
import shutil
import subprocess
from pathlib import Path

import pytest

# The problems are small, and the cores serve several test processes.
os.environ.setdefault("PJRT_NPROC", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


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


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("SPDHG_FORBID_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"skipped, and SPDHG_FORBID_SKIPS is set: {report.longrepr}"
    return report


@pytest.fixture
def float64():
    """Double precision for one test."""
    import jax

    with jax.enable_x64():
        yield


@pytest.fixture
def quick_compilation():
    """Unoptimised machine code for one test. On tiny arrays, compiling is most of the time."""
    import jax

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
