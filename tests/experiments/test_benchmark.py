import json
import subprocess
import sys
from pathlib import Path

import pytest

from experiments.benchmark import race
from experiments.suite import __main__ as suite
from experiments.suite.problems import cases


@pytest.mark.slow
def test_the_quick_benchmark_brings_every_contender_to_the_goal(tmp_path):
    command = [sys.executable, "-m", "experiments.benchmark", "--quick", "--out", tmp_path]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    assert all(f"{name} is not installed" in printed for name in race.missing_peers())
    (case,) = json.loads((tmp_path / "benchmark.json").read_text())["races"].values()
    assert len(case["records"]) >= 3
    for record in case["records"]:
        assert record["curve"][-1][1] <= case["goal"] and len(record["seconds"]) == 5
    assert (tmp_path / "benchmark.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_simulated_problem_of_the_suite_meets_its_targets():
    (case,) = (case for case in cases(None) if case.name == "random_4 tv 0.01")
    row = suite.measure(case)
    assert row.ratio <= 1.5
    for tol in suite.TOLERANCES:
        epochs, distance = row.stops[tol]
        assert distance <= 3 * tol and epochs <= 2 * row.needed[tol]
