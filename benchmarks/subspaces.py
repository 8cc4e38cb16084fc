"""Figures 1 and 4 to 9 of the MMSD paper, the map of nonlinearity, and Rowe's Gibbs step.

Run `python -m benchmarks.subspaces [figures] [map] [rowe]`. The figures are drawn to
`docs/figures/mmsd.png`.
"""

import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from blackjax.util import run_inference_algorithm

from benchmarks import numpy_subspace
from benchmarks.timing import FIGURES, KEYS, header, main, recording, row, timed, working_bytes
from jaxjd import bayes, mcmc, metrics, simulate, subspace

SIZE, RANK, KAPPA, TRIALS = 20, 5, 20.0, 40
PRIOR_BASIS = np.eye(SIZE)[:, :RANK]
COUNTS, DECIBELS = (2, 5, 10, 20), (-5, 0, 5, 10)
SNR_BOUNDS = 10**0.5, 10.0
ESTIMATORS = "MMSD", "MAP", "MMSE", "SVD", "prior alone"


@functools.partial(jax.jit, static_argnums=0)
def prior_draws(prior: str, key: jax.Array, kappa: float) -> jax.Array:
    """Return one basis for each trial, each from the end of its own chain."""
    options = {"concentration": kappa, "noise_variance": 1.0, "prior": prior}
    kernel = mcmc.subspace_linear(np.zeros((1, SIZE)), PRIOR_BASIS, **options)

    def draw(key: jax.Array) -> jax.Array:
        return run_inference_algorithm(key, kernel, 30, initial_position=PRIOR_BASIS)[0].position[
            "basis"
        ]

    return jax.vmap(draw)(jax.random.split(key, TRIALS))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def energies(model: str, prior: str, count: int, key: jax.Array, snr: float) -> jax.Array:
    """Return the fraction of energy of each estimator in each trial."""

    def trial(given: tuple[jax.Array, jax.Array]) -> jax.Array:
        (gamma_key, data_key, chain_key), truth = jax.random.split(given[0], 3), given[1]
        gamma = jax.random.uniform(gamma_key, (RANK,), float, *(1 / (1 + np.flip(SNR_BOUNDS))))
        data = simulate.snapshots(
            data_key, truth, count, snr=snr if model == "linear" else 1 / gamma - 1
        )
        options = {
            "model": model,
            "prior": prior,
            "snr_bounds": None if model == "linear" else SNR_BOUNDS,
        }
        posterior = bayes.subspace(
            chain_key,
            data,
            PRIOR_BASIS,
            concentration=KAPPA,
            noise_variance=1,
            num_chains=1,
            num_warmup=10,
            **options,
        )
        # With fewer snapshots than RANK, LAPACK would fill in the axes, which are the prior here.
        filler = 1e-9 * jax.random.normal(gamma_key, (RANK, SIZE))
        svd = jnp.linalg.svd(jnp.concatenate([data, filler]))[2][:RANK].T
        estimates = posterior.mmsd, posterior.map["basis"], posterior.mmse, svd, PRIOR_BASIS
        return metrics.fraction_of_energy(jnp.stack(estimates), truth)

    truth_key, trial_key = jax.random.split(key)
    return jax.lax.map(
        trial, (jax.random.split(trial_key, TRIALS), prior_draws(prior, truth_key, KAPPA))
    )


def figures() -> None:
    figure, axes = plt.subplots(2, 4, figsize=(14, 6.5), layout="constrained")
    kappas = np.linspace(0, 100, 11)
    for prior in ("bingham", "vmf"):
        shares = [
            metrics.fraction_of_energy(prior_draws(prior, KEYS[0], kappa), PRIOR_BASIS).mean()
            for kappa in kappas
        ]
        axes[0, 0].plot(kappas, shares, "o-", label=prior)
    axes[0, 0].set(title="1: the priors", xlabel="κ", ylabel="fraction of energy")
    axes[0, 0].legend()

    header("figure", *ESTIMATORS, "least lead of MMSD, in standard errors")
    designs = [("linear", prior, axis) for prior in ("bingham", "vmf") for axis in ("K", "SNR")]
    designs += [("covariance", prior, "K") for prior in ("bingham", "vmf")]
    for number, (ax, (model, prior, axis)) in enumerate(
        zip(axes.flat[1:], designs, strict=False), 4
    ):
        points = (
            [(count, 5) for count in COUNTS] if axis == "K" else [(5, level) for level in DECIBELS]
        )
        results = np.array(
            [energies(model, prior, count, KEYS[1], 10 ** (level / 10)) for count, level in points]
        )
        for name, values in zip(ESTIMATORS, results.T, strict=True):
            errors = values.std(0) / np.sqrt(TRIALS)
            ax.errorbar(
                COUNTS if axis == "K" else DECIBELS, values.mean(0), errors, marker=".", label=name
            )
        label = "snapshots" if axis == "K" else "SNR (dB), with 5 snapshots"
        ax.set(title=f"{number}: {model}, {prior}", xlabel=label, ylabel="fraction of energy")
        leads = results[..., :1] - results[..., [1, 3, 4]]
        lead = np.min(leads.mean(1) / leads.std(1, ddof=1) * np.sqrt(TRIALS))
        row(
            [
                f"{number}: {model}, {prior}, by {axis}",
                *(f"{x:.3f}" for x in results.mean((0, 1))),
                f"{lead:.1f}",
            ]
        )
    axes[1, 3].legend(*axes[0, 1].get_legend_handles_labels(), loc="center")
    axes[1, 3].axis("off")
    figure.savefig(FIGURES / "mmsd.png", dpi=70)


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
        f"{theirs.seconds / ours.seconds:.0f}×",
    )
    row([*times, f"{difference:.0e}", f"{ours.first_seconds - ours.seconds:.1f}"])
    header("pixels", "working memory / image")
    for copies in (1, 10):
        tiled = np.tile(pixels, (copies, 1))
        row([len(tiled), f"{working_bytes(compute, tiled) / tiled.nbytes:.1f}"])


def rowe() -> None:
    header("samples of 6 channels", "kernel step, ms", "`separate`, s", "`separate_map`, ms")
    rng = np.random.default_rng(0)
    for count in (5000, 50_000, 500_000):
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
    main(figures=figures, map=nonlinearity, rowe=rowe)
