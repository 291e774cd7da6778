import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture
def launch(folder, tmp_path_factory):
    """Starts the command as a process. All of them share one compilation cache."""
    cache = tmp_path_factory.getbasetemp() / "cache"
    root = str(Path(__file__).parents[2])
    started = []

    def start(line, env=(), **options):
        environment = os.environ | {"XDG_CACHE_HOME": str(cache), "PYTHONPATH": root} | dict(env)
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
        command = [sys.executable, "-m", "spdhg_jax", *line.split()]
        started.append(subprocess.Popen(command, env=environment, text=True, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def starting_with(folder):
    """The environment of a process that first runs some code."""

    def environment(code, **more):
        (folder / "sitecustomize.py").write_text(code)
        root = Path(__file__).parents[2]
        return {"PYTHONPATH": f"{folder}{os.pathsep}{root}", **more}

    return environment
