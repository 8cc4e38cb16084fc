"""What a solve needs to know of the device that it is lowered for."""

import dataclasses
from typing import Any

import jax

#: A CPU gains nothing from wider parts, and shares its memory with the user's other work.
_CPU_WORKING_BYTES = 2**29
#: An export does not know its accelerator. Few have less memory than this.
_ASSUMED_BYTES = 2**33


def _memory_of(device: Any) -> int:
    """Return the bytes that JAX may allocate on a device."""
    try:
        limit = device.memory_stats()["bytes_limit"]
    except (AttributeError, KeyError, TypeError, jax.errors.JaxRuntimeError):
        limit = 0
    # A device that is only compiled for has no allocator, and some allocators have no limit.
    return int(limit if limit > 0 else getattr(device, "device_memory_bytes_limit", _ASSUMED_BYTES))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Device:
    """Whether a device is a CPU, and how much memory a solve may use beside its arrays."""

    is_cpu: bool
    working_bytes: int

    @classmethod
    def cpu(cls) -> "Device":
        return cls(True, _CPU_WORKING_BYTES)

    @classmethod
    def accelerator(cls, device: Any | None) -> "Device":
        """Describe a JAX device, or with None an accelerator of which nothing is known.

        A solve may use between a quarter and a half of the memory. That share is a power of two,
        so that cards of one model get one program although their free memory differs.
        """
        return cls(False, 2 ** (_memory_of(device).bit_length() - 2))
