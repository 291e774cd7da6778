import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from spdhg_jax import cli
from spdhg_jax.cli import commands
from tests.support import small_scan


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
