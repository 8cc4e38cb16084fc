"""Compile for an H100, and count what each workload would make it do. No GPU is needed.

Run `python -m benchmarks.gpu_cost`, with the names of some workloads or else for all. The sets come
from the real EEG. How often each loop runs is counted by running the same program on the CPU. A
count is no time: only `benchmarks.accelerator` on a GPU measures that.
"""

import argparse
import contextlib
import functools
import json
import os
import sys
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxjd
from benchmarks import workloads
from benchmarks.timing import describe_machine, header, row
from benchmarks.without_gpu import counting, emulator, h100, packages, rehearsal
from jaxjd import bayes, mcmc, separation

#: The samplers' counts grow in proportion to their steps, so a short chain tells as much.
_CHAINS = {"num_warmup": 50, "num_draws": 50}


class Workload(NamedTuple):
    """A function of one array, which `make` builds from a recording and the size of a batch."""

    function: Callable[[Any], Any]
    make: Callable[[np.ndarray, int], np.ndarray]
    batch: int = 4096
    kernel: bool = False


class Figures(NamedTuple):
    compile_seconds: float
    launches: int
    waits: int
    library_calls: dict[str, int]
    working_bytes: int


def sets(count: int, size: int, dtype: str = "f4") -> Callable[[np.ndarray, int], np.ndarray]:
    return functools.partial(workloads.covariance_sets, count=count, size=size, dtype=dtype)


def solver(function: Callable[..., Any], dtype: str = "f4", **options: Any) -> Workload:
    return Workload(functools.partial(function, **options), sets(10, 8, dtype))


def gradient(matrices: jax.Array) -> jax.Array:
    return jax.grad(lambda given: (jaxjd.diagonalize(given).diagonalizer ** 4).sum())(matrices)


def ratios(signal: np.ndarray, batch: int) -> np.ndarray:
    """Return `C_k M⁻¹` for the mean `M`, whose common eigenvectors are the patterns."""
    matrices = sets(10, 8, "f8")(signal, batch)
    return (matrices @ np.linalg.inv(matrices.mean(1, keepdims=True))).astype("f4")


def epochs(signal: np.ndarray, batch: int) -> np.ndarray:
    return np.array(list(workloads.excerpts(signal, batch, 1280, 8)), "f4")


def sampler(
    function: Callable[..., Any],
    make: Callable[[np.ndarray], np.ndarray],
    chains: int = 1024,
    dtype: str = "f4",
) -> Workload:
    """Return chains on one data set, at unit scale. Only their number is a batch."""

    def data(signal: np.ndarray, _: int) -> np.ndarray:
        return make(signal / signal.std()).astype(dtype)

    def sample(given: jax.Array) -> Any:
        return function(jax.random.key(0), given, num_chains=chains, **_CHAINS)

    return Workload(sample, data, chains)


def one_set(signal: np.ndarray) -> np.ndarray:
    return sets(10, 8)(signal, 1)[0]


def subspace(size: int, rank: int, chains: int, **options: Any) -> Workload:
    """Delayed copies of the channels make up a dimension above their number."""
    options |= {"prior_basis": np.eye(size, rank), "concentration": 1.0, "noise_variance": 1.0}
    function = functools.partial(bayes.subspace, **options)
    return sampler(function, lambda x: np.hstack([x[:100], x[100:200]])[:, :size], chains)


def kernel_chains(kernel: Callable[[jax.Array], Any], start: np.ndarray) -> Workload:
    """Return the last states of chains of a BlackJAX kernel, whose parameter is a covariance."""

    def sample(key: jax.Array, matrices: jax.Array, num_chains: int, **steps: int) -> Any:
        algorithm = kernel(matrices[0])

        def chain(keys: jax.Array) -> Any:
            return jax.lax.scan(
                lambda state, key: algorithm.step(key, state), algorithm.init(start), keys
            )[0]

        return jax.vmap(chain)(jax.random.split(key, (num_chains, sum(steps.values()))))

    return sampler(sample, one_set)


_LEAST_SQUARES = {"criterion": "least_squares"}
_SMALL, _LARGE = solver(jaxjd.diagonalize), Workload(jaxjd.diagonalize, sets(20, 32))
_ORTHOGONAL = solver(jaxjd.diagonalize, orthogonal=True, **_LEAST_SQUARES)
_COMPLEX, _GRADIENT = solver(jaxjd.diagonalize, "c8"), Workload(gradient, sets(10, 8))
WORKLOADS = {
    "logdet": _SMALL,
    "logdet-kernel": _SMALL._replace(kernel=True),
    "logdet-32": _LARGE,
    "logdet-32-kernel": _LARGE._replace(kernel=True),
    "logdet-float64": solver(jaxjd.diagonalize, "f8"),
    "logdet-complex": _COMPLEX,
    "logdet-complex-kernel": _COMPLEX._replace(kernel=True),
    "logdet-gradient": _GRADIENT,
    "logdet-gradient-kernel": _GRADIENT._replace(kernel=True),
    "logdet-orthogonal": solver(jaxjd.diagonalize, orthogonal=True),
    "least-squares": solver(jaxjd.diagonalize, **_LEAST_SQUARES),
    "least-squares-orthogonal": _ORTHOGONAL,
    "least-squares-orthogonal-kernel": _ORTHOGONAL._replace(kernel=True),
    "pham": solver(jaxjd.pham),
    "jacobi": solver(jaxjd.jacobi),
    "jacobi-complex128": solver(jaxjd.jacobi, "c16"),
    "jadoc": solver(jaxjd.jadoc),
    "jadoc-paper": solver(jaxjd.jadoc, accelerate=False),
    "ffdiag": solver(jaxjd.ffdiag),
    "uwedge": solver(jaxjd.uwedge),
    # On real covariances the fit often has no minimum, and would run to any limit.
    "acdc": solver(jaxjd.acdc, max_steps=300)._replace(batch=256),
    "joint_eig": Workload(jaxjd.joint_eig, ratios, 256),
    "sobi": Workload(separation.sobi, epochs, 256),
    "bayes.diagonalize": sampler(functools.partial(bayes.diagonalize, symmetric=True), one_set),
    "bayes.select_n_components": sampler(
        functools.partial(bayes.select_n_components, symmetric=True), one_set, 16
    ),
    "bayes.common_components": sampler(
        functools.partial(bayes.common_components, n_samples=256), one_set
    ),
    "bayes.common_components-float64": sampler(
        functools.partial(bayes.common_components, n_samples=256), one_set, dtype="f8"
    ),
    "bayes.subspace": subspace(8, 3, 1024),
    "bayes.subspace-covariance": subspace(8, 3, 1024, model="covariance"),
    "bayes.subspace-33": subspace(40, 33, 16),
    "bayes.separate": sampler(
        functools.partial(bayes.separate, n_sources=3), lambda x: x[:500, :8]
    ),
    "mcmc.vector_bmf": kernel_chains(mcmc.vector_bmf, np.eye(8, dtype="f4")[0]),
    "mcmc.matrix_bmf": kernel_chains(mcmc.matrix_bmf, np.eye(8, 3, dtype="f4")),
}


def cpu_seconds() -> float:
    """Return the time that this process and its children, such as `ptxas`, have computed for."""
    return time.process_time() + os.times().children_user + os.times().children_system


def measure(workload: Workload, signal: np.ndarray, batch: int | None) -> Figures:
    argument, runs = workload.make(signal, batch or workload.batch), Counter[str]()
    compiling = running = contextlib.nullcontext
    if workload.kernel:
        compiling, running = emulator.shared().as_driver, emulator.shared().as_card
    jax.clear_caches()
    with jax.enable_x64(np.finfo(argument.dtype).bits == 64), rehearsal.as_on_a_gpu():
        with compiling(), counting.labelled():
            start = cpu_seconds()
            program = h100.compiled(workload.function, argument)
            seconds = cpu_seconds() - start
        with running(), counting.labelled(runs):
            jax.block_until_ready(jax.jit(workload.function)(argument))
            jax.effects_barrier()
    cost = counting.cost(program.as_text(), runs)
    return Figures(seconds, *cost, program.memory_analysis().temp_size_in_bytes)


def short_name(call: str) -> str:
    """Return `potrf` for `cusolver_potrf_ffi`, and `gemm` for `__cublas$gemm`."""
    return call.rpartition("$")[2].removeprefix("cusolver_").removesuffix("_ffi")


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu_cost", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="workload", help=", ".join(WORKLOADS))
    parser.add_argument("--batch", type=int, help="problems in a batch, for a quicker run")
    parser.add_argument("--json", action="store_true", help="print one object in place of a table")
    options = parser.parse_args()
    if unknown := set(options.names) - set(WORKLOADS):
        parser.error(f"unknown workloads {sorted(unknown)}; choose from {list(WORKLOADS)}")
    if not packages.are_on_the_path():
        os.execve(sys.executable, sys.orig_argv, packages.environment())
    os.environ["JAXJD_ENGINE"] = "jax"
    signal, names = workloads.eeg_or_likeness(), options.names or WORKLOADS
    found = ((name, measure(WORKLOADS[name], signal, options.batch)) for name in names)
    if options.json:
        print(json.dumps({name: figures._asdict() for name, figures in found}))
        return
    describe_machine()
    header("workload", "compile, CPU s", "launches", "host waits", "memory, MB", "library calls")
    for name, (seconds, launches, waits, calls, memory) in found:
        library = ", ".join(
            f"{count:,} {short_name(call)}" for call, count in sorted(calls.items())
        )
        row(
            [name, f"{seconds:.1f}", f"{launches:,}", f"{waits:,}", f"{memory / 1e6:,.0f}", library]
        )


if __name__ == "__main__":
    main()
