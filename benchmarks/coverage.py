"""How often nominal 90% intervals hold the truth, over simulated data sets.

Run `python -m benchmarks.coverage [bootstrap] [posteriors] [cost]`. The standard error is that of
the mean over data sets, since the entries of one data set are not independent.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Literal

import jax
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.signal import lfilter

import jaxjd
from jaxjd import bayes, separation

MIXING = np.array([[1, 0.6, 0.3], [0.5, 1, 0.4], [0.2, 0.7, 1]])
AXES = np.linalg.qr(np.sin(np.arange(1, 17.0) ** 2).reshape(4, 4))[0]
VARIANCES = np.array([[8, 3, 1, 0.3], [5, 1, 2, 0.5], [9, 4, 0.6, 1.2]])
LENGTH, NUM_SETS = 5000, 200
LEVEL = 0.9
Trial = Callable[[int], float]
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


def covered(draws: np.ndarray, truth: np.ndarray, rule: QuantileRule = "linear") -> float:
    """Return the share of the true rows' entries in their intervals, in matched order and sign."""
    draws = np.asarray(draws).reshape(-1, *truth.shape)
    overlap = truth @ np.linalg.pinv(draws.mean(0))
    order = linear_sum_assignment(-np.abs(overlap))[1]
    signed = draws[:, order] * np.sign(np.diagonal(overlap[:, order]))[:, None]
    lower, upper = np.quantile(signed, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], 0, method=rule)
    return float(np.mean((lower <= truth) & (truth <= upper)))


def mean_and_error(shares: Sequence[float]) -> tuple[float, float]:
    """Return the coverage over independent data sets, and its standard error."""
    return float(np.mean(shares)), float(np.std(shares, ddof=1) / len(shares) ** 0.5)


def bootstrap_trial(
    method: str, kind: str, seed: int, num_draws: int = 200, rule: QuantileRule = "linear"
) -> float:
    data = DESIGNS[method, kind](np.random.default_rng(seed)) @ MIXING.T
    separator = getattr(separation, method)
    result = separation.bootstrap(jax.random.key(seed), data, separator, num_draws=num_draws)
    return covered(result.unmixing, np.linalg.inv(MIXING), rule)


def gibbs_recipe_trial(seed: int) -> float:
    """Section 4.3 of Zhong and Girolami: the sampler on the lagged covariances."""
    white = separation.whiten(DESIGNS["sobi", "well"](np.random.default_rng(seed)) @ MIXING.T)
    lagged = separation.lagged_covariances(white.signals, 50, symmetrize=False)
    posterior = bayes.diagonalize(jax.random.key(seed), lagged, num_draws=250)
    return covered(posterior.draws["diagonalizer"] @ white.whitener, np.linalg.inv(MIXING))


def rowe_trial(
    earlier: bool, seed: int, length: int = LENGTH, rule: QuantileRule = "linear", **schedule: int
) -> float:
    rng = np.random.default_rng(seed)
    data, other = (DESIGNS["sobi", "well"](rng)[:length] @ MIXING.T for _ in range(2))
    prior = bayes.separation_prior(other, 3) if earlier else None
    posterior = bayes.separate(
        jax.random.key(seed), data, 3, prior=prior, num_draws=250, **schedule
    )
    return covered(posterior.draws["mixing"].mT, MIXING.T, rule)


def common_components_trial(count: int, seed: int) -> float:
    samples = np.random.default_rng(seed).normal(size=(3, count, 4)) * np.sqrt(VARIANCES[:, None])
    matrices = np.array([np.cov((group @ AXES).T) for group in samples])
    posterior = bayes.common_components(jax.random.key(seed), matrices, count, num_draws=250)
    return covered(posterior.draws["diagonalizer"], AXES)


def report(trials: dict[str, Trial]) -> None:
    from benchmarks.timing import header, row

    warnings.simplefilter("ignore", jaxjd.ConvergenceWarning)
    header("method", "coverage, %", "standard error")
    for name, trial in trials.items():
        mean, error = mean_and_error([trial(seed) for seed in range(NUM_SETS)])
        row([name, f"{100 * mean:.1f}", f"{100 * error:.1f}"])


def bootstraps() -> None:
    report(
        {
            f"`bootstrap` of `{method}`, {kind} separated": functools.partial(
                bootstrap_trial, method, kind
            )
            for method, kind in DESIGNS
        }
    )


def posteriors() -> None:
    report(
        {
            "`bayes.separate`, default prior": functools.partial(rowe_trial, False),
            "`bayes.separate`, prior from an earlier recording": functools.partial(
                rowe_trial, True
            ),
            "`bayes.common_components`, 50 samples a group": functools.partial(
                common_components_trial, 50
            ),
            "`bayes.common_components`, 500 samples a group": functools.partial(
                common_components_trial, 500
            ),
            "`bayes.diagonalize` of whitened lagged covariances": gibbs_recipe_trial,
        }
    )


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

    main(bootstrap=bootstraps, posteriors=posteriors, cost=cost)
