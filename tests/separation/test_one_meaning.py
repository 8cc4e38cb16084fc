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
TWINS = {"sobi": "SOBI", "jade": "JADE", "nonstationary": "Nonstationary", "spectral": "AJDC"}


@pytest.mark.parametrize(("function", "estimator"), TWINS.items())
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


@pytest.mark.thorough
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


@pytest.mark.parametrize(("noise", "rank"), [(1e-4, 4), (3e-6, 4), (3e-7, 3), (0, 3)])
def test_functions_and_estimators_find_one_rank(noise, rank):
    """The least eigenvalue of the correlation is half the square of the noise."""
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(2000, 4)).cumsum(0)
    walks[:, 3] = walks[:, 0] + noise * walks[:, 0].std() * rng.normal(size=2000)
    assert separation.whiten(walks, n_components=3).rank == rank
    assert estimators.SOBI().fit(walks).rank_ == rank
    assert estimators.CommonPCA().fit(walks, np.arange(2000) % 2).rank_ == rank


@pytest.mark.parametrize("function", TWINS)
def test_functions_and_estimators_name_a_dead_channel_at_the_users_line(function):
    data = np.insert(np.concatenate(RUNS), 1, 5.0, axis=1)
    with pytest.warns(UserWarning, match=r"channels \[1\] of (data|X) are dead") as told:
        found = getattr(separation, function)(data, n_components=3)
        model = getattr(estimators, TWINS[function])().fit(data)
    assert [one.filename for one in told] == [__file__] * 2
    assert_allclose(found.unmixing, model.components_, rtol=1e-6)


def test_a_dead_channel_is_named_in_a_batch_and_by_whiten_and_csp():
    batch = np.array(RUNS)
    batch[2, :, 0] = 0
    with pytest.warns(UserWarning, match=r"channels \[0\] of data\[2\] are dead"):
        separation.whiten(batch, n_components=2)
    with pytest.warns(UserWarning, match=r"channels \[0\] of epochs are dead"):
        separation.csp(batch[2].reshape(40, 20, 3).mT, LABELS, rank=2)


def test_constant_input_under_jit_is_still_read_by_its_values():
    covariances = np.array([np.cov(epoch.T) for epoch in RUNS[0].reshape(40, 20, 3)])
    solve = functools.partial(separation.csp, covariances, LABELS, n_components=2)
    found = jax.jit(lambda share: solve(shrinkage=share))(0.1)
    assert_allclose(found.sources, solve(shrinkage=0.1).sources, atol=1e-3)
    with pytest.raises(ValueError, match="must be finite"):
        jax.jit(lambda: separation.sobi(RUNS[0] * np.inf))()
