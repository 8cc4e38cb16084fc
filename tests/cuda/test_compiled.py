"""What NVIDIA's own compilers make of the library, with no card.

These download NVIDIA's packages, so they run only with `pytest -m install`.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

from benchmarks.without_gpu import packages
from jaxjd._native import build
from jaxjd._native.cuda import loader
from tests import home
from tests.parallel.test_cuda import BATCHED

pytestmark = pytest.mark.install
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def run():
    """Run Python with NVIDIA's packages and XLA's default flags."""
    with mock.patch.dict(os.environ, home.users_environment(), clear=True):
        try:
            environment = packages.environment()
        except OSError as error:
            pytest.skip(str(error))
    environment.pop("XLA_FLAGS", None)

    def run(*arguments):
        finished = subprocess.run(
            [sys.executable, *arguments], cwd=ROOT, env=environment, capture_output=True, text=True
        )
        assert finished.returncode == 0, finished.stderr[-6000:]
        return finished.stdout

    return run


#: The most launches and host waits. Those of the kernel are its target. The others have about a
#: fifth to spare, since steps depend on this machine's rounding, and fusions on XLA's version.
BUDGETS = {
    "logdet": (4500, 24),
    "logdet-kernel": (600, 12),
    "bayes.subspace": (13_000, 0),
    "bayes.subspace-33": (62_000, 0),
}
PERMITTED = BATCHED | {"__cublas$gemm", "__cublas$lt$matmul", "__cublas$triangularSolve"}
PERMITTED |= {"cusolver_geqrf_ffi", "jaxjd_launch"}


@pytest.mark.usefixtures("emulated")
@pytest.mark.parametrize("name", BUDGETS)
def test_the_counts_on_an_h100(name, run):
    figures = json.loads(run("-m", "benchmarks.gpu_cost", "--json", name))[name]
    launches, waits = BUDGETS[name]
    assert 100 < figures["launches"] <= launches and figures["waits"] <= waits
    calls = figures["library_calls"]
    assert calls.get("jaxjd_launch", 0) == name.endswith("kernel")
    # A sampler decomposes a few single matrices for its summary, and none for each chain or draw.
    others = sum(count for call, count in calls.items() if call not in PERMITTED)
    assert others <= 4 * name.startswith("bayes")


WITH_A_DRIVER = """
import ctypes, os, sys, warnings
import numpy as np, jaxjd
from benchmarks.without_gpu import h100
from jaxjd._native.cuda import first_stage

os.environ["JAXJD_ENGINE"], open_library = "cuda", ctypes.CDLL
ctypes.CDLL = lambda name: open_library(sys.argv[1] if name == "libcuda.so.1" else name)
warnings.showwarning = lambda message, *_: print(message)
print(first_stage.describe(h100.device()))
print(h100.compiled(jaxjd.diagonalize, np.zeros((4096, 10, 8, 8), "f4")).as_text().count("ELF"))
"""


def test_the_public_call_compiles_with_the_kernel_if_there_is_a_driver(run, emulated):
    """Nothing of the library is replaced here, as it is for the counts."""
    state, cubins = run("-c", WITH_A_DRIVER, emulated.path).splitlines()
    assert state.startswith("on (compute capability 9.0, 227 KB") and cubins == "1"
    state, warning, cubins = run("-c", WITH_A_DRIVER, "no-driver.so").splitlines()
    assert state.startswith("off (no-driver.so") and "JAX code instead" in warning and cubins == "0"


NO_SPILLS = """
import itertools
from jaxjd._native.cuda.compiler import Kernel, compile_kernel
criteria = itertools.cycle([(True, False), (True, True), (False, True)])
sizes = [(size, False) for size in (2, 8, 11, 16, 24, 32, 32, 32)]
sizes += [(size, True) for size in (4, 8, 16)]
for capability in ("7.5", "8.0", "8.6", "9.0", "10.0", "12.0"):
    for size, is_complex in sizes if capability in ("7.5", "9.0") else sizes[-4::3]:
        built = compile_kernel(Kernel(12, size, is_complex, *next(criteria)), capability, 13)
        assert built.image.startswith(b"\\x7fELF")
        print(built.log)
"""


def test_nvrtc_compiles_for_every_generation_without_spills(run):
    log = run("-c", NO_SPILLS)
    sizes = re.findall(r"(\d+) bytes (?:stack frame|spill stores|spill loads)", log)
    assert sizes == ["0"] * 3 * 30 and "warning" not in log


@pytest.mark.usefixtures("run")
def test_the_handler_calls_the_driver_as_its_header_declares(tmp_path):
    """Handles are pointers and codes are integers, and the rest of each signature must be equal."""
    members = re.findall(r"int \(\*(\w+)\)", (build.SOURCES / "ffi/launch.cc").read_text())
    checks = "".join(
        f"static_assert(kSame<decltype(&{theirs}), decltype(Driver::{ours})>);"
        for ours, theirs in zip(members, loader._FUNCTIONS, strict=True)
    )
    (tmp_path / "check.cc").write_text(f"""
        #include <cuda.h>
        #include "ffi/launch.cc"
        using namespace jaxjd;
        template <class T> struct Plain {{
          using Type = std::conditional_t<std::is_enum_v<T>, int, T>;
        }};
        template <class T> struct Plain<T*> {{ using Type = typename Plain<T>::Type*; }};
        template <> struct Plain<CUstream> {{ using Type = void*; }};
        template <> struct Plain<CUcontext> {{ using Type = void*; }};
        template <> struct Plain<CUmodule> {{ using Type = void*; }};
        template <> struct Plain<CUfunction> {{ using Type = void*; }};
        template <class... Ts> struct Plain<CUresult (*)(Ts...)> {{
          using Type = int (*)(typename Plain<Ts>::Type...);
        }};
        template <class T, class U>
        constexpr bool kSame = std::is_same_v<typename Plain<T>::Type, U>;
        static_assert(kMostSharedBytes == CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES);
        {checks}
    """)
    headers = next(packages.folder().glob("nvidia/*/include/cuda.h")).parent
    flags = [*build.compile_flags(), f"-I{headers}", "-fsyntax-only"]
    subprocess.run([os.environ.get("CXX", "c++"), *flags, tmp_path / "check.cc"], check=True)
