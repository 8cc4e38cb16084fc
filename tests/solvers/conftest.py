import pytest


@pytest.fixture(scope="module", autouse=True)
def _on_both_paths(path):
    """Every test of a solver holds on the engine and in JAX."""
