"""The CUDA kernel on emulated threads, behind the library's own handler.

Only NVIDIA's parts are replaced. The host's C++ compiler stands in for NVRTC, and `src/driver.cc`
for the driver and the card.
"""

import atexit
import contextlib
import ctypes
import functools
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from unittest import mock

import jax

from jaxjd._native import build
from jaxjd._native.cuda import compiler, loader
from jaxjd._native.cuda.kernel import SOURCE, Kernel

SOURCES = Path(__file__).parent / "src"
ORDERS = "rising", "falling", "shuffled"
#: With these flags, each access of the kernel to shared memory is checked for a race.
RACE_CHECK = ("-O1", "-fsanitize=thread")

#: The fibers jump between stacks, which the hardening of some systems forbids.
_FLAGS = ["-std=c++17", "-O3", "-fPIC", "-fno-semantic-interposition", "-fcf-protection=none"]
#: Like a card, the host fuses products with sums where it can.
_NUMERICS = ["-march=native", "-ffp-contract=fast", "-fno-math-errno"]


@functools.cache
def _folder() -> str:
    folder = tempfile.mkdtemp(prefix="jaxjd-emulator-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def build_library(sources: Sequence[Path], flags: Sequence[str], needs: Sequence[str] = ()) -> str:
    """Return the path of a new library. It is linked with no sanitizer's runtime."""
    command = [*shlex.split(os.environ.get("CXX", "c++")), *_FLAGS]
    folder = Path(tempfile.mkdtemp(dir=_folder()))
    subprocess.run([*command, *flags, "-c", *sources], cwd=folder, check=True)
    library = str(folder / "library.so")
    subprocess.run([*command, "-shared", *folder.glob("*.o"), *needs, "-o", library], check=True)
    return library


class Emulator:
    """The emulated driver, connected to the handler. A process can have only one."""

    def __init__(self, flags: Sequence[str] = (), launcher: ctypes.CDLL | None = None) -> None:
        if sys.platform != "linux" or jax.default_backend() != "cpu":
            raise OSError("the emulator needs Linux, and on a GPU's host JAX_PLATFORMS=cpu")
        launcher, self._flags = launcher or loader.open_launcher(), tuple(flags)
        sources = [SOURCES / "driver.cc", SOURCES / "threads.cc"]
        self.path = build_library(sources, [*build.compile_flags()[-2:], *flags], ["-ldl"])
        self._driver = ctypes.CDLL(self.path)
        self._newest_cuda = loader.use_driver(launcher, self._driver)
        handler = ctypes.cast(launcher.jaxjd_launch, ctypes.c_void_p)
        ctypes.c_void_p.in_dll(self._driver, "emulated_handler").value = handler.value
        for platform, function in [("cpu", self._driver.emulated_call), ("CUDA", handler)]:
            jax.ffi.register_ffi_target(loader.TARGET, jax.ffi.pycapsule(function), platform)
        self._compile = functools.cache(self._compile)

    @property
    def blocks(self) -> int:
        """The number of blocks that have run so far."""
        return ctypes.c_long.in_dll(self._driver, "emulated_blocks").value

    def run_threads(self, order: str) -> None:
        """Let the threads of a block take their turns in one of the `ORDERS`."""
        ctypes.c_uint8.in_dll(self._driver, "emulated_order").value = ORDERS.index(order)

    def _compile(self, kernel: Kernel, flags: tuple[str, ...], source: Path) -> compiler.Compiled:
        flags = (f"-I{source.parent}", *kernel.flags(), *_NUMERICS, *self._flags, *flags)
        path = build_library([SOURCES / "program.cc"], flags, [self.path])
        return compiler.Compiled(b"\xff\0" + os.fsencode(path), "")

    @contextlib.contextmanager
    def as_driver(self) -> Iterator[None]:
        """Turn the kernel on. NVRTC compiles it, so a program can be compiled but not run."""
        with (
            mock.patch.dict(os.environ, JAXJD_ENGINE="cuda"),
            mock.patch.object(loader, "_connect", lambda: self._newest_cuda),
            _BUILD("NVRTC"),
        ):
            yield

    @contextlib.contextmanager
    def as_card(self, flags: tuple[str, ...] = (), source: Path = SOURCE) -> Iterator[None]:
        """Turn the kernel on, and compile it from `source` with these `flags` for the host."""

        def compile_kernel(kernel: Kernel, *_: object) -> compiler.Compiled:
            return self._compile(kernel, flags, source)

        with (
            self.as_driver(),
            mock.patch.object(compiler, "compile_kernel", compile_kernel),
            _BUILD((flags, source)),
        ):
            yield


#: This is part of the key of every `jit`, so that no program with another build is reused.
_BUILD = jax.make_user_context(None)


@functools.cache
def shared() -> Emulator:
    """Return the emulator of this process."""
    return Emulator()
