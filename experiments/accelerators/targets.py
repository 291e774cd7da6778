"""Devices that can be compiled for without being present."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.experimental import topologies

_H100_BANDWIDTH = 3_352_320_000_000
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": _H100_BANDWIDTH,
    "cuda_compute_capability": "{ major: 9 }",
}


class Target(NamedTuple):
    backend: str
    name: str
    bandwidth: float
    """Of its memory, in bytes a second."""

    def devices(self, count: int) -> Sequence[Any]:
        return _devices(self.backend, 8 if count > 4 else 4)[:count]


TARGETS = {"gpu": Target("gpu", "H100", _H100_BANDWIDTH), "tpu": Target("tpu", "TPU v5e", 819e9)}


@functools.cache
def _devices(backend: str, count: int) -> Sequence[Any]:
    if backend == "tpu":
        return topologies.get_topology_desc(f"v5e:2x{count // 2}", platform="tpu").devices
    # XLA's GpuTargetConfigProto, as text.
    fields = " ".join(f"{name}: {value}" for name, value in _H100.items())
    config = (
        f'gpu_device_info {{ {fields} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }} '
        'device_description_str: "NVIDIA H100"'
    )
    found = topologies.get_topology_desc(
        platform="cuda", target_config=config, topology=f"1x1x{count}"
    )
    return found.devices
