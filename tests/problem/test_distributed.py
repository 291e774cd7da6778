"""Two processes of two devices each, joined on 127.0.0.1. This file is also their script."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental import multihost_utils

import spdhg_jax as sj
from spdhg_jax.solvers.sampling import PerDevice
from tests.support import distance, scan

KSPACE, MAPS, _ = scan(7, dtype=np.complex64)
WEIGHTS = np.float32([0.01, 0.03, 0.1, 0.3, 1])


def reconstruct(lam, place=lambda problem: problem, sampling="uniform"):
    problem = place(sj.mri.sense(KSPACE, MAPS, sj.TotalVariation(lam)))
    return sj.spdhg(problem, jax.random.key(0), 9, sampling=sampling).x


def with_whole_readouts(lam, place):
    kspace, maps, _ = scan(4, (8, 6), np.complex64)
    return place(sj.mri.sense(kspace, maps, sj.TotalVariation(lam), np.arange(6) != 4))


def slope(place):
    def size(lam):
        return (abs(sj.spdhg(with_whole_readouts(lam, place), jax.random.key(0), 400).x) ** 2).sum()

    return jax.jit(jax.grad(size))(0.1)


def work(port, process, folder):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(process),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
    assert (jax.local_device_count(), jax.device_count()) == (2, 4)
    blocks = reconstruct(0.1, sj.shard_blocks)
    batch = multihost_utils.process_allgather(sj.shard_batch(reconstruct)(WEIGHTS), tiled=True)
    solution = sj.solve(with_whole_readouts(0.1, sj.shard_slabs), jax.random.key(0))
    slabs = {
        "slabs": multihost_utils.process_allgather(solution.x, tiled=True),
        "epochs": solution.epochs,
        "slope": slope(sj.shard_slabs),
    }
    np.savez(Path(folder) / process, blocks=blocks, batch=batch, **slabs)
    jax.distributed.shutdown()


@pytest.mark.slow
def test_two_processes_give_the_one_device_result(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    # A proxy would take even the loopback connection elsewhere.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")} | {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": "2",
        "PYTHONPATH": str(Path(__file__).parents[2]),
    }
    commands = [[sys.executable, __file__, str(port), process, tmp_path] for process in "01"]
    workers = [subprocess.Popen(command, env=environment) for command in commands]
    try:
        assert [worker.wait(timeout=300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()

    blocks = reconstruct(0.1, sampling=PerDevice(((0, 1), (2, 3), (4, 5), (6,))))
    batch = np.stack([reconstruct(lam) for lam in WEIGHTS])
    whole = with_whole_readouts(0.1, lambda problem: problem)
    minimiser, epochs = (
        sj.pdhg(sj.dualize(whole), 4000).x,
        sj.solve(whole, jax.random.key(0)).epochs,
    )
    by_lam = slope(lambda problem: problem)
    for process in "01":
        with np.load(tmp_path / f"{process}.npz") as saved:
            assert distance(saved["blocks"], blocks) < 1e-5
            assert distance(saved["batch"], batch) < 1e-5
            assert distance(saved["slabs"], minimiser) < 2e-3 and saved["epochs"] <= 1.5 * epochs
            assert distance(saved["slope"], by_lam) < 1e-2


if __name__ == "__main__":
    work(*sys.argv[1:])
