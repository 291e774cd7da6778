"""Solves in as many threads as XLA has must not wait for each other."""

import os
import subprocess
import sys
from pathlib import Path

PROGRAM = """
from concurrent.futures import ThreadPoolExecutor

import jax

from spdhg_jax.problem.mixing import concentration

maps = jax.random.normal(jax.random.key(0), (32, 64, 64), "complex64")

def run(_):
    return jax.block_until_ready(concentration(maps, [], maps.dtype, 0, 6))

run(0)
with ThreadPoolExecutor(2) as pool:
    list(pool.map(run, range(100)))
"""


def test_many_coils_are_mixed_in_two_threads_at_once():
    environment = os.environ | {"PJRT_NPROC": "2", "PYTHONPATH": str(Path(__file__).parents[2])}
    done = subprocess.run([sys.executable, "-c", PROGRAM], env=environment, timeout=180)
    assert done.returncode == 0
