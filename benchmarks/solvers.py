"""The solvers against other libraries, on the same input.

Run `python -m benchmarks.solvers [logdet] [batches] [lanes] [pham] [orthogonal] [uwedge] [jadoc]
[first]`, with the `bench` extra installed. Each figure is the median over five seeds, through the
public call. A run of all parts also draws `docs/figures/speed.png`.
"""

import functools
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Sequence

import jax
import numpy as np

import jaxjd
from benchmarks import peers, speed_chart, workloads
from benchmarks.timing import header, main, ratio, row, timed
from benchmarks.workloads import logdet, mixed, mixed_batches, off_diagonal, rotated

Quality = Callable[[np.ndarray, np.ndarray], float]

#: Results whose criteria differ by less than this share are at the same minimum.
_TIE = 1e-6

NEW_PROCESS = """
import time, numpy as np
rng = np.random.default_rng(0)
mixing, noise = rng.normal(size=(32, 32)), rng.normal(size=(20, 32, 32))
matrices = (mixing * rng.uniform(size=(20, 1, 32))) @ mixing.T + 0.01 * noise @ noise.mT
{imports}
start = time.perf_counter()
np.asarray({call})
print(time.perf_counter() - start)
"""


def milliseconds(seconds: Sequence[float]) -> str:
    return np.format_float_positional(1e3 * np.median(seconds), 3, fractional=False, trim="-")


class Table:
    """A printed table of comparisons, which keeps the speed-up over each rival on each workload."""

    def __init__(self, title: str, measure: str, quality: Quality) -> None:
        self.title, self.quality = title, quality
        self.speed_ups: dict[str, dict[str, float]] = {}
        times = "ours, ms", "first call, ms", "against", "theirs, ms", "speed-up"
        header("workload", *times, f"our {measure} over theirs", "ours higher")

    def compare(
        self,
        name: str,
        sets: Sequence[np.ndarray],
        ours: Callable,
        rivals: dict[str, peers.Peer | None],
    ) -> None:
        """Print a row for each rival. Only the first seed's call is a first call for its shape."""
        jax.clear_caches()
        installed = {label: peer for label, peer in rivals.items() if peer is not None}
        runs = [
            (timed(ours, one, budget=0.4), *(peer(one) for peer in installed.values()))
            for one in sets
        ]
        if not runs:
            return
        mine, *others = zip(*runs, strict=True)
        my_times = [run.seconds for run in mine]
        my_scores = list(map(self.quality, sets, [run.result.diagonalizer for run in mine]))
        for label, theirs in zip(installed, others, strict=True):
            times = [run.seconds for run in theirs]
            scores = list(map(self.quality, sets, [run.result for run in theirs]))
            shares, speed_up = np.divide(my_scores, scores), np.median(times) / np.median(my_times)
            row(
                [
                    *(name, milliseconds(my_times), milliseconds([mine[0].first_seconds])),
                    *(label, milliseconds(times), ratio(speed_up), f"{np.median(shares):.4f}"),
                    f"{np.sum(shares > 1 + _TIE)} of {len(sets)}",
                ]
            )
            self.speed_ups.setdefault(name, {})[label] = speed_up


def log_determinant() -> Table:
    jadiag = peers.in_r("jointDiag", "jadiag(input)$B")
    rivals = {"qndiag": peers.qndiag, "R `jadiag`": jadiag}
    table = Table("log-det", "loss", logdet)
    for shape in [(10, 8), (20, 32), (100, 40), (50, 64), (20, 128)]:
        table.compare(f"mixed{shape}", mixed(*shape), jaxjd.diagonalize, rivals)
    table.compare("EEG blocks", workloads.eeg_blocks(), jaxjd.diagonalize, rivals)
    return table


def batches() -> Table:
    sets = mixed_batches(1000, 10, 8)

    def once(peer: peers.Peer | None) -> peers.Peer | None:
        """Two rows share the times of a peer."""
        loop = functools.cache(lambda seed: peer(sets[seed]))
        return peer and (lambda batch: loop([one is batch for one in sets].index(True)))

    jadiag = peers.in_r("jointDiag", "jadiag(input)$B")
    rivals = {"qndiag": once(peers.qndiag), "R `jadiag`": once(jadiag)}
    table = Table("batches", "loss", logdet)
    table.compare("1000 × mixed(10, 8)", sets, jaxjd.diagonalize, rivals)
    table.compare("the same, `jit(vmap)`", sets, jax.jit(jax.vmap(jaxjd.diagonalize)), rivals)
    bins = mixed_batches(513, 10, 4, complex)
    table.compare(
        "513 × complex mixed(10, 4)", bins, jaxjd.diagonalize, {"pyRiemann": peers.ajd_pham}
    )
    return table


def lanes() -> None:
    """A batch against its problems one by one, as `lax.map` hands them to the engine."""
    header("1000 problems", "as a batch, µs each", "one by one, µs each", "speed-up")
    together = jax.jit(jaxjd.diagonalize)
    apart = jax.jit(functools.partial(jax.lax.map, jaxjd.diagonalize))
    for dtype, size in [
        (float, 2),
        (float, 4),
        (float, 8),
        (float, 12),
        (complex, 2),
        (complex, 4),
    ]:
        sets = map(jax.device_put, mixed_batches(1000, 10, size, dtype))
        times = 1e3 * np.array(
            [[timed(way, one, budget=0.2).seconds for way in (together, apart)] for one in sets]
        )
        cells = (f"{one:.1f}" for one in np.median(times, 0))
        batched, single = np.median(times, 0)
        row(
            [f"{'complex ' * (dtype is complex)}mixed(10, {size})", *cells, ratio(single / batched)]
        )


def pham() -> Table:
    table = Table("Pham's sweeps", "loss", logdet)
    for shape in [(10, 8), (20, 32), (100, 40), (50, 64)]:
        table.compare(f"mixed{shape}", mixed(*shape), jaxjd.pham, {"pyRiemann": peers.ajd_pham})
    return table


def orthogonal() -> Table:
    ours = functools.partial(jaxjd.diagonalize, criterion="least_squares", orthogonal=True)
    rivals = {
        "pyRiemann": peers.rjd,
        "R `frjd`": peers.in_r("JADE", "t(frjd(input, maxiter = 1000)$V)"),
    }
    table = Table("orthogonal least squares", "RMS left", off_diagonal)
    for shape in [(10, 8), (20, 16), (20, 32)]:
        table.compare(f"rotated{(*shape, 0.9)}", rotated(*shape, 0.9), ours, rivals)
    return table


def uwedge() -> Table:
    table = Table("U-WEDGE", "RMS left", workloads.whitened_off_diagonal)
    for name, sets in [("mixed(50, 64)", mixed(50, 64)), ("EEG blocks", workloads.eeg_blocks())]:
        table.compare(name, sets, jaxjd.uwedge, {"pyRiemann": peers.uwedge})
    return table


def jadoc() -> Table:
    """The authors' default shrinkage of 0.9 is our `regularization=9`."""
    ours = functools.partial(jaxjd.jadoc, regularization=9)
    rivals = {
        "`eigh`": peers.in_python(lambda matrices: np.linalg.eigh(matrices)[1][0].T),
        "authors' code": peers.jadoc_authors(),
    }
    table = Table("JADOC", "RMS left", off_diagonal)
    for shape in [(10, 100), (10, 200), (32, 256), (10, 500)]:
        table.compare(f"rotated{(*shape, 0.5)}", rotated(*shape, 0.5), ours, rivals)
    return table


def first_answer() -> None:
    ours = {"imports": "import jaxjd", "call": "jaxjd.diagonalize(matrices).diagonalizer"}
    programs = {
        "jaxjd": (ours, {}),
        "jaxjd, `JAXJD_ENGINE=jax`": (ours, {"JAXJD_ENGINE": "jax"}),
        "qndiag": ({"imports": "import qndiag", "call": "qndiag.qndiag(matrices)[0]"}, {}),
        "pyRiemann": (
            {"imports": "from pyriemann.geometry import ajd", "call": "ajd.ajd_pham(matrices)[0]"},
            {},
        ),
    }

    def seconds(program: dict[str, str], settings: dict[str, str]) -> tuple[float, float]:
        start, command = time.perf_counter(), [sys.executable, "-c", NEW_PROCESS.format(**program)]
        call = float(subprocess.check_output(command, env=os.environ | settings))
        return call, time.perf_counter() - start

    header("mixed(20, 32) in a new process", "first call, s", "whole process, s")
    for name, program in programs.items():
        row(
            [name, *(f"{time:.2f}" for time in np.median([seconds(*program) for _ in range(5)], 0))]
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Convergence not reached")
    results = main(
        logdet=log_determinant,
        batches=batches,
        lanes=lanes,
        pham=pham,
        orthogonal=orthogonal,
        uwedge=uwedge,
        jadoc=jadoc,
        first=first_answer,
    )
    if not sys.argv[1:]:
        speed_chart.draw({one.title: one.speed_ups for one in results.values() if one is not None})
