"""A call means the same plain and traced, as a function and as an estimator, at any lengths."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris

from jaxjd import estimators, separation
from tests.signals import autoregressive

pytestmark = pytest.mark.usefixtures("x64_off")
RNG = np.random.default_rng(0)
POWERS = np.repeat(RNG.gamma(2, size=(12, 3)), 200, 0) ** 0.5
RUNS = list(np.reshape(POWERS * autoregressive(RNG, 2400, 3) @ RNG.normal(size=(3, 3)), (3, -1, 3)))
RUNS[1] = RUNS[1] + 7
LABELS = np.arange(40) % 2


@pytest.mark.parametrize(
    ("function", "estimator"),
    [("sobi", "SOBI"), ("jade", "JADE"), ("nonstationary", "Nonstationary"), ("spectral", "AJDC")],
)
def test_runs_of_equal_length(function, estimator):
    separate = functools.partial(getattr(separation, function), runs=True)
    model = getattr(estimators, estimator)().fit(RUNS)
    for found in (separate(RUNS), separate(np.array(RUNS)), jax.jit(separate)(RUNS)):
        assert_allclose(found.unmixing, model.components_, atol=2e-3 * abs(model.components_).max())
        assert_allclose(found.sources, model.transform(RUNS), atol=0.05)


@pytest.mark.filterwarnings("error")
def test_only_a_list_of_equal_lengths_is_ambiguous():
    with pytest.warns(UserWarning, match="runs=True") as told:
        assert separation.sobi(RUNS).unmixing.shape == (3, 3, 3)
    assert told[0].filename == __file__
    assert separation.sobi(RUNS, runs=False).unmixing.shape == (3, 3, 3)
    assert separation.sobi(np.array(RUNS)).unmixing.shape == (3, 3, 3)
    assert separation.sobi([RUNS[0], RUNS[1][1:]]).unmixing.shape == (3, 3)
    drawn = separation.bootstrap(jax.random.key(0), RUNS, runs=True, num_draws=4, block_length=20)
    assert drawn.unmixing.shape == (4, 3, 3)


@pytest.mark.parametrize("as_covariances", [True, False])
def test_a_traced_csp_sees_what_square_epochs_are(as_covariances):
    epochs = np.random.default_rng(0).normal(size=(40, 6, 6))
    epochs *= 1 + LABELS[:, None, None] * np.arange(6)[:, None]
    given = epochs @ epochs.mT if as_covariances else epochs
    solve = functools.partial(separation.csp, labels=LABELS)
    for traced, plain in zip(jax.jit(solve)(given)[:4], solve(given), strict=False):
        assert_allclose(traced, plain, atol=2e-3 * abs(plain).max())
    fewer = functools.partial(solve, n_components=2)
    with pytest.warns(UserWarning, match="covariances=True or False"):
        found = jax.jit(fewer)(given)
    assert_allclose(found.variances, fewer(given).variances, rtol=1e-3)
    assert np.isnan(found.sources).all() == as_covariances


def test_shrinkage_leaves_no_p_value():
    test = functools.partial(separation.cpc, *load_iris(return_X_y=True))
    assert np.isnan(test(shrinkage=0.3).p_value) and test().p_value > 0
    assert np.isnan(jax.jit(lambda share: test(shrinkage=share).p_value)(0.3))


@pytest.mark.parametrize("units", [[1e11, 1, 1, 1], [1e-12, 1e-12, 1, 1]])
def test_a_faint_feature_is_no_dead_channel(units):
    samples, labels = load_iris(return_X_y=True)
    model = estimators.CommonPCA().fit(samples * units, labels)
    assert (model.rank_, model.shrinkage_) == (4, 0)
    assert_allclose(model.statistic_, separation.cpc(samples * units, labels).statistic, rtol=1e-4)


@pytest.mark.parametrize("data", [[RUNS[0], RUNS[1][:0]], RUNS[0]])
def test_what_is_no_run_is_named(data):
    with pytest.raises(ValueError, match="drop empty runs, and pass a single recording"):
        separation.sobi(data, runs=True)


def test_runs_stay_on_the_host_beside_an_accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    runs = [RUNS[0], RUNS[1][1:]]
    drawn = separation.bootstrap(jax.random.key(0), runs, num_draws=4, block_length=20)
    assert drawn.unmixing.shape == (4, 3, 3)
