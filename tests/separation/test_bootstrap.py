"""The block bootstrap, with x64 off. `benchmarks/coverage.py` measures its coverage in full."""

import functools
import pickle
import types

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import coverage
from jaxjd import separation
from tests.signals import autoregressive

pytestmark = pytest.mark.usefixtures("x64_off")
KEY = jax.random.key(0)


def recording(seed, count=3000):
    return autoregressive(np.random.default_rng(seed), count, 3) @ coverage.MIXING.T


@functools.cache
def shares_covered(method, kind):
    """The range of 19 draws is a 90% interval, so the time can go into many data sets."""
    return [coverage.bootstrap_trial(method, kind, seed, 19, "weibull") for seed in range(80)]


@pytest.mark.thorough
@pytest.mark.parametrize(("method", "kind"), coverage.DESIGNS)
def test_intervals_cover(method, kind):
    """The last bound keeps the test sharp: intervals 25% too narrow cover 0.11 less."""
    mean, error = coverage.by_quantity(shares_covered(method, kind))["unmixing"]
    if (method, kind) == ("nonstationary", "badly") and mean > coverage.LEVEL + 3 * error:
        pytest.xfail(f"these intervals are known to be too wide, and cover {mean:.1%}")
    assert abs(mean - coverage.LEVEL) < 3 * error < 0.07


@pytest.mark.thorough
@pytest.mark.parametrize("quantity", ["unmixing", "mixing"])
def test_intervals_cover_on_average_over_the_designs(quantity):
    """This sees a smaller fault that all share. Designs share seeds, so a seed counts once."""
    shares = [[one[quantity] for one in shares_covered(*design)] for design in coverage.DESIGNS]
    mean, error = coverage.mean_and_error(np.mean(shares, 0))
    assert abs(mean - coverage.LEVEL) < 3 * error < 0.035


@pytest.mark.thorough
def test_runs_of_different_power_are_resampled_whole():
    def mixing_covered(**options):
        trials = [
            coverage.runs_trial(20, seed, "weibull", num_draws=19, **options) for seed in range(80)
        ]
        return coverage.by_quantity(trials)["mixing"][0]

    assert mixing_covered(block_length=30) < 0.73 and 0.8 < mixing_covered() < 0.96


@pytest.mark.parametrize("method", [separation.sobi, separation.jade, separation.nonstationary])
def test_only_runs_that_differ_are_resampled_whole(method):
    rng = np.random.default_rng(0)
    runs = np.array_split(rng.laplace(size=(4001, 3)) * coverage.modulated(rng, 0)[:4001], 20)
    gains = np.sqrt(rng.gamma(3, 1 / 3, (20, 1, 3)))
    unequal = [gain * run for gain, run in zip(gains, runs, strict=True)]
    alike, whole = (separation.bootstrap(KEY, one, method, num_draws=30) for one in (runs, unequal))
    assert alike.block_length < 100 and whole.block_length == 200
    # The scale of a source is the root of its mean power over the runs.
    powers = np.array([np.var(run, 0) for run in unequal])
    expected = np.mean(powers.std(0) / powers.mean(0)) / 2 / 19**0.5
    sizes = np.linalg.norm(whole.mixing, axis=1)
    assert np.mean(sizes.std(0) / sizes.mean(0)) == pytest.approx(expected, rel=0.35)


@pytest.mark.parametrize(("count", "whole"), [(3, False), (6, True)])
def test_a_few_runs_of_different_power_give_a_warning(count, whole):
    runs = [2.0**gain * recording(gain)[: 400 + gain] for gain in range(count)]
    with pytest.warns(UserWarning, match=f"only about {count} of them"):
        result = separation.bootstrap(KEY, runs, num_draws=10)
    assert (result.block_length >= 400) == whole


@pytest.mark.thorough
@pytest.mark.parametrize("traced", [False, True])
def test_the_spread_is_that_of_independent_recordings(traced):
    data, run = recording(0), functools.partial(separation.bootstrap, lags=3)
    result = (jax.jit(run) if traced else run)(KEY, data)
    others = np.array([separation.sobi(recording(seed), lags=3).unmixing for seed in range(1, 200)])
    overlaps = others @ np.asarray(result.estimate.mixing)
    aligned = np.rint(overlaps).mT @ others
    ratios = result.summary()["unmixing"]["sd"] / aligned.std(0)
    assert np.all((ratios > 0.7) & (ratios < 1.4))
    assert_allclose(result.unmixing @ result.mixing, np.tile(np.eye(3), (200, 1, 1)), atol=1e-4)


def test_stability_names_the_sources_that_cannot_be_told_apart():
    rng = np.random.default_rng(0)
    sources = np.c_[autoregressive(rng, 4000, 2)[:, 1], rng.normal(size=(4000, 2))]
    result = separation.bootstrap(KEY, sources @ coverage.MIXING.T)
    slow = np.abs(result.estimate.unmixing @ coverage.MIXING)[:, 0].argmax()
    assert result.stability[slow] > 0.99 and np.delete(result.stability, slow).max() < 0.9


def test_the_documented_threshold_flags_inseparable_pairs_and_spares_the_rest():
    def flagged(colours):
        noise = np.random.default_rng(0).normal(size=(40, 3001, 3))
        recordings = noise[:, 1:] + colours * noise[:, :-1]
        results = [separation.bootstrap(KEY, one, lags=4, num_draws=40) for one in recordings]
        return np.mean([np.min(result.stability) < 0.9 for result in results])

    assert flagged([0.9, 0.9, -0.9]) >= 0.7 and flagged([0.9, 0, -0.9]) <= 0.1


def test_blocks_grow_with_the_memory_of_the_sources():
    data = np.random.default_rng(0).laplace(size=(6000, 2))
    lengths = [
        separation.bootstrap(KEY, one, separation.jade, num_draws=2).block_length
        for one in (data, np.repeat(data[:200], 30, 0))
    ]
    assert lengths[0] < 6 and lengths[1] > 30


@pytest.mark.thorough
def test_a_users_separator_runs_batches_and_a_progress_bar(capsys):
    def own(data):
        found = separation.spectral(data, window=16)
        return types.SimpleNamespace(unmixing=found.unmixing, mixing=found.mixing)

    runs = [recording(0, 900), 5 + recording(1, 1200)]
    result = separation.bootstrap(KEY, runs, own, num_draws=10, progress=True)
    assert result.stability.min() > 0.98 and "10" in capsys.readouterr().err
    batch = separation.bootstrap(KEY, np.array([recording(0), recording(1)]), num_draws=5)
    assert batch.unmixing.shape == (2, 5, 3, 3) and batch.stability.min() > 0.98


def test_a_method_without_a_mixing_is_named():
    data = np.random.default_rng(0).normal(size=(4000, 2))
    with pytest.raises(TypeError, match="which a Whitening does not have"):
        separation.bootstrap(jax.random.key(0), data, separation.whiten)


WRAPPERS = {
    "lambda": lambda method: lambda data: method(data),
    "replace": lambda method: lambda data: method(data)._replace(sources=None),
    "jit": jax.jit,
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_a_wrapped_method_gets_the_draws_of_the_method(wrap):
    loudness = np.repeat(np.random.default_rng(1).gamma(2, size=(10, 3)), 300, 0)
    data = loudness * np.random.default_rng(0).normal(size=(3000, 3)) @ coverage.MIXING.T
    method = functools.partial(separation.nonstationary, n_blocks=10)
    own, wrapped = (
        separation.bootstrap(KEY, data, one, num_draws=5) for one in (method, wrap(method))
    )
    assert wrapped.block_length == own.block_length
    assert_allclose(wrapped.unmixing, own.unmixing, atol=1e-3 * abs(own.unmixing).max())


@pytest.mark.parametrize(("name", "option"), [("sobi", "lags"), ("spectral", "window")])
def test_the_blocks_of_a_wrapped_method_are_longer_than_its_reach(name, option):
    wrapped = WRAPPERS["lambda"](functools.partial(getattr(separation, name), **{option: 64}))
    assert separation.bootstrap(KEY, recording(0), wrapped, num_draws=2).block_length == 4 * 64


def test_a_wrapped_method_takes_runs_of_equal_length():
    runs = [recording(seed, 500) * (1 + seed) + seed for seed in range(9)]
    own, wrapped = (
        separation.bootstrap(KEY, runs, method, num_draws=5, runs=True)
        for method in (separation.jade, WRAPPERS["lambda"](separation.jade))
    )
    assert wrapped.block_length == own.block_length == 500
    assert_allclose(wrapped.unmixing, own.unmixing, atol=1e-3 * abs(own.unmixing).max())


def test_a_compiled_method_that_cannot_skip_a_gap_is_refused():
    data = recording(0)
    data[900:920] = np.nan
    with pytest.raises(ValueError, match="pass it without jit"):
        separation.bootstrap(KEY, data, jax.jit(separation.sobi), num_draws=2)


def test_a_separation_is_still_a_tuple_of_six_arrays():
    results = separation.sobi(recording(0)), separation.nonstationary(recording(0))
    stacked = jax.tree.map(lambda *fields: np.stack(fields), *results)
    assert len(stacked) == 6 and stacked.converged.tolist() == [True, True]
    assert pickle.loads(pickle.dumps(results[1]))._needs == results[1]._needs
