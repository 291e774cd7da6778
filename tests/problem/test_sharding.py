import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import spdhg_jax as sj


@pytest.mark.parametrize("name", ["on_four_devices.py", "slabs_on_four_devices.py"])
@pytest.mark.slow_for("on_four_devices.py")
def test_on_four_devices(name):
    """JAX fixes its devices when it starts, so those tests get a process of their own."""
    tests = Path(__file__).with_name(name)
    # A sum across devices holds one of XLA's threads for each, and two sums may overlap.
    devices = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4", "PJRT_NPROC": "16"}
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", tests],
        env=os.environ | devices,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stdout + done.stderr


class Ramp(sj.Operator):
    """Its slabs count their places, which a device's part cannot show."""

    slope: jax.Array
    shape, separate_axes = (4,), (0, 0)

    def __call__(self, x):
        return self.slope * x

    def on_slab(self, axis, places):
        return Ramp(1.0 * places)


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
        ("no separate_axes", lambda: sj.shard_slabs(small_problem())),
        (
            "several unknowns",
            lambda: sj.shard_slabs(sj.Problem([(sj.Identity([(3,), (2,)]), sj.L1())])),
        ),
        (
            "not a built-in sum",
            lambda: sj.shard_slabs(sj.Problem([(Ramp(np.ones(4)), sj.Ball(1.0))])),
        ),
        ("new arrays", lambda: sj.shard_slabs(sj.Problem([(Ramp(1.0), sj.L1())]))),
        ("sharded already", lambda: sj.shard_slabs(sj.shard_blocks(small_problem()))),
        ("batch_size", lambda: sj.shard_batch(abs, batch_size=0)),
        ("arguments", lambda: sj.shard_batch(max)(np.ones(2), np.ones(3))),
        ("arguments", lambda: sj.shard_batch(max)(np.ones(2), 0.1)),
    ],
)
def test_bad_input_names_the_argument(argument, call):
    with pytest.raises(sj.InputError, match=argument):
        call()
