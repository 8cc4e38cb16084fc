"""An H100 that XLA can compile for. It needs NVIDIA's plugin for JAX, but no card and no driver."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental import topologies

MEMORY_BYTES = 80 * 10**9
SHARED_BYTES = 232_448
#: The figures of NVIDIA's data sheet for the SXM card, as XLA's `GpuTargetConfigProto`.
_DESCRIPTION = f"""
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info {{ major: 9 minor: 12 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 9 feature_extension: ACCELERATED_FEATURES }}
  clock_rate_ghz: 1.98
  core_count: 132
  fpus_per_core: 128
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: {SHARED_BYTES}
  shared_memory_per_core: 233472
  l2_cache_size: 52428800
  memory_bandwidth: 3350000000000
  device_memory_size: {MEMORY_BYTES}
}}
"""


@functools.cache
def device() -> Any:
    """Return the device, in a process that was started with `packages.environment()`."""
    jax.devices()
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=_DESCRIPTION, topology="1x1x1"
    )
    return topology.devices[0]


def compiled(function: Callable[..., Any], argument: Any) -> jax.stages.Compiled:
    """Compile a function of one array. Autotuning is off, since it would need the card."""
    there = jax.sharding.NamedSharding(jax.sharding.Mesh([device()], "card"), jax.P())
    shape = jax.ShapeDtypeStruct(argument.shape, argument.dtype)
    lowered = jax.jit(function, in_shardings=there).lower(shape)
    return lowered.compile({"xla_gpu_autotune_level": 0})
