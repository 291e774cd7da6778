import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from experiments.benchmark.accelerator.sizes import SHAPES


@pytest.fixture
def run_benchmark(tmp_path):
    """Runs the command, and gives its exit status, its results and its page."""

    def run(*arguments):
        command = [sys.executable, "-m", "experiments.benchmark.accelerator", "--quick"]
        done = subprocess.run(
            [*command, "--out", tmp_path / "out", *arguments],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"XDG_CACHE_HOME": str(tmp_path)},
        )
        results, page = (tmp_path / "out" / f"accelerator.{suffix}" for suffix in ("json", "md"))
        return done.returncode, json.loads(results.read_text()), page.read_text()

    return run


def assert_is_measured(case):
    assert case["failure"] is None and min(case["seconds"]) > 0 and case["megabytes"] > 0
    assert case["step"]["kernels_bytes"] > case["step"]["least_bytes"] > 0


def test_the_quick_run_passes_and_every_peer_finds_the_same_minimiser(run_benchmark, tmp_path):
    status, results, page = run_benchmark()
    assert status == 0 and "8 of 8 checks passed" in page
    assert list(results["cases"]) == list(SHAPES)
    for name, case in results["cases"].items():
        assert_is_measured(case)
        assert f"| {name} | SigPy |" in page and len(case["peers"]) == 2
        for peer in case["peers"].values():
            assert "absent" in peer or peer["distance"] <= case["goal"], name
    assert (tmp_path / "out/accelerator.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_it_reconstructs_the_real_brain_slice_and_the_real_spiral(run_benchmark, scans):
    status, results, _ = run_benchmark("--data", scans, "--only", "slice$|Spiral")
    assert status == 0 and len(results["cases"]) == 2
    for case in results["cases"].values():
        assert_is_measured(case)
        assert case["description"].startswith("Real, 2")


def test_it_goes_on_after_a_case_has_failed(run_benchmark, tmp_path):
    (tmp_path / "brain_poisson").mkdir()
    status, results, page = run_benchmark("--data", tmp_path, "--only", "slice$|CT")
    assert status == 1 and "Brain slice failed" in page and "kspace.npy" in page
    assert_is_measured(results["cases"]["CT"])


def test_it_ends_in_its_time(run_benchmark):
    status, results, _ = run_benchmark("--minutes", "0.18", "--only", "checks|CT")
    assert status == 1 and results["checks_failure"].startswith("out of time")
    assert results["cases"]["CT"]["failure"].startswith("out of time")
