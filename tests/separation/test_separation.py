"""From signals to sources."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris

from jaxjd import Status, metrics, separation
from tests.signals import labelled_epochs, least_correlation, mixture

METHODS = {
    "sobi": separation.sobi,
    "jade": separation.jade,
    "nonstationary": separation.nonstationary,
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def test_covariances_match_numpy():
    data = mixture(5003)[0]
    centred = data - data.mean(0)
    expected = np.array(
        [centred[lag:].T @ centred[: 5003 - lag] / (5003 - lag) for lag in (0, 7, 3000)]
    )
    assert_allclose(
        separation.lagged_covariances(data, [0, 7, 3000], symmetrize=False), expected, atol=1e-12
    )
    assert_allclose(
        separation.lagged_covariances(data, 7)[-1], (expected[1] + expected[1].T) / 2, atol=1e-12
    )
    assert_allclose(
        separation.block_covariances(data, 5),
        [np.cov(block.T) for block in data[:5000].reshape(5, -1, 3)],
    )


def test_cumulants_follow_their_definition():
    data = mixture(5003)[0]
    x = data - data.mean(0)
    c = x.T @ x / len(x)
    tensor = np.einsum("ti,tj,tk,tl->ijkl", x, x, x, x) / len(x)
    tensor -= sum(np.einsum(f"{pairs}->ijkl", c, c) for pairs in ("ij,kl", "ik,jl", "il,jk"))
    expected = [
        tensor[k, m] * (1 if k == m else 2**0.5)
        for k, m in itertools.combinations_with_replacement(range(3), 2)
    ]
    assert_allclose(separation.cumulants(data), expected, atol=1e-10)


@pytest.mark.parametrize(
    "function",
    [
        functools.partial(separation.lagged_covariances, lags=100),
        separation.cumulants,
        separation.sobi,
    ],
)
def test_a_million_samples_need_little_more_memory(function):
    compiled = jax.jit(function).lower(jax.ShapeDtypeStruct((1_000_000, 32), jnp.float64)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 3.1 * 8 * 32_000_000


@every_method
@given(seed=st.integers(0, 20), exponent=st.floats(-26, 12))
def test_sources_are_recovered_in_any_unit(method, seed, exponent):
    data, sources, _ = mixture(seed=seed)
    found = method(data)
    assert least_correlation(found.sources, sources) > 0.98
    assert_allclose(found.sources, (data - found.mean) @ found.unmixing.T, atol=1e-9)
    assert_allclose(found.sources @ found.mixing.T + found.mean, data, atol=1e-9)
    assert_allclose(found.sources.std(0), 1)
    single = method((data * 10**exponent * [1, 1e3, 1e-3]).astype("f4"))
    assert single.sources.dtype == "f4"
    assert_allclose(single.sources, found.sources, atol=0.02)


@pytest.mark.thorough
@every_method
def test_gradients_of_rank_deficient_data_and_batches(method):
    data = mixture(600)[0]
    spread = np.random.default_rng(0).normal(size=(3, 5))

    def layer(data):
        found = method(data @ spread, n_components=3, tol=1e-13)
        return found.sources[:5], found.mixing, found.unmixing

    check_grads(jax.jit(layer), (data,), 1, modes=["rev"], eps=1e-6)
    batch = jax.jit(jax.vmap(method))(np.array([data, data * [1, 1, 0]]))
    assert batch.status[0] == Status.CONVERGED and batch.status[1] > Status.STALLED
    assert (
        least_correlation(batch.sources[0], np.asarray(layer(data)[2] @ (data @ spread).T).T)
        > 1 - 1e-9
    )


def test_whitening_is_white_and_differentiable_in_a_subspace():
    data = mixture(200, 5, noise=0.1)[0]
    white = separation.whiten(data, n_components=3)
    assert_allclose(white.signals.T @ white.signals / 200, np.eye(3), atol=1e-12)
    assert_allclose(white.whitener @ white.dewhitener, np.eye(3), atol=1e-12)
    check_grads(
        jax.jit(lambda x: separation.whiten(x, n_components=3).whitener), (data,), 1, eps=1e-6
    )


def test_a_source_may_fall_silent():
    _, sources, mixing = mixture()
    sources[:1000, 0] = 0
    assert least_correlation(separation.nonstationary(sources @ mixing.T).sources, sources) > 0.99


def test_the_cocktail_party(recording):
    sounds = recording("sounds").astype(float)
    mixing = np.array([[1, 0.6, 0.3], [0.5, 1, 0.4], [0.2, 0.7, 1]])
    data = (sounds - sounds.mean(0)) / sounds.std(0) @ mixing.T
    assert metrics.amari_index(separation.sobi(data, lags=12).unmixing @ mixing) <= 0.43
    assert (
        metrics.amari_index(separation.nonstationary(data, n_blocks=50).unmixing @ mixing) <= 0.135
    )


def test_two_class_csp_is_the_generalized_eigenproblem():
    epochs, labels, _ = labelled_epochs()
    first, second = (
        np.mean([np.cov(one, bias=True) for one in epochs[labels == c]], 0) for c in (0, 1)
    )
    values, vectors = scipy.linalg.eigh(first, (first + second) / 2)
    order = np.argsort(-np.abs(values - 1))
    found = separation.csp(epochs, labels)
    assert_allclose(np.abs(found.unmixing), np.abs(vectors.T[order]), atol=1e-9)
    assert_allclose(found.variances[0], values[order])
    assert_allclose(
        found.mixing @ found.sources, epochs - epochs.mean(-1, keepdims=True), atol=1e-9
    )


@pytest.mark.thorough
@pytest.mark.parametrize("n_classes", [2, 3])
def test_csp_finds_the_sources_and_has_gradients_with_traced_labels(n_classes):
    epochs, labels, mixing = labelled_epochs(n_classes)

    @jax.jit
    def filters(epochs, labels):
        return separation.csp(
            epochs, labels, n_components=n_classes, n_classes=n_classes, tol=1e-13
        ).unmixing

    assert metrics.amari_index(filters(epochs, labels) @ mixing[:, :n_classes]) < 0.3
    check_grads(lambda x: filters(x, labels), (epochs,), 1, modes=["rev"], eps=1e-6)


def test_flurys_test_on_iris():
    data, labels = load_iris(return_X_y=True)
    found = separation.cpc(data, labels)
    assert (round(float(found.statistic), 2), found.df) == (63.91, 12)
    assert found.p_value == pytest.approx(scipy.stats.chi2.sf(found.statistic, 12))
    assert_allclose(found.components[0], [0.7367, 0.2468, 0.6047, 0.1753], atol=1e-4)
    assert_allclose(found.variances[1], np.var(data[labels == 1] @ found.components.T, 0, ddof=1))
    statistic = jax.jit(lambda x: separation.cpc(x, labels, tol=1e-13).statistic)
    check_grads(statistic, (data,), 1, modes=["rev"], eps=1e-6)


def test_flurys_test_keeps_its_level():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(400, 2, 150, 3)) * np.array([[3, 2, 1], [1, 4, 2]])[:, None]
    found = separation.cpc(data.reshape(400, 300, 3), np.arange(300) // 150)
    assert scipy.stats.kstest(found.p_value, "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda x: separation.sobi(x - x.mean(1, keepdims=True)),
            "rank 2 of 3; pass n_components=2",
        ),
        (lambda x: separation.sobi(x[:20].T), "read as 3 samples of 20 channels"),
        (lambda x: separation.jade(x * np.nan), r"data\[0, 0\] is NaN"),
        (lambda x: separation.jade(x[:, 0]), r"n_samples, n_channels"),
        (lambda x: separation.sobi(x, lags=[4000]), "lags must be between 0 and 3999"),
        (lambda x: separation.nonstationary(x, n_blocks=2000), "n_blocks must be between"),
        (lambda x: separation.cpc(x, np.zeros(4000)), "at least 2 classes"),
        (lambda x: separation.cpc(x, np.arange(4000) < 2), "singular.*shrinkage"),
        (lambda x: separation.csp(x.reshape(10, 3, -1), [0, 1]), "labels must have shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(mixture()[0])
