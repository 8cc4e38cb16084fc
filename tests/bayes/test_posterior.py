"""What all posteriors share: diagnostics, continuing a run, and the export to ArviZ."""

import dataclasses
import functools
import warnings
from types import SimpleNamespace

import arviz
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from jaxjd import ConvergenceWarning, bayes, simulate
from jaxjd._numerics.matching import match_greedily
from jaxjd.bayes._diagnostics import diagnose, diagnostic_fields, warn_if_unreliable
from tests.signals import mixture

pytestmark = [
    pytest.mark.thorough,
    pytest.mark.usefixtures("x64_off"),
    pytest.mark.filterwarnings("ignore::jaxjd.ConvergenceWarning"),
]
KEY, DATA = jax.random.key(0), mixture(300, 4, noise=0.3)[0]
COVARIANCES = np.array([np.cov(part.T) for part in np.split(DATA, 3)])
#: Each model as a function of a key, and the draws that are watched.
MODELS = {
    "diagonalize": (
        lambda key, **options: bayes.diagonalize(
            key, simulate.common_eigenvectors(KEY, 20, 3).matrices, **options
        ),
        "diagonals",
    ),
    "common_components": (
        functools.partial(bayes.common_components, matrices=COVARIANCES, n_samples=100),
        "diagonals",
    ),
    "subspace": (
        functools.partial(
            bayes.subspace,
            data=DATA[:20] - DATA.mean(0),
            prior_basis=np.eye(4, 2),
            concentration=1,
            noise_variance=0.3,
            model="covariance",
        ),
        "gamma",
    ),
    "separate": (functools.partial(bayes.separate, data=DATA, n_sources=3), "noise_covariance"),
}


@functools.cache
def first_run(name):
    return MODELS[name][0](KEY, num_draws=300)


@pytest.mark.parametrize("fault", ["none", "too wide", "shifted", "heavy tails", "ties", "odd"])
def test_rhat_and_ess_are_those_of_arviz(fault):
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(4, 501))
    draws = draws[:, 1:] + 0.8 * draws[:, :-1]
    draws = {
        "none": draws,
        "too wide": draws * [[6], [1], [1], [1]],
        "shifted": draws + np.eye(4, 1),
        "heavy tails": np.exp(3 * draws),
        "ties": draws.round(),
        "odd": draws[:, :201] - 3 * (np.arange(201) == 100),
    }[fault].astype("f4")
    for run in (diagnose, jax.jit(diagnose)):
        rhat, ess, tail = (part["x"] for part in run({"x": draws}))
        assert_allclose(rhat, arviz.rhat(draws), rtol=1e-4)
        assert_allclose(ess, arviz.ess(draws), rtol=1e-3)
        assert_allclose(tail, arviz.ess(draws, method="tail", prob=(0.05, 0.95)), rtol=1e-3)
    assert (rhat > 1.04) == (fault in ("too wide", "shifted"))


@pytest.mark.parametrize("name", MODELS)
def test_a_run_goes_on_from_an_earlier_posterior(name):
    (model, watched), earlier = MODELS[name], first_run(name)
    go_on = functools.partial(model, jax.random.key(1), num_warmup=0, num_draws=300)
    later = go_on(init=earlier)
    spread = np.std(earlier.draws[watched], (0, 1))
    assert np.all(np.abs(later.mean[watched] - earlier.mean[watched]) < spread)
    assert later.logdensity[:, 0].min() > earlier.logdensity.min() - 3 * earlier.logdensity.std()
    # With the same key, only the start can make the first draws differ.
    other = go_on(init=later)
    assert not np.any(other.logdensity[:, 0] == later.logdensity[:, 0])
    with pytest.raises(ValueError, match="same model"):
        go_on(init=dataclasses.replace(earlier, draws={}))


@pytest.mark.parametrize("name", ["diagonalize", "common_components", "subspace"])
def test_a_plain_call_summarizes_as_a_traced_one_does(name):
    plain, traced = first_run(name), jax.jit(functools.partial(MODELS[name][0], num_draws=300))(KEY)
    assert jax.tree.structure(plain) == jax.tree.structure(traced)
    for ours, theirs in zip(*map(jax.tree.leaves, (plain, traced)), strict=True):
        assert isinstance(ours, jax.Array) and (ours.shape, ours.dtype) == (
            theirs.shape,
            theirs.dtype,
        )
    for ours, theirs in zip(plain.summary().values(), traced.summary().values(), strict=True):
        assert np.all(np.abs(ours["mean"] - theirs["mean"]) < 0.3 * ours["sd"] + 1e-5)
        assert_allclose(ours["ess_tail"], theirs["ess_tail"], rtol=0.5)
    for field in ("diagonals", "gamma"):
        assert_allclose(plain.map.get(field, 0), traced.map.get(field, 0), rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_another_length_of_run_compiles_nothing(name, caplog):
    model, earlier = MODELS[name][0], first_run(name)
    with jax.log_compiles():
        later = model(KEY, num_warmup=7, num_draws=77, thin=3, init=earlier, progress=True)
    assert later.logdensity.shape == (4, 77) and "Compiling" not in caplog.text


def test_an_accelerator_may_summarize_on_the_device(monkeypatch):
    expected = first_run("subspace")
    monkeypatch.setattr("jaxjd.bayes._sampler.belongs_on_host", lambda _: False)
    monkeypatch.setattr("jaxjd.bayes._sampler._MOST_ENTRIES_ON_HOST", 0)
    posterior = MODELS["subspace"][0](KEY, num_draws=300)
    assert_allclose(posterior.map["gamma"], expected.map["gamma"], rtol=1e-3)
    assert_allclose(posterior.mean["gamma"], expected.mean["gamma"], rtol=0.1)


def test_many_short_chains_are_judged_by_the_nested_rhat():
    run = functools.partial(MODELS["diagonalize"][0], KEY, num_chains=512, num_draws=8)
    with warnings.catch_warnings(action="error"):
        posterior = run(num_warmup=50)
    assert posterior.rhat["diagonals"].max() > 1.05
    nested = np.asarray(posterior.draws["diagonals"][..., 0, 0], float).reshape(8, 64, 8)
    within = np.mean([one.mean(1).var(ddof=1) + one.var(1, ddof=1).mean() for one in nested])
    expected = np.sqrt(1 + nested.mean((1, 2)).var(ddof=1) / within)
    assert_allclose(posterior.summary()["diagonals"]["nested_rhat"][0, 0], expected, rtol=1e-5)
    with pytest.warns(ConvergenceWarning, match="nested R-hat"):
        run(num_warmup=0, num_draws=4)


def test_chains_that_agree_may_still_be_too_short():
    draws = {"x": np.random.default_rng(0).permuted(np.tile(np.arange(10.0), (2, 2, 1)), axis=2)}
    fields = diagnostic_fields({"x": draws["x"].reshape(2, 20)})
    with pytest.warns(ConvergenceWarning, match="effective sample size"):
        warn_if_unreliable(SimpleNamespace(logdensity=np.zeros((2, 20)), **fields), "")


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("batch", [(), (2,)])
def test_arviz_gets_named_dimensions_and_the_data(name, batch):
    posterior = jax.tree.map(lambda x: np.broadcast_to(x, batch + x.shape), first_run(name))
    exported = posterior.to_arviz()
    for group in (exported.posterior, exported.observed_data, exported.sample_stats):
        assert not [axis for axis in group.dims if "_dim_" in axis]
    assert not batch or "batch_0" in exported.posterior.dims
    (given,) = {"matrices", "data"} & set(exported.observed_data.data_vars)
    assert_allclose(exported.observed_data[given], posterior.observed[given])


@given(seed=st.integers(0, 10_000), size=st.integers(1, 6))
def test_matching_takes_the_closest_pair_first(seed, size):
    closeness = np.random.default_rng(seed).integers(0, 12, (size, size)).astype(float)
    expected, left = np.zeros(size, int), closeness.copy()
    for _ in range(size):
        row, column = divmod(left.argmax(), size)
        expected[row], left[row], left[:, column] = column, -1, -1
    assert match_greedily(closeness).tolist() == expected.tolist()


def elpd_of(posterior):
    loo = arviz.loo(posterior.to_arviz(), pointwise=True)
    return loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo, np.max(loo.pareto_k)


@pytest.mark.parametrize("unit", [1, 1e-3])
def test_loo_finds_the_number_of_common_eigenvectors(unit):
    matrices = unit * simulate.common_eigenvectors(KEY, 40, 5, 2).matrices
    scores, shapes = np.transpose(
        [
            elpd_of(bayes.diagonalize(KEY, matrices, n_components=rank, num_draws=250))
            for rank in (1, 2, 4)
        ]
    )
    assert scores.argmax() == 1 and shapes[1] < 0.7


@pytest.mark.parametrize("unit", [1, 1e-3])
def test_loo_finds_the_rank_of_a_subspace(unit):
    rng = np.random.default_rng(0)
    data = unit * (5 * rng.normal(size=(60, 2)) @ np.eye(2, 6) + rng.normal(size=(60, 6)))
    model = {"concentration": 1, "noise_variance": unit**2, "model": "covariance", "num_draws": 250}
    scores, shapes = np.transpose(
        [elpd_of(bayes.subspace(KEY, data, np.eye(6, rank), **model)) for rank in (1, 2, 4)]
    )
    assert scores.argmax() == 1 and shapes[1] < 0.7


@functools.cache
def from_a_prior(noise):
    """Return a posterior under a prior from a recording with this much noise. `DATA` has 0.3."""
    prior = bayes.separation_prior(mixture(300, 4, noise=noise)[0], 3)
    return bayes.separate(KEY, DATA, 3, prior=prior._replace(source_transforms=None), num_draws=300)


def test_loo_prefers_the_prior_that_fits():
    (right, shape), (wrong, _) = (elpd_of(from_a_prior(noise)) for noise in (0.3, 2))
    assert right > wrong + 10 and shape < 0.7


def test_no_log_likelihood_is_exported_that_would_mislead():
    linear = MODELS["subspace"][0](KEY, model="linear", num_draws=4)
    for posterior in (linear, first_run("common_components"), first_run("separate")):
        assert not hasattr(posterior.to_arviz(), "log_likelihood")


def one_draw(posterior):
    draw = {key: np.asarray(array[2, 9], float) for key, array in posterior.draws.items()}
    (values,) = posterior.to_arviz().log_likelihood.data_vars.values()
    return draw, values[2, 9]


def test_the_pointwise_likelihoods_are_normal_densities():
    draw, found = one_draw(from_a_prior(0.3))
    covariance = draw["mixing"] @ draw["source_covariance"] @ draw["mixing"].T
    law = stats.multivariate_normal(draw["offset"], covariance + draw["noise_covariance"])
    assert_allclose(found, law.logpdf(DATA), atol=1e-3)

    draw, found = one_draw(first_run("subspace"))
    covariance = 0.3 * (np.eye(4) + draw["basis"] * (1 / draw["gamma"] - 1) @ draw["basis"].T)
    law = stats.multivariate_normal(cov=covariance)
    assert_allclose(found, law.logpdf(DATA[:20] - DATA.mean(0)), atol=1e-3)


def test_the_likelihood_of_a_matrix_is_a_mixture_of_students_densities():
    matrices = np.asarray(simulate.common_eigenvectors(KEY, 20, 3).matrices, float)
    prior = bayes.DiagonalizationPrior(2.0, 0.1, 1.5, 4.0)
    draw, found = one_draw(bayes.diagonalize(KEY, matrices, prior=prior, num_draws=300))
    projectors = np.einsum("mi,mj->mij", *[draw["diagonalizer"]] * 2).reshape(3, 9)

    def density(log_spread):
        shape = 0.1 / 2 * (np.eye(9) + np.exp(log_spread) * projectors.T @ projectors)
        given = stats.multivariate_t(shape=shape, df=4).pdf(matrices.reshape(20, 9))
        return given * stats.invgamma(1.5, scale=4).pdf(np.exp(log_spread)) * np.exp(log_spread)

    logs = np.arange(-5, 18, 0.1)
    assert_allclose(found, np.log(0.1 * sum(map(density, logs))), atol=2e-3)
