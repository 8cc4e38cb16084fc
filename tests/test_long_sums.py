"""Sums over a million samples are as accurate under `jit` in float32 as short ones."""

import jax
import numpy as np
import pytest
from hypothesis import given, strategies
from numpy.testing import assert_allclose

from jaxjd import bayes, mcmc, separation
from jaxjd._numerics.long_sums import cross_products

pytestmark = [pytest.mark.thorough, pytest.mark.usefixtures("x64_off")]
COUNT = 1_000_000
#: Its two halves have different covariances.
DATA = np.random.default_rng(0).normal(size=(2, COUNT // 2, 2)) @ [
    [[2, 1], [0, 1]],
    [[1, 0], [1, 3]],
]
DATA = DATA.reshape(COUNT, 2).astype(np.float32)
COVARIANCES = np.array([np.cov(half.T, dtype=float) for half in np.split(DATA, 2)])


@given(strategies.integers(0, 1100), strategies.sampled_from([1, 3, 300]), strategies.booleans())
def test_blocks_lose_no_sample(count, size, is_complex):
    rng = np.random.default_rng(count)
    left, right = (
        rng.integers(-3, 4, (2, 1, count, size)),
        rng.integers(-3, 4, (3, count, 2 * size)),
    )
    left = left * (1 + 2j if is_complex else 1.0)
    assert np.array_equal(jax.jit(cross_products)(left, 1.0 * right), left.mT @ right)


@pytest.mark.parametrize("size", [1, 3, 15, 16])
def test_products_are_accurate_at_any_width(size):
    samples = np.float32(1 + np.random.default_rng(size).normal(size=(COUNT, size)))
    exact = samples.T.astype(float) @ samples
    assert_allclose(jax.jit(cross_products)(samples, samples), exact, rtol=1e-5)


def test_block_covariances():
    found = jax.jit(lambda data: separation.block_covariances(data, 2))(DATA)
    assert_allclose(found, COVARIANCES, rtol=1e-5)


def test_common_components_of_large_groups():
    labels = np.arange(COUNT) // (COUNT // 2)
    found = jax.device_get(jax.jit(lambda data: separation.cpc(data, labels))(DATA))
    assert_allclose(found.variances.sum(1), np.trace(COVARIANCES, axis1=1, axis2=2), rtol=1e-5)


def test_spatial_patterns_of_long_epochs():
    epochs, labels = DATA.reshape(4, -1, 2).mT, np.array([0, 0, 1, 1])
    traced = jax.jit(lambda epochs: separation.csp(epochs, labels).variances)(epochs)
    assert_allclose(traced, separation.csp(epochs, labels).variances, rtol=1e-5)


def test_the_prior_from_known_sources():
    def mixing(sources):
        return bayes.separation_prior(
            sources @ np.array([[1, 2, 0], [3, -1, 1]]), 2, sources=sources
        )

    prior = jax.jit(mixing)(DATA)
    assert_allclose(prior.mixing, [[1, 3], [2, -1], [0, 1]], atol=1e-5)
    assert_allclose(prior.source_scale, mixing(DATA).source_scale, rtol=1e-5)


def test_the_log_density_of_a_subspace():
    axis = np.eye(2, 1)
    kernel = mcmc.subspace_linear(DATA, axis, concentration=0, noise_variance=0.5)
    assert_allclose(kernel.init(axis).logdensity, np.sum(DATA[:, 0].astype(float) ** 2), rtol=1e-5)
