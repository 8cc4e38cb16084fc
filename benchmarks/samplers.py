"""The samplers beside NumPy, and the tables of Zhong and Girolami (2012) recomputed.

Run `python -m benchmarks.samplers [speed] [tables]`.
"""

import itertools
import time
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np
from blackjax.base import SamplingAlgorithm
from blackjax.diagnostics import effective_sample_size
from blackjax.util import run_inference_algorithm

import jaxjd
from benchmarks import numpy_gibbs
from benchmarks.timing import KEYS, header, main, row, timed
from jaxjd import bayes, mcmc, metrics, simulate

NOISE_VARIANCES = 0.01, 0.1, 0.5, 1
SCHEMES = "rejection", "slice", "grid"
WARMUP = 100

#: The published least, median, mean and largest ESS of 20,000 draws.
TABLE_1 = {
    "rejection": (19214, 19678, 19682, 20000),
    "slice": (18703, 19629, 19550, 20000),
    "grid": (18960, 19895, 19722, 20000),
}
TABLE_2 = {
    "rejection": (2292, 2578, 2553, 2758),
    "slice": (3972, 5358, 5209, 5917),
    "grid": (116, 170, 179, 279),
}
#: For each noise variance, the least, mean, sd, largest and MAP Amari index, then AC-DC's.
TABLE_3 = [
    (0.1343, 0.2508, 0.0398, 0.3521, 0.1839, 0.2435),
    (0.2599, 0.4961, 0.0894, 0.9124, 0.4624, 0.6040),
    (0.6317, 1.1259, 0.1937, 1.6440, 0.8930, 1.2844),
    (1.3440, 3.7004, 0.8129, 5.8577, 3.1732, 3.2071),
]
TABLE_4 = [
    (0.0488, 0.0727, 0.0075, 0.1020, 0.0548),
    (0.1108, 0.1658, 0.0163, 0.2252, 0.1501),
    (0.2184, 0.3277, 0.0350, 0.4194, 0.3316),
    (0.3281, 0.4990, 0.0536, 0.6709, 0.4808),
]
#: Jacobi, AC-DC and FFDIAG.
TABLE_5 = [
    (0.0322, 0.0757, 0.0477),
    (0.1155, 0.2574, 0.1654),
    (0.2081, 0.4860, 0.3008),
    (0.3715, 0.7878, 0.5707),
]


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
        rates = sweeps * shares
        runs.append([*sweeps, *shares, rates[0] / rates[1], mine.first_seconds - mine.seconds])
    figures = np.median(runs, 0)
    cells = (
        format(figure, form)
        for figure, form in zip(figures, (".0f", ".0f", ".2f", ".2f"), strict=False)
    )
    row([name, *cells, f"{figures[4]:.0f}×", f"{runs[0][-1]:.1f}"])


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


def ess_row(name: str, ess: np.ndarray, published: dict) -> None:
    ours = (f"{summary(np.asarray(ess)):.0f}" for summary in (np.min, np.median, np.mean, np.max))
    row([name, ", ".join(ours), ", ".join(map(str, published.get(name, "–")))])


def amari(rows: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    return np.asarray(metrics.amari_index(rows @ mixing))


def listed(figures: tuple[float, ...]) -> str:
    return ", ".join(f"{figure:.3f}" for figure in figures)


def tables() -> None:
    titles = "least, median, mean and largest ESS of 20,000 draws", "published"
    header("Table 1", *titles)
    for scheme in SCHEMES:
        kernel = mcmc.vector_bmf(symmetric_normal(KEYS[0], 10), scheme=scheme)
        ess_row(
            scheme,
            effective_sample_size(chain(kernel, np.eye(10)[0], KEYS[1], 20_000)[None]),
            TABLE_1,
        )
    # Column-wise chains cannot turn two columns within their plane, and the table shows it.
    warnings.simplefilter("ignore", jaxjd.ConvergenceWarning)
    header("Table 2", *titles)
    matrices = simulate.common_eigenvectors(KEYS[0], 100, 10, 5).matrices
    for scheme in (*SCHEMES, "rotation"):
        options = {"n_components": 5, "num_chains": 1, "num_warmup": 1000, "num_draws": 20_000}
        ess_row(
            scheme,
            bayes.diagonalize(KEYS[1], matrices, scheme=scheme, **options).ess["diagonalizer"],
            TABLE_2,
        )

    for title, count, published in [("Table 3", 5, TABLE_3), ("Table 4", 10, TABLE_4)]:
        columns = "least, mean, sd, largest and MAP Amari index" + ", AC-DC's" * (count == 5)
        header(f"{title}, noise", columns, "published", "posterior mean", "Jacobi")
        for variance, figures in zip(NOISE_VARIANCES, published, strict=True):
            matrices, mixing = simulate.common_eigenvectors(
                KEYS[0], 100, 10, count, noise_variance=variance
            )
            posterior = bayes.diagonalize(KEYS[1], matrices, n_components=count)
            draws, best, mean = (
                amari(part["diagonalizer"], mixing)
                for part in (posterior.draws, posterior.map, posterior.mean)
            )
            ours = draws.min(), draws.mean(), draws.std(), draws.max(), best
            if count == 5:
                ours += (
                    amari(
                        jaxjd.acdc((matrices + matrices.mT) / 2, n_components=5).diagonalizer,
                        mixing,
                    ),
                )
            jacobi = amari(jaxjd.jacobi(matrices, n_components=count).diagonalizer, mixing)
            row([variance, listed(ours), listed(figures), f"{mean:.3f}", f"{jacobi:.3f}"])

    header("Table 5, noise", "Jacobi, AC-DC, FFDIAG", "published", "over Jacobi", "published")
    for variance, figures in zip(NOISE_VARIANCES, TABLE_5, strict=True):
        matrices, mixing = simulate.common_eigenvectors(KEYS[0], 100, 10, noise_variance=variance)
        ours = [
            amari(solver((matrices + matrices.mT) / 2).diagonalizer, mixing)
            for solver in (jaxjd.jacobi, jaxjd.acdc, jaxjd.ffdiag)
        ]
        row(
            [
                variance,
                listed(ours),
                listed(figures),
                *(listed(np.divide(x[1:], x[0])) for x in (ours, figures)),
            ]
        )


if __name__ == "__main__":
    main(speed=speed, tables=tables)
