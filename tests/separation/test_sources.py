"""Counting sources, finding shared ones, and stopping on dense arrays."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

from benchmarks import sources as designs
from jaxjd import separation
from tests.signals import least_correlation

KEY = jax.random.key(0)


def noisy_resonances(seed, length, size, count):
    rng = np.random.default_rng(seed)
    sources = designs.resonances(rng, length, np.linspace(0.2, 2.5, count))
    return sources @ rng.normal(size=(count, size)) + rng.normal(size=(length, size)), sources


@pytest.mark.parametrize("design", [(1000, 5, 0, 1), (1000, 5, 2, 1), (1000, 3, 3, 0.1)])
def test_the_count_is_nearly_always_right(design, x64_off):
    assert sum(designs.count_trial(seed, *design) == design[2] for seed in range(40)) >= 37


@pytest.mark.thorough
def test_white_noise_has_the_p_values_of_the_limiting_law():
    """The statistic is then chi-square, with one degree for each entry of each lag."""
    noise = np.random.default_rng(0).normal(size=(40, 3000, 4))
    found = separation.select_n_sources(KEY, noise, lags=5, num_draws=500)
    white = separation.whiten(noise).signals
    statistics = 3000 * np.sum(separation.lagged_covariances(white, 5) ** 2, (1, 2, 3))
    assert_allclose(found.p_values[:, 0], chi2.sf(statistics, 50), atol=0.12)


def test_short_runs_and_complex_signals_show_no_false_source():
    noise = np.random.default_rng(0).normal(size=(300, 20, 3, 2))
    assert separation.select_n_sources(KEY, noise[..., 0], lags=3, runs=True).n_sources == 0
    tone = np.exp(0.3j * np.arange(6000))[:, None] * [1, 1j, 0.5]
    assert separation.select_n_sources(KEY, noise.reshape(-1, 3, 2) @ [1, 1j] + tone).n_sources == 1


def test_the_count_under_jit_in_any_unit_and_beside_a_bad_member(x64_off):
    data = noisy_resonances(0, 2000, 6, 2)[0]
    found = jax.jit(separation.select_n_sources)(
        KEY, np.float32([data, 1e-26 * data, np.nan * data])
    )
    assert found.n_sources.tolist() == [2, 2, -1]
    assert_allclose(
        found.statistics[0], separation.select_n_sources(KEY, data).statistics, rtol=0.3
    )
    with pytest.raises(ValueError, match="has rank 5 of 6; pass n_components=5"):
        separation.select_n_sources(KEY, data - data.mean(1, keepdims=True))


@pytest.mark.parametrize(("gaussian", "equal"), [(True, False), (False, False), (False, True)])
def test_shared_sources_come_apart_by_their_noise_or_their_law(gaussian, equal, x64_off):
    sets, mixings = designs.shared_sets(0, gaussian, equal, 20_000)
    found = separation.shared(sets, 4)
    for gains in np.abs(np.array(found.unmixing) @ mixings):
        assert np.all(np.sort(gains)[:, -2] < 0.06 * gains.max(1))
    assert len({tuple(np.abs(one).argmax(1)) for one in np.array(found.unmixing) @ mixings}) == 1


def sets_with_sources_of_their_own(seed):
    rng = np.random.default_rng(seed)
    truth = rng.laplace(size=(3000, 2))
    parts = [
        np.c_[truth + 0.3 * rng.normal(size=truth.shape), 5 * rng.laplace(size=(3000, own))]
        for own in (1, 2, 4)
    ]
    units = 1, 1e-13, 1e6
    return [
        unit * (3 + one @ rng.normal(size=(one.shape[1],) * 2))
        for one, unit in zip(parts, units, strict=True)
    ], truth


@pytest.mark.parametrize("traced", [False, True])
def test_sets_may_differ_in_channels_and_units(traced, x64_off):
    sets, truth = sets_with_sources_of_their_own(0)
    solve = functools.partial(separation.shared, n_components=2)
    found = jax.tree.map(np.asarray, (jax.jit(solve) if traced else solve)(sets))
    assert found.converged and least_correlation(found.sources, truth) > 0.98
    assert_allclose(found.sources.T @ found.sources / 3000, np.eye(2), atol=1e-3)
    assert_allclose(found.sources, solve(sets).sources, atol=2e-2)
    for data, filters, patterns, mean in zip(sets, *found[1:4], strict=True):
        own = (data - mean) @ filters.T
        assert_allclose(own.std(0), 1, rtol=1e-3)
        assert np.all(np.mean(own * found.sources, 0) > 0.97)
        fitted = np.linalg.lstsq(found.sources, data - mean)[0].T
        assert_allclose(patterns, fitted, atol=2e-3 * np.abs(fitted).max())


@pytest.mark.thorough
def test_the_gradient_of_shared_sources_matches_differences():
    sets = designs.shared_sets(0, False, False, 300)[0][:3]
    change = np.random.default_rng(0).normal(size=sets[0].shape)

    @jax.jit
    def measure(step):
        return separation.shared([sets[0] + step * change, *sets[1:]], 2, tol=1e-12).sources[0, 0]

    assert_allclose(jax.grad(measure)(0.0), (measure(1e-5) - measure(-1e-5)) / 2e-5, rtol=1e-4)


def test_bad_sets_are_named():
    sets = sets_with_sources_of_their_own(0)[0]
    referenced = [*sets[:2], sets[2] - sets[2].mean(1, keepdims=True)]
    for given, count, message in [
        (sets[:1], 2, "number of datasets"),
        (sets, 4, "n_components must be between 1 and 3"),
        ([sets[0], sets[1][1:]], 2, r"datasets\[1\] must have shape"),
        (referenced, 2, r"datasets\[2\] has rank 5 of 6; pass rank=5"),
    ]:
        with pytest.raises(ValueError, match=message):
            separation.shared(given, count)
    assert separation.shared(referenced, 2, rank=5).converged


def test_a_dense_array_stops_early_at_the_same_sources(x64_off):
    data, truth = noisy_resonances(0, 6000, 80, 6)
    quick, exact = separation.sobi(data), separation.sobi(data, tol=1e-7)
    real = np.asarray(exact.sources)[:, np.abs(truth.T @ exact.sources).argmax(1)]
    assert quick.converged and quick.num_steps < 0.75 * exact.num_steps
    assert least_correlation(np.asarray(quick.sources), real) > 0.9999
