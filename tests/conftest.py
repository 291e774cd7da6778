import os
import shutil
from pathlib import Path

import pytest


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
