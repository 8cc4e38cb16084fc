import os
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from tests.paths import on_path

# Compiling takes most of the time of these tests. The flags skip only the tuning of machine code.
QUICK_COMPILE = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    QUICK_COMPILE += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILE)
jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")

#: Further cases of routine tests. They compile for long, and run only with `-m thorough`.
THOROUGH = [
    r"test_four_devices\[(other_chains|(matrices|chains|recordings)-Auto)",
    r"test_forward_and_reverse_match_central_differences\[True-(pham|jacobi|ffdiag|uwedge|jadoc)",
    r"test_exact_sets_are_recovered_to_rounding_error\[jax-(c16|f4)",
    r"test_a_solver_and_its_gradient_trace_there_too\[jax-.*c8",
    r"test_the_derivative_of_von_mises_fisher_is_its_covariance\[(2|10)-.*jacfwd",
    r"test_the_blind_priors_cover_the_truth\[True",
    r"test_the_compressed_sampler_agrees_with_the_kernel\[False",
    r"test_the_papers_design\[5",
    r"test_eeg_blocks\[jax",
]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if re.match("|".join(THOROUGH), item.name):
            item.add_marker(pytest.mark.thorough)


@pytest.fixture(scope="session", autouse=True)
def _share_compiled_code_between_modules(tmp_path_factory):
    jax.config.update("jax_compilation_cache_dir", str(tmp_path_factory.mktemp("compiled")))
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
    jax.clear_caches()


@pytest.fixture(scope="module", params=["engine", "jax"])
def path(request):
    """Run a module on the CPU engine, and again on the JAX code that accelerators run."""
    with on_path(request.param):
        yield request.param
    # A function that a test compiled would otherwise stay on this path.
    jax.clear_caches()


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
