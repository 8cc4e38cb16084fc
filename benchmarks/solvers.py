"""The solvers beside qndiag, pyRiemann and the NumPy Algorithm 1.

Run `python -m benchmarks.solvers [logdet] [first] [crossovers] [pairs] [uwedge] [jadoc]`, with
the `bench` extra installed.
Each figure is the median over five seeds, through the public call on NumPy input.
"""

import functools
import math
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence

import jax
import numpy as np
from pyriemann.geometry.ajd import ajd_pham, rjd, uwedge
from qndiag import qndiag

import jaxjd
from benchmarks import numpy_jadoc
from benchmarks.timing import KEYS, header, main, recording, row, timed
from jaxjd import metrics, simulate
from jaxjd._solvers.iterations import lbfgs
from jaxjd._solvers.pipeline.call import read_matrices, run
from jaxjd._solvers.pipeline.solve import Method
from jaxjd._solvers.problems.kind import family_of

Quality = Callable[[np.ndarray, np.ndarray], float]

#: The JADOC authors' off-diagonal RMS, and their time as a multiple of `np.linalg.eigh`.
AUTHORS = {
    (10, 100): (0.692, 18),
    (10, 200): (0.703, 19),
    (32, 256): (0.844, 7.4),
    (10, 500): (0.698, 12),
}

FIRST_CALL = """
import time, jax, numpy as np, jaxjd
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
mixing, noise = rng.normal(size=(32, 32)), rng.normal(size=(20, 32, 32))
matrices = (mixing * rng.uniform(size=(20, 1, 32))) @ mixing.T + 0.01 * noise @ noise.mT
start = time.perf_counter()
jax.block_until_ready(jaxjd.diagonalize(matrices))
print(time.perf_counter() - start)
"""


def mixed(count: int, size: int) -> list[np.ndarray]:
    return [np.array(simulate.mixed(key, count, size).matrices) for key in KEYS]


def mixed_batches(members: int, count: int, size: int) -> list[np.ndarray]:
    draw = jax.vmap(lambda key: simulate.mixed(key, count, size).matrices)
    return [np.array(draw(jax.random.split(key, members))) for key in KEYS]


def rotated(count: int, size: int, alpha: float) -> list[np.ndarray]:
    return [np.array(simulate.rotated(key, count, size, alpha).matrices) for key in KEYS]


def eeg_blocks() -> list[np.ndarray]:
    if (signal := recording("eeg")) is None:
        return []
    return [np.array([np.cov(block.T) for block in signal.reshape(60, 256, 32)])]


def logdet(matrices: np.ndarray, rows: np.ndarray) -> float:
    return float(metrics.logdet_loss(matrices, rows).mean())


def off_diagonal(matrices: np.ndarray, rows: np.ndarray) -> float:
    return float(metrics.off_diagonal_rms(matrices, rows) / metrics.off_diagonal_rms(matrices))


def comparison_header(other: str, quality: str) -> None:
    header(
        "workload",
        "ours, ms",
        f"{other}, ms",
        "speed-up",
        "targets",
        f"our {quality}",
        "theirs",
        "better, equal, worse",
        "compile, s",
        "calls to break even",
    )


def compare(
    name: str,
    sets: Sequence[np.ndarray],
    ours: Callable,
    theirs: Callable,
    quality: Quality,
    targets: str,
) -> None:
    runs, compile_seconds = [], None
    jax.clear_caches()
    for matrices in sets:
        mine = timed(ours, matrices)
        # A call of a second or more is its own average.
        budget = 0 if runs and runs[0][1] > 1000 else 0.7
        other = timed(lambda given: theirs(given.copy()), matrices, budget=budget)
        compile_seconds = compile_seconds or mine.first_seconds - mine.seconds
        qualities = quality(matrices, mine.result.diagonalizer), quality(matrices, other.result)
        runs.append(
            [1e3 * mine.seconds, 1e3 * other.seconds, other.seconds / mine.seconds, *qualities]
        )
    gaps = np.array([my_quality / other_quality - 1 for *_, my_quality, other_quality in runs])
    tally = f"{np.sum(gaps < -1e-6)}, {np.sum(np.abs(gaps) <= 1e-6)}, {np.sum(gaps > 1e-6)}"
    my_time, other_time, ratio, my_quality, other_quality = np.median(runs, 0)
    times = f"{my_time:.1f}", f"{other_time:.1f}", f"{ratio:.1f}×", targets
    qualities = f"{my_quality:.5f}", f"{other_quality:.5f}"
    calls = math.ceil(1e3 * compile_seconds / (other_time - my_time))
    row([name, *times, *qualities, tally, f"{compile_seconds:.1f}", calls])


def against_qndiag() -> None:
    def theirs(matrices: np.ndarray) -> np.ndarray:
        return (
            qndiag(matrices)[0]
            if matrices.ndim == 3
            else np.array([theirs(one) for one in matrices])
        )

    comparison_header("qndiag", "loss")
    for shape in [(10, 8), (20, 32), (100, 40), (50, 64), (20, 128)]:
        compare(f"mixed{shape}", mixed(*shape), jaxjd.diagonalize, theirs, logdet, "3×, 6×")
    if blocks := eeg_blocks():
        compare("EEG blocks", blocks, jaxjd.diagonalize, theirs, logdet, "15×, 30×")
    batches = mixed_batches(1000, 10, 8)
    compare("1000 × mixed(10, 8)", batches, jaxjd.diagonalize, theirs, logdet, "25×, 60×")


def first_call() -> None:
    def seconds(**settings: str) -> float:
        command = [sys.executable, "-c", FIRST_CALL]
        return np.median(
            [float(subprocess.check_output(command, env=os.environ | settings)) for _ in range(3)]
        )

    header("first call in a new process, mixed(20, 32)", "s", "targets")
    row(["without a cache", f"{seconds():.2f}", "4, 2"])
    with tempfile.TemporaryDirectory() as cache:
        cached = seconds(
            JAX_COMPILATION_CACHE_DIR=cache, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0"
        )
    row(["with the persistent cache", f"{cached:.2f}", ""])


def crossovers() -> None:
    """Time pair sweeps over L-BFGS, between which `diagonalize` chooses."""

    def orthogonal_lbfgs(matrices: np.ndarray) -> jaxjd.Solution:
        """No public call runs this at the sizes where `diagonalize` prefers rotations."""
        stack, size = read_matrices(matrices, None)
        method = Method(family_of("least_squares", True), lbfgs.iterate, size)
        return run(method, stack, None, None, None, None)

    def ratios(sweeps: Callable, other: Callable, sets: list[np.ndarray]) -> str:
        seconds = [
            [timed(solver, one, budget=0.1).seconds for one in sets] for solver in (sweeps, other)
        ]
        return f"{np.median(np.divide(*seconds)):.2f}"

    rivals = [(jaxjd.pham, jaxjd.diagonalize), (jaxjd.jacobi, orthogonal_lbfgs)]
    header("mixed(10, N)", "`pham` / L-BFGS", "in a batch", "`jacobi` / L-BFGS", "in a batch")
    for size in (2, 4, 6, 8, 16):
        workloads = mixed(10, size), mixed_batches(1000, 10, size)
        row([size, *(ratios(*pair, sets) for pair in rivals for sets in workloads)])


def against_pyriemann() -> None:
    comparison_header("pyRiemann", "quality")
    for shape in [(10, 8), (20, 32), (100, 40), (50, 64)]:
        compare(
            f"`pham`, mixed{shape}",
            mixed(*shape),
            jaxjd.pham,
            lambda given: ajd_pham(given)[0],
            logdet,
            "15×, 30×",
        )
    ours = functools.partial(jaxjd.diagonalize, criterion="least_squares", orthogonal=True)
    name = "orthogonal least squares, rotated(10, 50, 0.9)"
    compare(
        name, rotated(10, 50, 0.9), ours, lambda given: rjd(given)[0].T, off_diagonal, "100×, 200×"
    )


def against_uwedge() -> None:
    def whitened_off_diagonal(matrices: np.ndarray, rows: np.ndarray) -> float:
        """The two scale their rows differently, so give each component unit mean power."""
        rows = rows / np.sqrt(np.einsum("in,nm,im->i", rows, matrices.mean(0), rows))[:, None]
        return float(metrics.off_diagonal_rms(matrices, rows))

    comparison_header("pyRiemann", "off-diagonal RMS")
    for name, sets in [("mixed(50, 64)", mixed(50, 64)), ("EEG blocks", eeg_blocks())]:
        if sets:
            compare(
                f"`uwedge`, {name}",
                sets,
                jaxjd.uwedge,
                lambda given: uwedge(given)[0],
                whitened_off_diagonal,
                "5×",
            )


def against_algorithm_one() -> None:
    header(
        "rotated(K, N, 0.5)",
        "ours, ms",
        "ours / `eigh`",
        "targets",
        "NumPy / `eigh`",
        "authors / `eigh`",
        "our RMS left",
        "NumPy's",
        "authors'",
        "compile, s",
    )
    for (shape, (their_quality, their_time)), target in zip(
        AUTHORS.items(), ("2.2, 1.5", "3.5, 2.0", "2.0, 1.2", "4.5, 2.0"), strict=True
    ):
        runs = []
        for matrices in rotated(*shape, 0.5):
            unit, ours = (
                timed(np.linalg.eigh, matrices, budget=1.5).seconds,
                timed(jaxjd.jadoc, matrices, budget=1.5),
            )
            paper = timed(numpy_jadoc.jadoc, matrices, budget=0)
            qualities = (
                off_diagonal(matrices, rows) for rows in (ours.result.diagonalizer, paper.result)
            )
            runs.append(
                [
                    ours.first_seconds - ours.seconds,
                    1e3 * ours.seconds,
                    ours.seconds / unit,
                    paper.seconds / unit,
                    *qualities,
                ]
            )
        _, my_time, my_ratio, paper_ratio, my_quality, paper_quality = np.median(runs, 0)
        times = f"{my_time:.0f}", f"{my_ratio:.2f}", target, f"{paper_ratio:.0f}", their_time
        row(
            [
                shape,
                *times,
                f"{my_quality:.3f}",
                f"{paper_quality:.3f}",
                their_quality,
                f"{runs[0][0]:.1f}",
            ]
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Convergence not reached")
    main(
        logdet=against_qndiag,
        first=first_call,
        crossovers=crossovers,
        pairs=against_pyriemann,
        uwedge=against_uwedge,
        jadoc=against_algorithm_one,
    )
