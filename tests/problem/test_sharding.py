import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import spdhg_jax as sj


def test_on_four_devices():
    """JAX fixes its devices when it starts, so those tests get a process of their own."""
    tests = Path(__file__).with_name("on_four_devices.py")
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", tests],
        env=os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stdout + done.stderr


def small_problem():
    return sj.Problem([(sj.Identity(3), sj.L1())])


@pytest.mark.parametrize(
    ("argument", "call"),
    [
        ("problem", lambda: sj.shard_blocks(np.ones(3))),
        ("problem is sharded", lambda: sj.shard_blocks(sj.shard_blocks(small_problem()))),
        ("devices", lambda: sj.shard_blocks(small_problem(), 4)),
        ("devices", lambda: sj.shard_blocks(small_problem(), [])),
        ("devices", lambda: sj.shard_batch(abs, jax.devices() * 2)),
        ("batch_size", lambda: sj.shard_batch(abs, batch_size=0)),
        ("arguments", lambda: sj.shard_batch(max)(np.ones(2), np.ones(3))),
        ("arguments", lambda: sj.shard_batch(max)(np.ones(2), 0.1)),
    ],
)
def test_bad_input_names_the_argument(argument, call):
    with pytest.raises(sj.InputError, match=argument):
        call()
