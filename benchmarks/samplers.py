"""The samplers beside NumPy. Run `python -m benchmarks.samplers`."""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from blackjax.base import SamplingAlgorithm
from blackjax.diagnostics import effective_sample_size
from blackjax.util import run_inference_algorithm

import jaxjd
from benchmarks import numpy_gibbs
from benchmarks.timing import KEYS, header, main, ratio, row, timed
from jaxjd import bayes, mcmc, simulate

WARMUP = 100


def best_draw(posterior: Any) -> dict[str, jax.Array]:
    """Return the draw of highest density, which two of the papers take as their MAP estimate."""
    chain, draw = divmod(posterior.logdensity.argmax(), posterior.logdensity.shape[1])
    return {name: array[chain, draw] for name, array in posterior.draws.items()}


def chain(kernel: SamplingAlgorithm, start: np.ndarray, key: jax.Array, length: int) -> jax.Array:
    def columns(state: mcmc.State, _: mcmc.Info) -> jax.Array:
        return (
            state.position["diagonalizer"].T if isinstance(state.position, dict) else state.position
        )

    return run_inference_algorithm(key, kernel, length, initial_position=start, transform=columns)[
        1
    ]


def symmetric_normal(key: jax.Array, size: int) -> np.ndarray:
    normal = np.asarray(jax.random.normal(key, (size, size)))
    return normal + normal.T


def ess_of_squares(draws: np.ndarray) -> float:
    """Signs flip freely, which would make the entries themselves look independent."""
    return float(np.median(effective_sample_size(np.asarray(draws)[None, WARMUP:] ** 2)))


def compare(
    name: str,
    ours: Callable,
    problems: list[np.ndarray],
    theirs: Callable,
    lengths: tuple[int, int],
) -> None:
    runs = []
    for seed, problem in enumerate(problems):
        mine = timed(ours, KEYS[seed], problem, budget=1.5)
        other: Iterator[np.ndarray] = theirs(np.random.default_rng(seed), problem)
        start = time.perf_counter()
        draws = np.array(list(itertools.islice(other, lengths[1])))
        seconds = mine.seconds, time.perf_counter() - start
        sweeps = np.divide(lengths, seconds)
        shares = np.divide(
            [ess_of_squares(mine.result), ess_of_squares(draws)], np.subtract(lengths, WARMUP)
        )
        runs.append([*sweeps, *shares, mine.first_seconds - mine.seconds])
    figures = np.median(runs, 0)
    cells = (
        format(figure, form)
        for figure, form in zip(figures, (".0f", ".0f", ".2f", ".2f"), strict=False)
    )
    rates = figures[:2] * figures[2:4]
    row([name, *cells, ratio(rates[0] / rates[1]), f"{runs[0][-1]:.1f}"])


def speed() -> None:
    header(
        "one chain",
        "our sweeps / s",
        "NumPy's",
        "our ESS / draw",
        "NumPy's",
        "ratio of ESS / s",
        "compile, s",
    )
    lengths = 4000, 600
    for size, count in [(20, 5), (10, 10), (100, 5)]:
        weights = np.arange(1.0, count + 1)
        start = np.asarray(jaxjd.random.uniform_stiefel(KEYS[0], size, count))
        compare(
            f"`matrix_bmf` {size}×{count}",
            jax.jit(
                lambda key, A, b=weights, start=start: chain(
                    mcmc.matrix_bmf(A, b), start, key, lengths[0]
                )
            ),
            [symmetric_normal(key, size) for key in KEYS],
            lambda rng, A, b=weights, start=start: numpy_gibbs.matrix_chain(
                rng, b[:, None, None] * A, start
            ),
            lengths,
        )
    for count in (5, 10):
        start = np.asarray(jaxjd.random.uniform_stiefel(KEYS[0], 10, count))
        compare(
            f"Gibbs sampler, M = {count}",
            jax.jit(
                lambda key, C, start=start: chain(
                    mcmc.joint_diagonalization(C), start.T, key, lengths[0]
                )
            ),
            [
                np.asarray(simulate.common_eigenvectors(key, 100, 10, count).matrices)
                for key in KEYS
            ],
            lambda rng, C, start=start: numpy_gibbs.gibbs_chain(rng, C, start),
            lengths,
        )
    whole = timed(
        bayes.diagonalize,
        KEYS[0],
        simulate.common_eigenvectors(KEYS[0], 100, 10).matrices,
        budget=3,
    )
    compiling = whole.first_seconds - whole.seconds
    print(f"\n`bayes.diagonalize`, M = 10: {whole.seconds:.1f} s, and {compiling:.1f} s to compile")


if __name__ == "__main__":
    main(speed=speed)
