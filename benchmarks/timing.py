"""Timing and printing that the benchmarks share. Importing this turns on double precision."""

import os
import platform
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxjd import Solution
from jaxjd._native import loader

jax.config.update("jax_enable_x64", True)

FIGURES = Path(__file__).parent.parent / "docs" / "figures"
#: Step counts swing with the seed, so every figure is the median over these.
KEYS = [jax.random.key(seed) for seed in range(5)]
#: BLAS threads spin for a while after a call, and would slow whatever is timed next.
_SETTLE_SECONDS = 0.2


class Timing(NamedTuple):
    result: Any
    seconds: float
    first_seconds: float


def timed(
    function: Callable[..., Any],
    *args: Any,
    budget: float = 0.7,
    compiles: bool = True,
    **options: Any,
) -> Timing:
    """Return the time of the first call, and the median of those that fit in `budget` after it.

    A function that never `compiles` is not called again if its first call used up the budget.
    """
    time.sleep(_SETTLE_SECONDS)
    times: list[float] = []
    while len(times) < 1 + compiles or sum(times[compiles:]) < budget:
        start = time.perf_counter()
        result = function(*args, **options)
        # Walking a whole solution would show in a small time, and its mixing is computed last.
        if isinstance(result, Solution):
            result.mixing.block_until_ready()
        else:
            jax.block_until_ready(result)
        times.append(time.perf_counter() - start)
    return Timing(result, float(np.median(times[1:] or times)), times[0])


def working_bytes(function: Callable[..., Any], *args: Any) -> int:
    """Return the memory that the compiled function needs beside its input and output."""
    return jax.jit(function).lower(*args).compile().memory_analysis().temp_size_in_bytes


def recording(name: str) -> np.ndarray | None:
    """Return a real recording, or None after saying why it is missing."""
    folder = os.environ.get("JAXJD_DATA_DIR")
    if not folder:
        print(f"(skipping {name}: JAXJD_DATA_DIR does not name the folder of real recordings)")
        return None
    return np.load(Path(folder) / f"{name}.npy")


def describe_machine() -> None:
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}, NumPy {np.__version__}"
    devices = f"{jax.device_count()} × {jax.devices()[0].device_kind} ({jax.default_backend()})"
    print(f"{versions}; {os.cpu_count()} {platform.machine()} cores; device: {devices}")
    print(f"CPU engine: {loader.load().detail}")


def ratio(value: float) -> str:
    """Return a ratio of times to two digits, which is all that their noise allows."""
    rounded = float(f"{value:.2g}")
    return f"{rounded:.{(rounded < 10) + (rounded < 1)}f}×"


def row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*titles: str) -> None:
    """Start a Markdown table."""
    print()
    row(titles)
    row("---" for _ in titles)


def main(**parts: Callable[[], Any]) -> dict[str, Any]:
    """Run the parts that the command line names, or all of them, and return their results."""
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"unknown parts {sorted(unknown)}; choose from {list(parts)}")
    describe_machine()
    return {name: parts[name]() for name in sys.argv[1:] or parts}
