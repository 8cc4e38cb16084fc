"""The tables and experiments of Zhong and Girolami (2012), recomputed.

Run `python -m benchmarks.zhong_girolami [efficiency] [errors] [sines] [traces] [patterns]`. The
pictures are drawn to `docs/figures/`.
"""

import warnings
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from blackjax.diagnostics import effective_sample_size

import jaxjd
from benchmarks.samplers import best_draw, chain, symmetric_normal
from benchmarks.timing import FIGURES, KEYS, header, main, row
from jaxjd import bayes, mcmc, metrics, separation, simulate

NOISE_VARIANCES = 0.01, 0.1, 0.5, 1
SCHEMES = "rejection", "slice", "grid"

#: The published median ESS of 20,000 draws.
TABLE_1 = {"rejection": 19678, "slice": 19629, "grid": 19895}
TABLE_2 = {"rejection": 2578, "slice": 5358, "grid": 170}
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


def amari(rows: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    return np.asarray(metrics.amari_index(rows @ mixing))


def efficiency() -> None:
    """Tables 1 and 2. Column-wise chains cannot turn two columns within their plane."""
    header("scheme", "Table 1, ours", "published", "Table 2, ours", "published")
    matrices = simulate.common_eigenvectors(KEYS[0], 100, 10, 5).matrices
    options = {"n_components": 5, "num_chains": 1, "num_warmup": 1000, "num_draws": 20_000}
    for scheme in (*SCHEMES, "rotation"):
        first = "–"
        if scheme in SCHEMES:
            kernel = mcmc.vector_bmf(symmetric_normal(KEYS[0], 10), scheme=scheme)
            draws = chain(kernel, np.eye(10)[0], KEYS[1], 20_000)
            first = f"{np.median(effective_sample_size(draws[None])):.0f}"
        ess = bayes.diagonalize(KEYS[1], matrices, scheme=scheme, **options).ess["diagonalizer"]
        second = f"{np.median(ess):.0f}"
        row([scheme, first, TABLE_1.get(scheme, "–"), second, TABLE_2.get(scheme, "–")])


def _errors(count: int, variance: float) -> dict[str, np.ndarray]:
    """Return the Amari index of every estimate, for 100 matrices of size 10."""
    matrices, mixing = simulate.common_eigenvectors(
        KEYS[0], 100, 10, count, noise_variance=variance
    )
    posterior = bayes.diagonalize(KEYS[1], matrices, n_components=count)
    parts = {
        "draws": posterior.draws,
        "MAP": best_draw(posterior),
        "posterior mean": posterior.mean,
    }
    rows = {name: part["diagonalizer"] for name, part in parts.items()}
    for name, solver in [("Jacobi", jaxjd.jacobi), ("AC-DC", jaxjd.acdc), ("FFDIAG", jaxjd.ffdiag)]:
        if name != "FFDIAG" or count == 10:
            rows[name] = solver((matrices + matrices.mT) / 2, n_components=count).diagonalizer
    return {name: amari(one, mixing) for name, one in rows.items()}


def errors() -> None:
    """Tables 3 to 5, as a picture of ours above the published ones."""
    figure, axes = plt.subplots(2, 2, figsize=(10, 6.5), layout="constrained", sharex=True)
    colours = {"MAP": "C1", "posterior mean": "C2", "Jacobi": "C3", "AC-DC": "C4", "FFDIAG": "C5"}

    def draw(ax: plt.Axes, title: str, least: Any, mean: Any, largest: Any, others: dict) -> None:
        ax.fill_between(NOISE_VARIANCES, least, largest, alpha=0.2, label="range of the draws")
        ax.plot(NOISE_VARIANCES, mean, "o-", label="mean over the draws")
        for name, values in others.items():
            ax.plot(NOISE_VARIANCES, values, ".--", color=colours[name], label=name)
        ax.set(title=title, xscale="log", yscale="log", ylabel="Amari index")

    third, fourth, fifth = map(np.transpose, (TABLE_3, TABLE_4, TABLE_5))
    rivals = dict(zip(("Jacobi", "AC-DC", "FFDIAG"), fifth, strict=True))
    published = {5: (third, {"AC-DC": third[5]}), 10: (fourth, rivals)}
    for (above, below), (count, (table, others)) in zip(axes.T, published.items(), strict=True):
        runs = [_errors(count, variance) for variance in NOISE_VARIANCES]
        ours = {name: np.array([run[name] for run in runs]) for name in runs[0]}
        draws = ours.pop("draws").reshape(len(runs), -1)
        draw(above, f"ours, {count} components", draws.min(1), draws.mean(1), draws.max(1), ours)
        draw(
            below, f"published, {count} components", *table[[0, 1, 3]], {"MAP": table[4], **others}
        )
        below.set_xlabel("noise variance")
    figure.legend(*axes[0, 1].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(FIGURES / "gibbs_errors.png", dpi=80)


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
            amari(part["diagonalizer"], truth) for part in (posterior.draws, best_draw(posterior))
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
    figure.legend(loc="outside right center")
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
    warnings.simplefilter("ignore", UserWarning)
    main(efficiency=efficiency, errors=errors, sines=sines, traces=traces, patterns=patterns)
