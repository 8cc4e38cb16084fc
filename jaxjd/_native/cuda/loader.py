"""Opening NVIDIA's driver, and registering the launch of a kernel with XLA."""

import ctypes
import functools
import os
import re
import sys
import threading
from typing import Any, NamedTuple

import jax

from jaxjd._native import loader as engine_loader
from jaxjd._native.cuda import compiler

TARGET = "jaxjd_launch"

#: The members of `Driver` in `src/ffi/launch.cc`.
_FUNCTIONS = [
    "cuGetErrorName",
    "cuStreamGetCtx",
    "cuCtxPushCurrent_v2",
    "cuCtxPopCurrent_v2",
    "cuModuleLoadData",
    "cuModuleGetFunction",
    "cuFuncSetAttribute",
    "cuLaunchKernel",
]
_OLDEST_CAPABILITY = (7, 5)
_LOCK = threading.Lock()


class Card(NamedTuple):
    """A GPU that can run the kernel, with the newest major version of CUDA that its driver has."""

    capability: str
    shared_bytes: int
    newest_cuda: int


def is_wanted() -> bool:
    return os.environ.get("JAXJD_ENGINE", "").lower() == "cuda"


def open_launcher() -> ctypes.CDLL:
    """Return the library that holds the handler, which is the CPU engine's."""
    try:
        return engine_loader.open_library("baseline")[0]
    except OSError as error:
        remedy = engine_loader.reinstall_command()
        raise OSError(f"it is launched by the CPU engine, but {error}; run {remedy}") from error


def use_driver(launcher: ctypes.CDLL, driver: ctypes.CDLL) -> int:
    """Hand the driver's functions to the handler, and return its major version of CUDA."""
    version = ctypes.c_int()
    if driver.cuDriverGetVersion(ctypes.byref(version)):
        raise OSError("NVIDIA's driver does not tell its version")
    functions = [ctypes.cast(getattr(driver, name), ctypes.c_void_p) for name in _FUNCTIONS]
    launcher.jaxjd_use_driver((ctypes.c_void_p * len(functions))(*functions))
    return version.value // 1000


@functools.cache
def _connect() -> int:
    """Make the handler ready, and return the driver's major version of CUDA."""
    if sys.platform != "linux":
        raise OSError("it runs only on Linux")
    launcher = open_launcher()
    try:
        newest_cuda = use_driver(launcher, ctypes.CDLL("libcuda.so.1"))
        capsule = jax.ffi.pycapsule(launcher.jaxjd_launch)
        jax.ffi.register_ffi_target(TARGET, capsule, platform="CUDA")
    except (AttributeError, RuntimeError) as error:
        raise OSError(str(error)) from error
    compiler.open_nvrtc(newest_cuda)
    return newest_cuda


def card_of(device: Any) -> Card:
    """Describe a JAX device, or raise `OSError` with the reason why it cannot run the kernel."""
    # AMD's cards have a name in the place of this number.
    capability = getattr(device, "compute_capability", "")
    if not re.fullmatch(r"\d+\.\d+", capability):
        raise OSError(f"the device is {device.device_kind}, not an NVIDIA GPU")
    # A program is lowered once for all cards, and a cubin serves only one kind.
    if any(one.compute_capability != capability for one in device.client.local_devices()):
        raise OSError(
            "the cards differ in compute capability; set CUDA_VISIBLE_DEVICES to one kind"
        )
    if tuple(map(int, capability.split("."))) < _OLDEST_CAPABILITY:
        raise OSError(f"the card has compute capability {capability}, and the kernel needs 7.5")
    with _LOCK:
        return Card(capability, device.shared_memory_per_block_optin, _connect())
