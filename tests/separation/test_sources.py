"""Counting sources, finding shared ones, and stopping on dense arrays."""

import copy
import functools
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import subspace_angles
from scipy.signal import lfilter
from scipy.stats import chi2, kstest

from benchmarks import sources as designs
from jaxjd import separation
from jaxjd.separation._shared import span
from tests.signals import least_correlation

KEY = jax.random.key(0)
quiet = pytest.mark.filterwarnings("error::UserWarning")


def noisy_resonances(seed, length, size, count):
    rng = np.random.default_rng(seed)
    sources = designs.resonances(rng, length, np.linspace(0.2, 2.5, count))
    return sources @ rng.normal(size=(count, size)) + rng.normal(size=(length, size)), sources


@pytest.mark.filterwarnings("ignore:all 3 components")
@pytest.mark.parametrize("design", [(1000, 5, 0, 1), (1000, 5, 2, 1), (1000, 3, 3, 0.1)])
def test_the_count_is_nearly_always_right(design, x64_off):
    assert sum(designs.count_trial(seed, *design) == design[2] for seed in range(40)) >= 37


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:all 1 components")
def test_one_channel_has_the_p_values_of_the_limiting_law():
    """The statistic is then Box and Pierce's, which is chi-square with a degree for each lag."""
    noise = np.random.default_rng(0).normal(size=(20, 3000, 1))
    found = separation.select_n_sources(KEY, noise, lags=5, num_draws=1000)
    white = (noise - noise.mean(1, keepdims=True)) / noise.std(1, keepdims=True)
    statistics = sum((white[:, lag:] * white[:, :-lag]).sum(1) ** 2 for lag in range(1, 6)) / 3000
    assert_allclose(found.p_values, chi2.sf(statistics, 5), atol=0.12)


def with_loud_passage(noise, gain):
    return noise * np.where(np.arange(len(noise))[:, None] // 50 == 4, gain, 1)


UNSTEADY_NOISE = {
    "a loud passage": lambda noise: [with_loud_passage(noise, 3)],
    "in one channel": lambda noise: [with_loud_passage(noise, [30, 1, 1, 1])],
    "skewed": lambda noise: [with_loud_passage(noise**2 - 1, 10)],
    "padded beside an offset": lambda noise: [np.r_[5 + noise[:300], 0 * noise]],
    "sparse counts": lambda noise: [1.0 * (noise[:, :2] > 1.5)],
    "runs of different gain": lambda noise: [noise[:400], 40 * noise[400:]],
}


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:all . components")
@pytest.mark.parametrize("kind", UNSTEADY_NOISE)
def test_the_level_holds_in_noise_whose_level_changes(kind, x64_off):
    p_values = [
        separation.select_n_sources(
            jax.random.key(seed), UNSTEADY_NOISE[kind](noise), lags=4, num_draws=2, runs=True
        ).p_values[0]
        for seed, noise in enumerate(np.random.default_rng(0).normal(size=(60, 600, 4)))
    ]
    assert kstest(np.array(p_values), "uniform").pvalue > 1e-3


@quiet
def test_loud_noise_hides_no_source(x64_off):
    counts = [designs.count_trial(seed, 2000, 8, 3, 1, 100) for seed in range(10)]
    assert counts.count(3) >= 9


@pytest.mark.thorough
def test_strong_sources_are_found_among_many_channels(x64_off):
    rng = np.random.default_rng(0)
    sources = [
        lfilter([(1 - pole**2) ** 0.5], [1, -pole], rng.normal(size=(4, 600)))
        for pole in (0.9, -0.7, 0.5)
    ]
    data = np.stack(sources, -1) @ rng.normal(size=(4, 3, 64)) + 0.1 * rng.normal(size=(4, 600, 64))
    assert separation.select_n_sources(KEY, data).n_sources.tolist() == [3] * 4


def test_noise_that_is_not_white_gets_a_warning():
    noise = np.random.default_rng(0).normal(size=(500, 4))
    with pytest.warns(UserWarning, match=r"data\[1\] correlate .* noise is not white"):
        found = separation.select_n_sources(KEY, np.array([noise, noise.cumsum(0)]))
    assert found.n_sources.tolist() == [0, 4]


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


def test_padding_does_not_revive_a_dead_channel():
    noise = np.c_[5 + np.random.default_rng(0).normal(size=(300, 2)), np.full(300, 0.1)]
    padded = np.float32(np.r_[noise, 0 * noise])
    with pytest.raises(ValueError, match="has rank 2 of 3; pass n_components=2"):
        separation.select_n_sources(KEY, padded)
    assert separation.select_n_sources(KEY, padded, n_components=2).n_sources == 0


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


@quiet
@pytest.mark.parametrize("traced", [False, True])
def test_sets_may_differ_in_channels_and_units(traced, x64_off):
    sets, truth = sets_with_sources_of_their_own(0)
    solve = functools.partial(separation.shared, n_components=2)
    found = jax.tree.map(np.asarray, (jax.jit(solve) if traced else solve)(sets))
    assert found.converged and least_correlation(found.sources, truth) > 0.98
    assert_allclose(found.sources.T @ found.sources / 3000, np.eye(2), atol=1e-3)
    assert_allclose(found.sources, solve(sets).sources, atol=2e-2)
    assert_allclose(found.consistency, 2 / (2 + 0.3**2), atol=0.01)
    for data, filters, patterns, mean in zip(sets, *found[1:4], strict=True):
        own = (data - mean) @ filters.T
        assert_allclose(own.std(0), 1, rtol=1e-3)
        assert np.all(np.mean(own * found.sources, 0) > 0.97)
        fitted = np.linalg.lstsq(found.sources, data - mean)[0].T
        assert_allclose(patterns, fitted, atol=2e-3 * np.abs(fitted).max())


def sets_that_share(truth, deviations, number, size, seed=0):
    """Return sets that hold each source with noise of its own deviation, and other noise."""
    rng = np.random.default_rng(seed)
    parts = rng.normal(size=(number, len(truth), size))
    parts[..., : truth.shape[1]] = truth + deviations * parts[..., : truth.shape[1]]
    return list(parts @ (rng.normal(size=(number, size, size)) + size**0.5 * 2 * np.eye(size)))


@quiet
@pytest.mark.parametrize("pole", [0, 0.9])
def test_consistency_is_the_true_correlation_of_each_source(pole, x64_off):
    shocks = np.random.default_rng(1).laplace(0, 0.5**0.5, (8000, 3))
    truth, deviations = lfilter([(1 - pole**2) ** 0.5], [1, -pole], shocks, 0), np.r_[2, 0.3, 1]
    found = separation.shared(sets_that_share(truth, deviations, 3, 6), 3)
    which = np.abs(truth.T @ found.sources).argmax(0)
    assert_allclose(found.consistency, 1 / (1 + deviations[which] ** 2), atol=0.04)


def test_the_sources_that_are_not_shared_are_named(x64_off):
    truth = np.random.default_rng(1).laplace(size=(2000, 2))
    with pytest.warns(UserWarning, match="no better than by chance") as caught:
        found = separation.shared(sets_that_share(truth, 0.5, 3, 6), 4)
    unshared = np.abs(truth.T @ found.sources / 2000).max(0) < 0.5
    assert unshared.sum() == 2 and str(np.flatnonzero(unshared).tolist()) in str(caught[0].message)
    assert_allclose(found.consistency, np.where(unshared, 0, 2 / 2.25), atol=0.06)


@pytest.mark.parametrize("number", [2, 6])
@pytest.mark.parametrize("colour", designs.COLOURS)
def test_unrelated_sets_are_within_chance(colour, number, x64_off):
    noise = np.random.default_rng(0).normal(size=(20, number, 1000, 6))
    with pytest.warns(UserWarning) as caught:
        found = [separation.shared(list(map(designs.COLOURS[colour], one)), 1) for one in noise]
    assert sum("by chance" in str(one.message) for one in caught) >= 19
    assert abs(np.mean([one.consistency for one in found])) < 0.3 / number


def test_stretches_of_one_eeg_share_nothing(recording, x64_off):
    with pytest.warns(UserWarning, match=r"sources \[0, 1, 2\] .* by chance"):
        found = separation.shared(np.split(recording("eeg"), 4), 3)
    assert np.abs(found.consistency).max() < 0.15


def test_a_drift_that_displaces_a_shared_source_gets_a_warning():
    rng = np.random.default_rng(1)
    sets = sets_that_share(rng.laplace(size=(2000, 1)), 1, 3, 4)
    drift = np.linspace(0, 200, 2000)[:, None] * rng.normal(size=(3, 1, 4))
    with pytest.warns(UserWarning, match="remove any slow drift"):
        separation.shared(list(sets + drift), 1)


@quiet
def test_silence_does_not_lower_the_consistency():
    sets = sets_that_share(np.random.default_rng(1).laplace(size=(2000, 1)), 0.5, 2, 3)
    found = separation.shared([np.r_[one, 0 * one] for one in sets], 1)
    assert_allclose(found.consistency, 2 / 2.25, atol=0.03)


@quiet
@pytest.mark.parametrize("length", [100, 160])
def test_few_samples_get_a_remedy_that_works(length, x64_off):
    rng = np.random.default_rng(0)
    truth = rng.laplace(size=(length, 3))
    sets = list(truth @ rng.normal(size=(2, 3, 64)) + rng.normal(size=(2, length, 64)))
    with pytest.warns(UserWarning, match=f"pass rank={length // 20},"):
        separation.shared(sets, 3)
    found = separation.shared(sets, 3, rank=length // 20)
    assert subspace_angles(found.sources, truth - truth.mean(0)).max() < 0.2


@quiet
@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_many_sets_give_the_exact_span_without_their_joint_covariance(traced, x64_off, monkeypatch):
    truth = np.random.default_rng(1).laplace(size=(1000, 12))
    sets = sets_that_share(truth, np.linspace(0.1, 0.6, 12), 7, 40)
    white = np.hstack([np.linalg.qr(one - one.mean(0))[0] for one in sets])
    expected = white @ np.linalg.eigh(white.T @ white)[1][:, -2:]
    monkeypatch.setattr(span, "leading_basis", None)
    solve = functools.partial(separation.shared, n_components=2)
    found = (jax.jit(solve) if traced else solve)(sets)
    assert subspace_angles(np.float64(found.sources), expected).max() < 2e-3
    assert_allclose(np.sort(found.consistency), [0.99, 0.995], atol=0.003)


def test_consistency_stays_with_a_result_of_six_fields():
    found = separation.shared(sets_with_sources_of_their_own(0)[0], 2)
    assert len(found) == 6 and "consistency=" in repr(found)
    for same in (
        pickle.loads(pickle.dumps(found)),
        copy.deepcopy(found),
        found._replace(status=1),
        jax.tree.map(np.asarray, found),
    ):
        assert_array_equal(same.consistency, found.consistency)
    assert found._replace(consistency=0).consistency == 0
    vars(found).clear()
    assert pickle.loads(pickle.dumps(found)).consistency is None


@pytest.mark.thorough
def test_consistency_under_vmap_and_beside_a_bad_member(x64_off):
    sets = sets_that_share(np.random.default_rng(1).laplace(size=(500, 2)), [0.3, 1], 2, 3)
    batch = [np.float32([one, 1e-26 * one, np.nan * one]) for one in sets]
    found = jax.jit(jax.vmap(lambda sets: separation.shared(sets, 2)))(batch)
    expected = separation.shared(sets, 2).consistency
    assert_allclose(found.consistency, [expected, expected, np.nan * expected], atol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize(("number", "size"), [(3, 4), (5, 52)])
def test_the_gradient_of_shared_sources_matches_differences(number, size):
    sets = sets_that_share(np.random.default_rng(1).laplace(size=(300, 2)), [0.3, 1], number, size)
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
        ([np.ones((32, 100_000))] * 2, 2, "read as 32 samples of 100000 channels.*layout"),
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
