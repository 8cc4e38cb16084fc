import pytest

#: These cover L-BFGS, pair sweeps and U-WEDGE. `tests/engine` compares the others on both paths.
ROUTINE_ON_JAX = {"logdet", "pham", "uwedge", "acdc"}


@pytest.fixture(scope="module", autouse=True)
def _on_both_paths(path):
    """Every test of a solver holds on the engine and in JAX."""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Each solver compiles for seconds in JAX, so most are tested there only by `-m thorough`."""
    for item in items:
        given = item.callspec.params if hasattr(item, "callspec") else {}
        name, path = given.get("name"), given.get("path")
        # The engine hands AC-DC to JAX.
        repeated = path == "engine" and name == "acdc"
        slow = path == "jax" and name is not None and name not in ROUTINE_ON_JAX
        if item.path.parent.name == "solvers" and (repeated or slow):
            item.add_marker(pytest.mark.thorough)
