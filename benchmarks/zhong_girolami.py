"""The tables and experiments of Zhong and Girolami (2012), recomputed.

Run `python -m benchmarks.zhong_girolami [tables] [sines] [traces] [patterns]`. Their Figures 2 and
4 are drawn to `docs/figures/`.
"""

import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
from blackjax.diagnostics import effective_sample_size

import jaxjd
from benchmarks.samplers import chain, symmetric_normal
from benchmarks.timing import FIGURES, KEYS, header, main, row
from jaxjd import bayes, mcmc, metrics, separation, simulate

NOISE_VARIANCES = 0.01, 0.1, 0.5, 1
SCHEMES = "rejection", "slice", "grid"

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
#: On the ten sines: Jacobi, FFDIAG and AC-DC, then the least, mean, largest and MAP draw.
SINES = 1.0333, 1.4951, 1.5018, 1.1869, 1.3046, 1.4408, 1.3254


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


def sines() -> None:
    """Section 4.3. Ten harmonics stand in for ICALAB's ACsin10d, and each figure is a median."""
    sources = np.sin(np.outer(np.arange(1000), 0.03 * np.arange(1, 20, 2)))
    indices = []
    for seed, key in enumerate(KEYS):
        rng = np.random.default_rng(seed)
        mixing = rng.normal(size=(10, 10))
        white = separation.whiten(sources @ mixing.T + 0.1 * rng.normal(size=sources.shape))
        lagged = separation.lagged_covariances(white.signals, 100, symmetrize=False)
        solvers, truth = (jaxjd.jacobi, jaxjd.ffdiag, jaxjd.acdc), white.whitener @ mixing
        points = [amari(solve((lagged + lagged.mT) / 2).diagonalizer, truth) for solve in solvers]
        posterior = bayes.diagonalize(key, lagged, num_draws=500)
        draws, best = (
            amari(part["diagonalizer"], truth) for part in (posterior.draws, posterior.map)
        )
        indices.append([*points, draws.min(), draws.mean(), draws.max(), best])
    header("Amari index", "Jacobi", "FFDIAG", "AC-DC", "least draw", "mean", "largest", "MAP")
    for name, figures in [("ours", np.median(indices, 0)), ("published", SINES)]:
        row([name, *(f"{figure:.2f}" for figure in figures)])
        row([f"{name}, over Jacobi", *(f"{figure / figures[0]:.2f}" for figure in figures)])


def traces() -> None:
    """Figure 2: the log-likelihood along one chain of each scheme, from one random start."""
    matrices = np.asarray(simulate.common_eigenvectors(KEYS[0], 100, 10, 5).matrices)
    figure, (early, late) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    options = {"n_components": 5, "num_chains": 1, "num_warmup": 0, "num_draws": 1000}
    for scheme in (*SCHEMES, "rotation"):
        posterior = bayes.diagonalize(KEYS[1], matrices, scheme=scheme, **options)
        rows, values, noise = (
            np.asarray(posterior.draws[name][0])
            for name in ("diagonalizer", "diagonals", "noise_variance")
        )
        errors = matrices - np.einsum("dmi,dkm,dmj->dkij", rows, values, rows, optimize=True)
        terms = np.sum(errors**2, (2, 3)) / noise + matrices[0].size * np.log(2 * np.pi * noise)
        trace, steps = -0.5 * terms.sum(1), np.arange(1, 1001)
        early.semilogx(steps, trace, label=scheme)
        late.plot(steps[500:], trace[500:], linewidth=0.5)
    early.set(xlabel="sweep", ylabel="log-likelihood", title="from a random start")
    late.set(xlabel="sweep", title="the last 500 sweeps")
    early.legend()
    figure.savefig(FIGURES / "gibbs_traces.png", dpi=80)


def patterns() -> None:
    """Section 4.4.1: two classes of 200 samples, each with most of its power in one source."""
    powers, found = np.array([[0.1, 0.9], [0.9, 0.1]]), {"diagonalize": [], "common_components": []}
    for seed in range(40):
        rng, key = np.random.default_rng(seed), jax.random.key(seed)
        sources, mixing = (
            np.sqrt(powers)[:, None] * rng.normal(size=(2, 200, 2)),
            rng.normal(size=(2, 2)),
        )
        white = separation.whiten((sources @ mixing.T).reshape(400, 2))
        classes = np.asarray(white.signals).reshape(2, 200, 2)
        matrices = np.array([np.cov(one.T) for one in classes])
        for name, options in zip(found, [{}, {"n_samples": 200}], strict=True):
            posterior = getattr(bayes, name)(key, matrices, **options, num_draws=250)
            gains = np.asarray(posterior.draws["diagonalizer"] @ white.whitener @ mixing)[:, :, 0]
            own = np.abs(gains).mean((0, 1)).argmax()
            angles = np.degrees(np.arctan(gains[..., 1 - own] / gains[..., own]))
            variances = np.sort(posterior.mean["diagonals"]).mean(0) / 2
            found[name].append([*variances, angles.mean() ** 2, angles.var()])
            if seed == 0 and name == "diagonalize":
                _draw_classes(
                    sources, sources @ mixing.T, classes @ posterior.mean["diagonalizer"].T
                )
    header("sampler", "variances in a class", "RMS error of a filter", "its posterior sd")
    for name, results in found.items():
        weak, strong, error, spread = np.mean(results, 0)
        row(
            [
                f"`bayes.{name}`",
                f"{weak:.2f}, {strong:.2f}",
                f"{error**0.5:.1f}°",
                f"{spread**0.5:.1f}°",
            ]
        )


def _draw_classes(*stages: np.ndarray) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
    for ax, classes, title in zip(axes, stages, ("sources", "mixed", "filtered"), strict=True):
        for samples, marker in zip(np.asarray(classes), "o*", strict=True):
            ax.plot(*samples.T, marker, markersize=3)
        ax.set(title=title, aspect="equal", adjustable="datalim", xticks=[], yticks=[])
    figure.savefig(FIGURES / "gibbs_patterns.png", dpi=70)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxjd.ConvergenceWarning)
    main(tables=tables, sines=sines, traces=traces, patterns=patterns)
