"""Figures 1 to 9 of the MMSD paper, the map of nonlinearity, and Rowe's Gibbs step.

Run `python -m benchmarks.subspaces [figures] [angles] [map] [rowe]`. The figures are drawn to
`docs/figures/`.
"""

import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from blackjax.util import run_inference_algorithm

from benchmarks import numpy_subspace
from benchmarks.samplers import best_draw
from benchmarks.timing import (
    FIGURES,
    KEYS,
    header,
    main,
    ratio,
    recording,
    row,
    timed,
    working_bytes,
)
from jaxjd import bayes, mcmc, metrics, simulate, subspace

SIZE, RANK, KAPPA, TRIALS = 20, 5, 20.0, 40
PRIOR_BASIS = np.eye(SIZE)[:, :RANK]
COUNTS, DECIBELS = (2, 5, 10, 20), (-5, 0, 5, 10)
SNR_BOUNDS = 10**0.5, 10.0
ESTIMATORS = "MMSD", "MAP", "MMSE", "SVD", "prior alone"


@functools.partial(jax.jit, static_argnums=(0, 3))
def prior_draws(prior: str, key: jax.Array, kappa: float, count: int = TRIALS) -> jax.Array:
    """Return one basis for each trial, each from the end of its own chain."""
    options = {"concentration": kappa, "noise_variance": 1.0, "prior": prior}
    kernel = mcmc.subspace_linear(np.zeros((1, SIZE)), PRIOR_BASIS, **options)

    def draw(key: jax.Array) -> jax.Array:
        return run_inference_algorithm(key, kernel, 30, initial_position=PRIOR_BASIS)[0].position[
            "basis"
        ]

    return jax.vmap(draw)(jax.random.split(key, count))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def energies(
    model: str, prior: str, rows: int, key: jax.Array, count: int, snr: float, assumed_noise: float
) -> jax.Array:
    """Return the fraction of energy of each estimator in each trial.

    Snapshots beyond `count` are zero. The linear model ignores those, which saves compiles.
    """

    def trial(key: jax.Array, truth: jax.Array) -> jax.Array:
        gamma_key, data_key, chain_key, filler_key = jax.random.split(key, 4)
        gamma = jax.random.uniform(gamma_key, (RANK,), float, *(1 / (1 + np.flip(SNR_BOUNDS))))
        data = simulate.snapshots(
            data_key, truth, rows, snr=snr if model == "linear" else 1 / gamma - 1
        )
        data = data * (jnp.arange(rows) < count)[:, None]
        options = {
            "model": model,
            "prior": prior,
            "snr_bounds": None if model == "linear" else SNR_BOUNDS,
        }
        options |= {"concentration": KAPPA, "noise_variance": assumed_noise}
        posterior = bayes.subspace(
            chain_key, data, PRIOR_BASIS, num_chains=1, num_warmup=10, **options
        )
        # With fewer snapshots than RANK, LAPACK would fill in the axes, which are the prior here.
        filler = 1e-9 * jax.random.normal(filler_key, (RANK, SIZE))
        svd = jnp.linalg.svd(jnp.concatenate([data, filler]))[2][:RANK].T
        estimates = posterior.mmsd, best_draw(posterior)["basis"], posterior.mmse, svd, PRIOR_BASIS
        return metrics.fraction_of_energy(jnp.stack(estimates), truth)

    truth_key, trial_key = jax.random.split(key)
    return jax.vmap(trial)(
        jax.random.split(trial_key, TRIALS), prior_draws(prior, truth_key, KAPPA)
    )


def panel(ax: plt.Axes, number: int, model: str, prior: str, by_count: bool) -> None:
    places = COUNTS if by_count else DECIBELS
    points = [(place, 10**0.5) if by_count else (5, 10 ** (place / 10)) for place in places]

    def run(count: int, snr: float, assumed_noise: float = 1.0) -> np.ndarray:
        rows = max(COUNTS) if model == "linear" else count
        return np.asarray(energies(model, prior, rows, KEYS[1], count, snr, assumed_noise))

    def leads(ours: np.ndarray) -> str:
        gaps = ours[..., :1] - results[..., [1, 3, 4]]
        return f"{np.min(gaps.mean(1) / gaps.std(1, ddof=1)) * TRIALS**0.5:.1f}"

    results, informed = np.array([run(*point) for point in points]), ""
    for name, values in zip(ESTIMATORS, results.T, strict=True):
        ax.errorbar(places, values.mean(0), values.std(0) / TRIALS**0.5, marker=".", label=name)
    if not by_count:
        # The flat prior of the linear model takes the SNR to be high. This is exact at any SNR.
        matched = np.array([run(count, snr, 1 + 1 / snr) for count, snr in points])
        ax.plot(places, matched[..., 0].mean(1), "k:", label="MMSD, noise raised for the SNR")
        informed = leads(matched)
    label = "snapshots" if by_count else "SNR (dB), with 5 snapshots"
    ax.set(title=f"{number}: {model}, {prior}", xlabel=label, ylabel="fraction of energy")
    row([ax.get_title(), "snapshots" if by_count else "SNR", leads(results), informed])


def figures() -> None:
    figure, axes = plt.subplots(2, 4, figsize=(14, 6.5), layout="constrained")
    kappas, priors = np.linspace(0, 100, 11), ("bingham", "vmf")
    for prior in priors:
        bases = np.array([prior_draws(prior, KEYS[0], float(kappa)) for kappa in kappas])
        axes[0, 0].plot(
            kappas, metrics.fraction_of_energy(bases, PRIOR_BASIS).mean(1), "o-", label=prior
        )
    axes[0, 0].set(title="1: the priors", xlabel="κ", ylabel="fraction of energy")
    axes[0, 0].legend()

    header(
        "figure",
        "along",
        "least lead of MMSD, in standard errors",
        "with the noise variance raised",
    )
    designs = [("linear", prior, by_count) for prior in priors for by_count in (True, False)]
    for number, design in enumerate(designs + [("covariance", prior, True) for prior in priors], 4):
        panel(axes.flat[number - 3], number, *design)
    axes[1, 3].legend(*axes[0, 2].get_legend_handles_labels(), loc="center")
    axes[1, 3].axis("off")
    figure.savefig(FIGURES / "mmsd.png", dpi=70)


def angles() -> None:
    """Figures 2 and 3: the principal angles between a draw of the prior and its centre."""
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.2), layout="constrained", sharey=True)
    for number, ax, prior in zip((2, 3), axes, ("bingham", "vmf"), strict=True):
        bases = prior_draws(prior, KEYS[0], KAPPA, 2000)
        for index, values in enumerate(np.degrees(metrics.principal_angles(bases, PRIOR_BASIS)).T):
            ax.hist(
                values, np.arange(0, 91, 1.5), density=True, alpha=0.6, label=f"angle {index + 1}"
            )
        ax.set(title=f"{number}: {prior}, κ = {KAPPA:g}", xlabel="degrees")
    axes[0].set_ylabel("density")
    axes[0].legend()
    figure.savefig(FIGURES / "mmsd_angles.png", dpi=80)


def nonlinearity() -> None:
    if (image := recording("jasper_ridge")) is None:
        return
    pixels = image.reshape(-1, 198) / 5000
    compute = functools.partial(subspace.nonlinearity_map, n_components=3, n_neighbors=5, eta=0.5)
    ours, theirs = (
        timed(compute, pixels),
        timed(numpy_subspace.nonlinearity_map, pixels, 3, 5, 0.5, budget=0.5),
    )
    header(
        "Jasper Ridge: ours, ms", "NumPy loop, ms", "speed-up", "largest difference", "compile, s"
    )
    difference = np.abs(ours.result - theirs.result).max()
    times = (
        f"{1e3 * ours.seconds:.0f}",
        f"{1e3 * theirs.seconds:.0f}",
        ratio(theirs.seconds / ours.seconds),
    )
    row([*times, f"{difference:.0e}", f"{ours.first_seconds - ours.seconds:.1f}"])
    header("pixels", "working memory / image")
    for copies in (1, 10):
        tiled = np.tile(pixels, (copies, 1))
        row([len(tiled), f"{working_bytes(compute, tiled) / tiled.nbytes:.1f}"])


def rowe() -> None:
    header("samples of 6 channels", "kernel step, ms", "`separate`, s", "`separate_map`, ms")
    rng = np.random.default_rng(0)
    for count in (5000, 50_000):
        sources = np.sin(np.outer(np.arange(count), [0.1, 0.5, 2]))
        data = sources @ rng.normal(size=(3, 6)) + 0.05 * rng.normal(size=(count, 6))
        kernel = mcmc.source_separation(data, bayes.separation_prior(data, 3))
        step, whole, mode = (
            timed(kernel.step, KEYS[0], kernel.init({})),
            timed(bayes.separate, KEYS[0], data, 3, budget=2),
            timed(bayes.separate_map, data, 3),
        )
        row(
            [
                count,
                f"{1e3 * step.seconds:.1f}",
                f"{whole.seconds:.2f}",
                f"{1e3 * mode.seconds:.0f}",
            ]
        )


if __name__ == "__main__":
    main(figures=figures, angles=angles, map=nonlinearity, rowe=rowe)
