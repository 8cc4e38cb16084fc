"""What all posteriors share: diagnostics, continuing a run, and the export to ArviZ."""

import dataclasses
import functools

import arviz
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxjd import bayes, simulate
from jaxjd.bayes._diagnostics import diagnose
from tests.signals import mixture

pytestmark = [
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


@pytest.mark.parametrize("fault", ["none", "too wide", "shifted", "heavy tails", "ties"])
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
    }[fault].astype("f4")
    rhat, ess = (part["x"] for part in jax.jit(diagnose)({"x": draws}))
    assert_allclose(rhat, arviz.rhat(draws), rtol=1e-4)
    assert_allclose(ess, arviz.ess(draws), rtol=0.02)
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


@pytest.mark.filterwarnings("ignore:Estimated shape")
@pytest.mark.parametrize("name", MODELS)
def test_loo_works(name):
    exported = first_run(name).to_arviz()
    (pointwise,) = exported.log_likelihood.data_vars.values()
    loo = arviz.loo(exported)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert -np.inf < elpd < np.log(np.exp(pointwise.values).mean((0, 1))).sum()


def test_the_pointwise_likelihoods_are_normal_densities():
    def one_draw(name):
        posterior = first_run(name)
        draw = {key: np.asarray(array[2, 9], float) for key, array in posterior.draws.items()}
        return draw, posterior.to_arviz().log_likelihood["data"][2, 9]

    draw, found = one_draw("separate")
    covariance = draw["mixing"] @ draw["source_covariance"] @ draw["mixing"].T
    law = stats.multivariate_normal(draw["offset"], covariance + draw["noise_covariance"])
    assert_allclose(found, law.logpdf(DATA), atol=1e-3)

    draw, found = one_draw("subspace")
    covariance = 0.3 * (np.eye(4) + draw["basis"] * (1 / draw["gamma"] - 1) @ draw["basis"].T)
    law = stats.multivariate_normal(cov=covariance)
    assert_allclose(found, law.logpdf(DATA[:20] - DATA.mean(0)), atol=1e-3)
