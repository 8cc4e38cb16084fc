import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

# Compiling takes most of the time of these tests. This skips only the tuning of machine code.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_code():
    """Thousands of compiled kernels in one process exhaust its memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture(scope="session")
def recording():
    """Load one of the real recordings by name, or skip."""

    def load(name):
        folder = os.environ.get("JAXJD_DATA_DIR")
        if not folder:
            pytest.skip("JAXJD_DATA_DIR does not name the folder of real recordings")
        return np.load(Path(folder) / f"{name}.npy")

    return load
