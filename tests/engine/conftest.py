import pytest

from tests.paths import on_path


@pytest.fixture(autouse=True)
def _on_the_engine():
    with on_path("engine"):
        yield
