import functools
import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from tests import home
from tests.paths import on_path

# Compiling takes most of the time of these tests. The flags skip only the tuning of machine code.
QUICK_COMPILE = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    QUICK_COMPILE += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILE)
jax.config.update("jax_enable_x64", True)
# Tracing makes millions of small objects, and lowering would write a traceback for each operation.
gc.set_threshold(200_000)
jax.config.update("jax_traceback_in_locations_limit", 0)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    # xdist would leave files with few tests for last, and those that build the engine are such.
    config.option.loadscopereorder = False
    # Workers inherit the environment of the controller, which collects nothing itself.
    if hasattr(config, "workerinput") or not config.getoption("numprocesses", None):
        home.move_in()


def _call_in_large_frame(function):
    """Keep CPython from mapping and unmapping memory all the time while JAX traces.

    CPython keeps frames in chunks of 16 KB, and frees a chunk as soon as it is empty. Deep calls
    cross the end of one again and again. A frame of 1 MB gets a chunk of 2 MB, where they all fit.
    """
    return function()


_call_in_large_frame.__code__ = _call_in_large_frame.__code__.replace(co_stacksize=2**17)


def pytest_itemcollected(item):
    item.runtest = functools.partial(_call_in_large_frame, item.runtest)


@pytest.fixture(scope="session", autouse=True)
def _share_compiled_code_between_modules(tmp_path_factory):
    """The workers of xdist share it too, in the folder that holds their own."""
    own = tmp_path_factory.getbasetemp()
    folder = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """The tests run in parallel, and idle BLAS threads spin."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_code():
    """Thousands of compiled kernels in one process exhaust its memory maps."""
    yield
    maps = Path("/proc/self/maps")
    # Linux allows 65,530 by default, and one module can add nearly half of that.
    if not maps.exists() or maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()


@pytest.fixture(scope="module", params=["engine", pytest.param("jax", marks=pytest.mark.thorough)])
def path(request):
    """Run a module on the CPU engine, and again on the JAX code that accelerators run."""
    with on_path(request.param):
        yield request.param


@pytest.fixture
def x64_off():
    """JAX's default, under which most users run."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="session")
def recording():
    """Load one of the real recordings by name, or skip."""

    def load(name):
        folder = os.environ.get("JAXJD_DATA_DIR")
        if not folder:
            pytest.skip("JAXJD_DATA_DIR does not name the folder of real recordings")
        return np.load(Path(folder) / f"{name}.npy")

    return load
