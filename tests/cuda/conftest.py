import pytest

from benchmarks.without_gpu import emulator, rehearsal


@pytest.fixture(scope="session")
def emulated():
    try:
        return emulator.shared()
    except OSError as error:
        pytest.skip(f"the CUDA kernel cannot be emulated: {error}")


@pytest.fixture
def card(emulated, x64_off):
    """Solve as on an H100 with the kernel on, which runs on emulated threads."""
    with rehearsal.as_on_a_gpu(), emulated.as_card():
        yield emulated
    emulated.run_threads("rising")
