"""Rowe's Bayesian source separation."""

import copy
import functools
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import multivariate_normal
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxjd
from benchmarks import coverage
from jaxjd import bayes, mcmc
from jaxjd.bayes._empirical import Problem
from jaxjd.bayes._separate_mode import marginal_mode
from jaxjd.mcmc._separation_prior import read_prior
from jaxjd.mcmc._source_separation import SeparationTarget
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
    assert all(mean >= 0.8 for mean, _ in earlier.values()), earlier


@pytest.mark.filterwarnings("ignore::jaxjd.ConvergenceWarning")
def test_a_firm_prior_from_known_sources_covers_the_truth_and_no_more(x64_off):
    options = {"known": True, "strength": 100.0, "num_chains": 1, "num_warmup": 50}
    shares = coverage.by_quantity(
        [coverage.rowe_trial("unequal", True, seed, **options) for seed in range(30)]
    )
    assert all(0.8 <= mean < 0.98 for mean, _ in shares.values()), shares


@pytest.mark.parametrize("n_later", [100, 100_000])
def test_under_a_weak_prior_the_offset_has_the_error_of_the_later_recording(n_later):
    """The source is white, so the variance of a mean is that of a sample over their number."""
    rng, spreads = np.random.default_rng(0), []
    for _ in range(20):
        source = rng.normal(size=(4000, 1))
        data = source * [1e-3, 2] + [1e-3, 2] * rng.normal(size=(4000, 2))
        prior = bayes.separation_prior(data, 1, sources=source, strength=1e-6)
        variants = Problem.read(np.zeros((n_later, 2)), 1, prior, True).variants
        spreads.append(np.var(np.asarray(variants.offset), 0))
    assert_allclose(np.mean(spreads, 0), np.array([2e-6, 8]) / n_later, rtol=0.3)


def test_a_derived_prior_keeps_its_errors_until_it_is_made_explicit(x64_off):
    data, sources, _ = mixture(600, 4, noise=0.1)
    derive = functools.partial(bayes.separation_prior, n_sources=3, sources=sources)
    prior = derive(data)

    def variants(prior):
        return Problem.read(data, 3, prior, True).variants

    assert isinstance(prior, bayes.SeparationPrior) and len(prior) == 10
    for same in (
        pickle.loads(pickle.dumps(prior)),
        copy.copy(prior),
        prior._replace(offset=[0] * 4),
    ):
        jax.tree.map(np.testing.assert_array_equal, variants(same), variants(prior))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        traced = jax.jit(lambda data: variants(derive(data)))(data)
    jax.tree.map(functools.partial(assert_allclose, atol=1e-3), traced, variants(prior))
    assert variants(bayes.SeparationPrior(*prior)) is variants(prior._replace(noise_df=9)) is None


@pytest.mark.filterwarnings("ignore::jaxjd.ConvergenceWarning")
def test_the_variants_move_the_noise_to_the_truth_and_leave_the_likelihood(x64_off):
    rng, deviations = np.random.default_rng(0), coverage.NOISES["unequal"]
    earlier, data = (
        coverage.autoregressive(rng, (0.7, -0.5)) @ coverage.TALL_MIXING.T
        + deviations * rng.normal(size=(coverage.LENGTH, 4))
        for _ in range(2)
    )
    prior, schedule = bayes.separation_prior(earlier, 2), {"num_warmup": 50, "num_draws": 250}
    posterior = bayes.separate(KEY, data, 2, prior=prior, num_chains=1, **schedule)
    lower, upper = np.quantile(posterior.draws["noise_covariance"][..., 0, 0], [0.05, 0.95])
    assert lower < 0.01 < upper < 0.2 * data[:, 0].var()
    # Each of the 14 parameters that the data determine adds at most a half to this variance.
    pytest.importorskip("arviz")
    assert posterior.to_arviz().log_likelihood["data"].values.sum(-1).var() < 14


def mode_problem(conjugate, size, n_sources, vague):
    """Return a target on the host, and a start at the centre of its prior."""
    data, prior = small_problem(conjugate, size, n_sources, 2000 if vague else 30)
    if vague:
        name = "column_covariance" if conjugate else "coefficient_covariance"
        prior = prior._replace(source_mean=None, **{name: 100 * getattr(prior, name)})
    dtype = jnp.zeros(()).dtype
    target = SeparationTarget.of(data.astype(dtype), read_prior(prior, *data.shape, dtype))
    values = prior.mixing, prior.offset, np.eye(size), np.eye(n_sources)
    start = {name: value.astype(dtype) for name, value in zip(NAMES[:4], values, strict=True)}
    return jax.device_get(target), start


@pytest.mark.parametrize(
    ("conjugate", "size", "n_sources", "vague"),
    [(True, 3, 2, False), (False, 2, 3, False), (True, 3, 2, True), (False, 3, 2, True)],
)
def test_the_marginal_mode_is_that_of_a_general_optimizer(conjugate, size, n_sources, vague):
    target, start = mode_problem(conjugate, size, n_sources, vague)
    flat, unravel = ravel_pytree(start)

    def position(vector):
        free = unravel(vector)
        return free | {name: free[name] @ free[name].T for name in NAMES[2:4]}

    loss = jax.jit(jax.value_and_grad(lambda vector: -target.marginal_logdensity(position(vector))))
    best = position(minimize(loss, flat, jac=True, method="BFGS", tol=1e-9).x)
    mode = marginal_mode(target, start)
    for name in mode:
        assert isinstance(mode[name], np.ndarray)
        assert_allclose(mode[name], best[name], atol=1e-4)


def test_the_marginal_mode_in_a_traced_batch_in_single_precision(x64_off):
    target, start = mode_problem(True, 3, 2, False)
    broken = start | {"mixing": start["mixing"] * np.nan}
    starts = jax.tree.map(lambda *both: np.stack(both), start, broken)
    modes = jax.jit(jax.vmap(marginal_mode, (None, 0)))(target, starts)
    for name, expected in marginal_mode(target, start).items():
        assert_allclose(modes[name][0], expected, atol=3e-3)
        assert (
            np.isnan(modes[name][1]).all() and np.isnan(marginal_mode(target, broken)[name]).all()
        )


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
