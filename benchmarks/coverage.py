"""How often nominal 90% intervals hold the truth, over simulated data sets.

Run `python -m benchmarks.coverage [bootstrap] [separate] [posteriors] [cost]`. The standard error
is that of the mean over data sets, since the entries of one data set are not independent.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.optimize import linear_sum_assignment
from scipy.signal import lfilter

from jaxjd import bayes, separation

MIXING = np.array([[1, 0.6, 0.3], [0.5, 1, 0.4], [0.2, 0.7, 1]])
AXES = np.linalg.qr(np.sin(np.arange(1, 17.0) ** 2).reshape(4, 4))[0]
VARIANCES = np.array([[8, 3, 1, 0.3], [5, 1, 2, 0.5], [9, 4, 0.6, 1.2]])
LENGTH, NUM_SETS = 5000, 100
LEVEL = 0.9
#: Two sources on four channels, and the standard deviations of their noise.
TALL_MIXING = np.array([[1, 0.6], [0.5, 1], [0.2, -0.7], [-0.8, 0.3]])
NOISES = {"equal": np.full(4, 0.3), "unequal": np.array([0.1, 0.1, 0.3, 0.6])}
#: The share of each quantity's entries that one data set covers.
Shares = dict[str, float]
#: NumPy's rules for the quantiles of n draws. `summary` uses the first, whose intervals fall short
#: of their level by a factor (n − 1) / (n + 1). Those of the second hold it with few draws too.
QuantileRule = Literal["linear", "weibull"]


def autoregressive(rng: np.random.Generator, poles: tuple[float, ...]) -> np.ndarray:
    shocks = rng.normal(size=(len(poles), LENGTH + 500))
    pairs = zip(poles, shocks, strict=True)
    return np.transpose([lfilter([(1 - p * p) ** 0.5], [1, -p], one)[500:] for p, one in pairs])


def gamma_distributed(rng: np.random.Generator, shapes: tuple[float, ...]) -> np.ndarray:
    """The larger its shape, the nearer a source is to a Gaussian."""
    return (rng.gamma(shapes, size=(LENGTH, len(shapes))) - shapes) / np.sqrt(shapes)


def modulated(rng: np.random.Generator, depth: float) -> np.ndarray:
    powers = 1 + depth * np.sin(2 * np.pi * np.arange(LENGTH)[:, None] / LENGTH * [1, 2, 3])
    return np.sqrt(powers) * autoregressive(rng, (0.5, 0.2, -0.3))


#: For each method, well and badly separated sources of unit variance.
DESIGNS = {
    ("sobi", "well"): functools.partial(autoregressive, poles=(0.9, 0.5, -0.3)),
    ("sobi", "badly"): functools.partial(autoregressive, poles=(0.7, 0.6, 0.5)),
    ("jade", "well"): functools.partial(gamma_distributed, shapes=(2, 3, 4)),
    ("jade", "badly"): functools.partial(gamma_distributed, shapes=(10, 15, 20)),
    ("nonstationary", "well"): functools.partial(modulated, depth=0.9),
    ("nonstationary", "badly"): functools.partial(modulated, depth=0.25),
}


def matching(rows: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return the signed permutation that puts the true rows in the order and signs of `rows`."""
    overlap = np.asarray(rows) @ np.linalg.pinv(truth)
    order = np.eye(len(truth))[linear_sum_assignment(-np.abs(overlap))[1]]
    return order * np.sign(overlap)


def within(draws: np.ndarray, truth: np.ndarray, rule: QuantileRule = "linear") -> float:
    """Return the share of the true entries that lie in their central intervals."""
    draws = np.asarray(draws).reshape(-1, *np.shape(truth))
    lower, upper = np.quantile(draws, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], 0, method=rule)
    return float(np.mean((lower <= truth) & (truth <= upper)))


def covered(draws: np.ndarray, truth: np.ndarray, rule: QuantileRule = "linear") -> float:
    """Return the same for rows whose order and signs are free."""
    mean = np.reshape(draws, (-1, *truth.shape)).mean(0)
    return within(draws, matching(mean, truth) @ truth, rule)


def of_posterior(posterior: bayes.Posterior, truth: dict[str, np.ndarray]) -> Shares:
    """Return the shares for every quantity that the summary shows."""
    return {
        name: float(np.mean((row["lower"] <= truth[name]) & (truth[name] <= row["upper"])))
        for name, row in posterior.summary(LEVEL).items()
    }


def mean_and_error(shares: Sequence[float]) -> tuple[float, float]:
    """Return the coverage over independent data sets, and its standard error."""
    return float(np.mean(shares)), float(np.std(shares, ddof=1) / len(shares) ** 0.5)


def of_bootstrap(result: separation.Bootstrap, rule: QuantileRule) -> Shares:
    return {
        "unmixing": covered(result.unmixing, np.linalg.inv(MIXING), rule),
        "mixing": covered(np.asarray(result.mixing).mT, MIXING.T, rule),
    }


def bootstrap_trial(
    method: str, kind: str, seed: int, num_draws: int = 200, rule: QuantileRule = "linear"
) -> Shares:
    data = DESIGNS[method, kind](np.random.default_rng(seed)) @ MIXING.T
    separator, key = getattr(separation, method), jax.random.key(seed)
    return of_bootstrap(separation.bootstrap(key, data, separator, num_draws=num_draws), rule)


def runs_trial(count: int, seed: int, rule: QuantileRule = "linear", **options: Any) -> Shares:
    """Runs have about 500 samples, and the power of each source varies by 40% around 1."""
    rng = np.random.default_rng(seed)
    sources = [DESIGNS["sobi", "well"](rng)[: 500 + number % 2] for number in range(count)]
    runs = [np.sqrt(rng.gamma(6, 1 / 6, 3)) * run @ MIXING.T for run in sources]
    return of_bootstrap(separation.bootstrap(jax.random.key(seed), runs, **options), rule)


def gibbs_recipe_trial(seed: int) -> Shares:
    """Section 4.3 of Zhong and Girolami: the sampler on the lagged covariances."""
    white = separation.whiten(DESIGNS["sobi", "well"](np.random.default_rng(seed)) @ MIXING.T)
    lagged = separation.lagged_covariances(white.signals, 50, symmetrize=False)
    posterior = bayes.diagonalize(jax.random.key(seed), lagged, num_draws=250)
    unmixings = posterior.draws["diagonalizer"] @ white.whitener
    return {"unmixing": covered(unmixings, np.linalg.inv(MIXING))}


def rowe_trial(
    noise: str,
    earlier: bool,
    seed: int,
    *,
    known: bool = False,
    earlier_length: int = LENGTH,
    strength: float = 1.0,
    **schedule: int,
) -> Shares:
    """The prior may come from an `earlier` recording, whose sources may be `known`."""
    rng, deviations = np.random.default_rng(seed), NOISES[noise]

    def record(length: int) -> tuple[np.ndarray, np.ndarray]:
        sources = autoregressive(rng, (0.7, -0.5))[:length]
        return 1 + sources @ TALL_MIXING.T + deviations * rng.normal(size=(length, 4)), sources

    (data, _), (other, sources), prior = record(LENGTH), record(earlier_length), None
    if earlier:
        prior = bayes.separation_prior(
            other, 2, sources=sources if known else None, strength=strength
        )
    posterior = bayes.separate(
        jax.random.key(seed), data, 2, prior=prior, num_draws=250, **schedule
    )
    truth = {
        "mixing": TALL_MIXING @ matching(posterior.mean["mixing"].T, TALL_MIXING.T).T,
        "offset": np.ones(4),
        "noise_covariance": np.diag(deviations**2),
        "source_covariance": np.eye(2),
    }
    # The zeros off the diagonal would hide a variance that is missed.
    variances = np.diagonal(posterior.draws["noise_covariance"], 0, -2, -1)
    return of_posterior(posterior, truth) | {
        "diag(noise_covariance)": within(variances, deviations**2)
    }


def _with_axes(posterior: bayes.Posterior, values: np.ndarray, **more: np.ndarray) -> Shares:
    moves = matching(posterior.mean["diagonalizer"], AXES)
    truth = {"diagonalizer": moves @ AXES, "diagonals": values @ np.abs(moves).T}
    return of_posterior(posterior, truth | more)


def common_components_trial(count: int, seed: int) -> Shares:
    samples = np.random.default_rng(seed).normal(size=(3, count, 4)) * np.sqrt(VARIANCES[:, None])
    matrices = np.array([np.cov((group @ AXES).T) for group in samples])
    posterior = bayes.common_components(jax.random.key(seed), matrices, count, num_draws=250)
    return _with_axes(posterior, VARIANCES)


def close_groups_trial(prior_shape: Any, seed: int) -> Shares:
    rng = np.random.default_rng(seed)
    variances = np.exp(0.1 * rng.normal(size=(20, 4)))
    samples = rng.normal(size=(20, 100, 4)) * np.sqrt(variances[:, None])
    matrices = np.array([np.cov((group @ AXES).T) for group in samples])
    options = {"prior_shape": prior_shape, "num_draws": 250}
    return _with_axes(
        bayes.common_components(jax.random.key(seed), matrices, 100, **options), variances
    )


def diagonalize_trial(seed: int) -> Shares:
    """The variances of the eigenvalues come from their default prior."""
    rng, noise = np.random.default_rng(seed), np.geomspace(0.01, 1, 20)
    spreads = 1 / rng.chisquare(1, 20)
    values = np.sqrt(noise * spreads)[:, None] * rng.normal(size=(20, 4))
    errors = np.sqrt(noise)[:, None, None] * rng.normal(size=(20, 4, 4))
    matrices = AXES.T * values[:, None] @ AXES + errors
    posterior = bayes.diagonalize(jax.random.key(seed), matrices, num_draws=250)
    return _with_axes(posterior, values, noise_variance=noise, prior_variance=spreads)


def subspace_trial(seed: int) -> Shares:
    """The basis and `γ` come from the prior: they are uniform, the latter for an SNR of 3 to 30."""
    rng = np.random.default_rng(seed)
    basis, gamma = np.linalg.qr(rng.normal(size=(6, 2)))[0], np.sort(rng.uniform(1 / 31, 1 / 4, 2))
    data = np.sqrt(1 / gamma - 1) * rng.normal(size=(20, 2)) @ basis.T + rng.normal(size=(20, 6))
    model = {"concentration": 0, "noise_variance": 1, "model": "covariance", "snr_bounds": (3, 30)}
    posterior = bayes.subspace(jax.random.key(seed), data, np.eye(6, 2), **model, num_draws=250)
    turn = orthogonal_procrustes(basis, posterior.mmsd)[0]
    return of_posterior(posterior, {"basis": basis @ turn, "gamma": gamma})


def by_quantity(trials: Sequence[Shares]) -> dict[str, tuple[float, float]]:
    """Return `mean_and_error` for each quantity."""
    return {name: mean_and_error([trial[name] for trial in trials]) for name in trials[0]}


def report(trials: dict[str, Callable[[int], Shares]]) -> None:
    from benchmarks.timing import header, row

    warnings.simplefilter("ignore", UserWarning)
    for number, (name, trial) in enumerate(trials.items()):
        results = by_quantity([trial(seed) for seed in range(NUM_SETS)])
        if number == 0:
            header("method", *(f"`{quantity}`" for quantity in results))
        row([name, *(f"{100 * mean:.0f} ± {100 * error:.0f}" for mean, error in results.values())])


def bootstraps() -> None:
    trials = {
        f"`{method}`, {kind} separated": functools.partial(bootstrap_trial, method, kind)
        for method, kind in DESIGNS
    }
    for count in (10, 40):
        trials[f"`sobi`, {count} runs of different power"] = functools.partial(runs_trial, count)
    report(trials)


def separate() -> None:
    trials = {
        f"{prior}, {noise} noise": functools.partial(rowe_trial, noise, earlier)
        for prior, earlier in [("default prior", False), ("prior from an earlier recording", True)]
        for noise in NOISES
    }
    variations: dict[str, dict[str, Any]] = {
        "a tenth as long": {"earlier_length": LENGTH // 10},
        "`strength=0.01`": {"strength": 0.01},
        "known sources": {"known": True},
    }
    for name, options in variations.items():
        trials[f"the same, {name}"] = functools.partial(rowe_trial, "unequal", True, **options)
    report(trials)


def posteriors() -> None:
    report(
        {
            f"`common_components`, {count} samples a group": functools.partial(
                common_components_trial, count
            )
            for count in (50, 500)
        }
        | {
            f"`common_components`, 20 close groups, {name} prior": functools.partial(
                close_groups_trial, shape
            )
            for name, shape in [("default", 0.0), ("learned", "learned")]
        }
    )
    report({"`diagonalize`": diagonalize_trial})
    report({"`subspace`, covariance model": subspace_trial})
    report({"`diagonalize` of whitened lagged covariances": gibbs_recipe_trial})


def cost() -> None:
    from benchmarks.timing import header, recording, row, timed

    if (eeg := recording("eeg")) is None:
        return
    one = timed(separation.sobi, eeg, budget=2).seconds
    draws = timed(separation.bootstrap, jax.random.key(0), eeg, budget=3)
    header("SOBI on the EEG: one fit, ms", "200 draws, s", "first call, s", "share of 200 fits")
    row(
        [
            f"{1e3 * one:.0f}",
            f"{draws.seconds:.2f}",
            f"{draws.first_seconds:.2f}",
            f"{draws.seconds / (200 * one):.2f}",
        ]
    )


if __name__ == "__main__":
    # Importing that turns on double precision, which the tests that use this file must not get.
    from benchmarks.timing import main

    main(bootstrap=bootstraps, separate=separate, posteriors=posteriors, cost=cost)
