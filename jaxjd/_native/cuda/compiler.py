"""Compiling the kernel for one card with NVRTC, which `jax[cuda]` installs.

The result is machine code. A driver could not read the PTX of a compiler newer than itself.
"""

import ctypes
import functools
import importlib.util
import os
from pathlib import Path
from typing import NamedTuple

from jaxjd._native.cuda.kernel import SOURCE, Kernel

#: JAX has no plugin for an older CUDA.
_OLDEST_CUDA = 12


class Compiled(NamedTuple):
    """A cubin, and what `ptxas` has said of its registers."""

    image: bytes
    log: str


@functools.cache
def open_nvrtc(newest: int) -> ctypes.CDLL:
    """Return NVRTC of this major version of CUDA or an older one, from pip or else the system."""
    package = importlib.util.find_spec("nvidia")
    folders = (package and package.submodule_search_locations) or []
    for major in range(newest, _OLDEST_CUDA - 1, -1):
        name = f"libnvrtc.so.{major}"
        for path in [*(one for top in folders for one in Path(top).glob(f"*/lib/{name}")), name]:
            try:
                # NVRTC opens its second library by name, and does not always look beside itself.
                beside = path.parent.glob("libnvrtc-builtins.so.*") if path != name else []  # type: ignore[attr-defined]
                for builtins in beside:
                    ctypes.CDLL(str(builtins))
                return ctypes.CDLL(str(path))
            except OSError:
                continue
    raise OSError(f"NVRTC was not found; install jax[cuda{newest}], which brings it")


def _fetch(nvrtc: ctypes.CDLL, program: ctypes.c_void_p, what: str) -> bytes:
    size = ctypes.c_size_t()
    getattr(nvrtc, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
    buffer = ctypes.create_string_buffer(size.value)
    getattr(nvrtc, f"nvrtcGet{what}")(program, buffer)
    return buffer.raw


@functools.lru_cache(256)
def compile_kernel(kernel: Kernel, capability: str, newest_cuda: int) -> Compiled:
    """Compile for a compute capability such as "9.0". Raise `OSError` if that fails."""
    nvrtc, program = open_nvrtc(newest_cuda), ctypes.c_void_p()
    flags = [*kernel.flags(), f"--gpu-architecture=sm_{capability.replace('.', '')}"]
    flags += ["--device-as-default-execution-space", "--ptxas-options=--verbose"]
    options = (ctypes.c_char_p * len(flags))(*map(os.fsencode, flags))
    source, name = SOURCE.read_bytes(), SOURCE.name.encode()
    if nvrtc.nvrtcCreateProgram(ctypes.byref(program), source, name, 0, None, None):
        raise OSError("NVRTC could not start")
    try:
        failed = nvrtc.nvrtcCompileProgram(program, len(flags), options)
        log = _fetch(nvrtc, program, "ProgramLog").decode(errors="replace").strip("\0\n")
        if failed:
            raise OSError(f"NVRTC failed for compute capability {capability}: {log[-1000:]}")
        return Compiled(_fetch(nvrtc, program, "CUBIN"), log)
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
