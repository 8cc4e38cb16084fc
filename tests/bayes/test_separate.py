"""Rowe's Bayesian source separation."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal
from numpy.testing import assert_allclose

import jaxjd
from benchmarks import coverage
from jaxjd import bayes, mcmc
from tests.monte_carlo import KEY, LIMIT, batch_means, discrepancy, run
from tests.signals import least_correlation, mixture

pytestmark = pytest.mark.thorough

NAMES = "mixing", "offset", "noise_covariance", "source_covariance", "sources"


def small_problem(conjugate, size=3, n_sources=2, count=30):
    rng = np.random.default_rng(0)
    mixing, source_mean = rng.normal(size=(size, n_sources)), rng.normal(size=(count, n_sources))
    data = (source_mean + rng.normal(size=source_mean.shape)) @ mixing.T + rng.normal(
        2, 1, (count, size)
    )
    width = (n_sources + 1) * (1 if conjugate else size)
    spread = {
        "column_covariance" if conjugate else "coefficient_covariance": 0.1 * np.eye(width) + 0.02
    }
    scales = 12.0, 8 * np.eye(size) + 1, 11.0, 8 * np.eye(n_sources) + 1
    return data, bayes.SeparationPrior(
        mixing, np.full(size, 2.0), *scales, source_mean=source_mean, **spread
    )


def log_posterior(position, data, prior):
    """The model written out from its densities."""
    mixing, offset, noise, spread, sources = (position[name] for name in NAMES)
    noise, spread = (noise + noise.T) / 2, (spread + spread.T) / 2
    conjugate = prior.coefficient_covariance is None
    covariance = (
        jnp.kron(noise, prior.column_covariance) if conjugate else prior.coefficient_covariance
    )
    coefficients = jnp.column_stack([offset, mixing]).ravel()
    total = multivariate_normal.logpdf(
        coefficients, np.column_stack([prior.offset, prior.mixing]).ravel(), covariance
    )
    total += multivariate_normal.logpdf(data, offset + sources @ mixing.T, noise).sum()
    total += multivariate_normal.logpdf(sources, prior.source_mean, spread).sum()
    for matrix, df, scale in [
        (noise, prior.noise_df, prior.noise_scale),
        (spread, prior.source_df, prior.source_scale),
    ]:
        total -= (df + len(scale) + 1) / 2 * jnp.linalg.slogdet(matrix)[1] + jnp.trace(
            jnp.linalg.solve(matrix, scale)
        ) / 2
    return total


@pytest.mark.parametrize(
    ("conjugate", "size", "n_sources"), [(True, 3, 2), (False, 3, 2), (True, 2, 3)]
)
def test_icm_never_descends_and_ends_at_a_stationary_point(conjugate, size, n_sources):
    data, prior = small_problem(conjugate, size, n_sources)
    with pytest.warns(jaxjd.ConvergenceWarning, match="max_steps"):
        path = [
            bayes.separate_map(data, n_sources, prior=prior, max_steps=steps) for steps in range(12)
        ]
    path.append(bayes.separate_map(data, n_sources, prior=prior))
    positions = [{name: getattr(mode, name) for name in NAMES} for mode in path]
    measure = jax.jit(jax.value_and_grad(lambda position: log_posterior(position, data, prior)))
    heights = np.array([measure(position)[0] for position in positions])
    assert np.all(np.diff(heights) > 0)
    assert_allclose(np.diff([mode.logdensity for mode in path]), np.diff(heights), atol=1e-9)
    assert max(np.abs(slope).max() for slope in measure(positions[-1])[1].values()) < 1e-6


@pytest.mark.parametrize("conjugate", [True, False])
def test_the_compressed_sampler_agrees_with_the_kernel(conjugate):
    data, prior = small_problem(conjugate)
    posterior = bayes.separate(KEY, data, 2, prior=prior, store_sources=True, num_draws=2000)
    draws, _ = run(mcmc.source_separation(data, prior), {}, 2100, chains=4)
    for name in NAMES:
        pair = (
            np.reshape(part, (8000, -1)) for part in (posterior.draws[name], draws[name][:, 100:])
        )
        assert discrepancy(*(batch_means(np.hstack([part, part**2])) for part in pair)) < LIMIT
    assert_allclose(posterior.mean["sources"], draws["sources"].mean((0, 1)), atol=0.06)
    assert_allclose(posterior.source_variance, draws["sources"].var((0, 1)), rtol=0.1)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_real_sounds_are_recovered_at_the_defaults(recording, dtype):
    sounds, rng = recording("sounds").astype(float), np.random.default_rng(0)
    sounds = (sounds - sounds.mean(0)) / sounds.std(0)
    clean = sounds @ rng.normal(size=(6, 3)).T
    data = (
        clean + 0.05 * clean.std() * rng.normal(size=clean.shape) + 3 * rng.normal(size=6)
    ).astype(dtype)
    posterior, mode = bayes.separate(KEY, data, 3), bayes.separate_map(data, 3)
    assert "sources" not in posterior.draws and mode.sources.dtype == dtype
    assert least_correlation(posterior.mean["sources"], sounds) > 0.95
    assert least_correlation(mode.sources, sounds) > 0.95
    # Only the noise outside the span of the mixing can be told from the sources.
    outside = np.linalg.svd(clean[:3])[2][3:]
    noise = outside @ posterior.mean["noise_covariance"] @ outside.T / (0.05 * clean.std()) ** 2
    assert_allclose(noise, np.eye(3), atol=0.1)


def test_a_prior_from_an_earlier_recording_separates_a_later_one():
    data, sources, _ = mixture(8000, 5, noise=0.05)
    data = data * [1e-6, 1, 1, 1e4, 1]
    for options in ({}, {"conjugate": False}, {"sources": sources[:6000]}):
        prior = bayes.separation_prior(data[:6000], 3, **options)
        assert (
            least_correlation(
                bayes.separate_map(data[6000:], 3, prior=prior).sources, sources[6000:]
            )
            > 0.98
        )


@pytest.mark.parametrize("size", [2, 3])
def test_the_default_prior_without_spare_channels_in_a_batch(size):
    data, sources, _ = mixture(3000, size)
    modes = jax.jit(bayes.separate_map, static_argnums=1)(np.array([data, data * np.nan]), 3)
    assert modes.status.tolist() == [jaxjd.Status.CONVERGED, jaxjd.Status.NOT_FINITE]
    assert_allclose(
        modes.sources[0] @ modes.mixing[0].T + modes.offset[0], data, atol=0.1 * data.std()
    )
    if size == 3:
        assert least_correlation(modes.sources[0], sources) > 0.98


def test_a_step_is_linear_in_the_samples():
    def flops(count):
        data, prior = small_problem(True, count=count)
        kernel = mcmc.source_separation(data, prior)
        return jax.jit(kernel.step).lower(KEY, kernel.init({})).cost_analysis()["flops"]

    assert flops(10_000) < 10 * flops(1000)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise_df": 2}, "noise_df is 2.0, but must be finite and above 2.*improper"),
        ({"source_df": 0.5}, "source_df.*degrees of freedom"),
        ({"noise_scale": np.ones((3, 3))}, "noise_scale is not positive definite"),
        ({"column_covariance": -np.eye(3)}, "column_covariance is not positive definite"),
        ({"coefficient_covariance": np.eye(9)}, "exactly one"),
        ({"offset": [0, np.nan, 0]}, r"offset\[1\] is NaN"),
        ({"source_mean": np.zeros((5, 2))}, "source_mean must have shape"),
    ],
)
def test_a_bad_prior_is_named(change, message):
    data, prior = small_problem(True)
    with pytest.raises(ValueError, match=message):
        bayes.separate(KEY, data, 2, prior=prior._replace(**change))


def test_bad_data_are_named():
    data, prior = small_problem(True)
    with pytest.raises(ValueError, match=r"data\[0, 0\] is NaN"):
        bayes.separate_map(data * np.nan, 2)
    with pytest.raises(ValueError, match="samples must be in rows"):
        bayes.separate_map(data.T, 2)
    with pytest.raises(ValueError, match="for 3 sources"):
        bayes.separate_map(data, 3, prior=prior)


@pytest.mark.filterwarnings("ignore::jaxjd.ConvergenceWarning")
@pytest.mark.parametrize("noise", coverage.NOISES)
def test_the_blind_priors_cover_the_truth(noise, x64_off):
    """What the data cannot identify is covered more often than the level says."""
    cheap = {"num_chains": 1, "num_warmup": 50}
    default = coverage.by_quantity(
        [coverage.rowe_trial(noise, False, seed, **cheap) for seed in range(60)]
    )
    assert len(default) == 5 and all(mean >= 0.8 for mean, _ in default.values()), default
    assert default["offset"][0] < 0.98
    earlier = coverage.by_quantity(
        [coverage.rowe_trial(noise, True, seed, **cheap) for seed in range(20)]
    )
    assert earlier["mixing"][0] >= 0.8


@pytest.mark.filterwarnings("ignore::jaxjd.ConvergenceWarning")
def test_the_default_prior_is_the_same_under_jit_and_gives_the_offset_its_error(x64_off):
    rng = np.random.default_rng(0)
    sources = rng.normal(size=(3000, 2)) * np.repeat([[1.8, 0.2], [0.2, 1.8]], 1500, 0) ** 0.5
    data = np.float32(sources @ coverage.TALL_MIXING.T + 0.3 * rng.normal(size=(3000, 4)))
    run = functools.partial(bayes.separate, KEY, n_sources=2, num_draws=250)
    plain, traced = run(data).summary(), jax.jit(run)(data).summary()
    assert_allclose(plain["offset"]["sd"], data.std(0) / 3000**0.5, rtol=0.4)
    for name in plain:
        assert_allclose(traced[name]["sd"], plain[name]["sd"], rtol=0.3)
        assert np.all(np.abs(traced[name]["mean"] - plain[name]["mean"]) < 0.3 * plain[name]["sd"])


def test_a_step_calls_nothing_that_openblas_spreads_over_threads():
    kernel = mcmc.source_separation(*small_problem(True))
    text = jax.jit(kernel.step).lower(KEY, kernel.init({})).as_text()
    assert set(re.findall(r"custom_call @(\w+)", text)) == {"lapack_dpotrf_ffi"}
    assert "triangular_solve" not in text
