"""The adaptive separator, against the best method for each kind of source."""

import functools

import jax
import numpy as np
import pytest
import scipy.fft
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import butter, lfilter, sosfiltfilt
from sklearn.decomposition import FastICA

import jaxjd
from benchmarks.independent_sources import amari, information_removed, mixed, simulated
from jaxjd import separation
from jaxjd._arguments import memory
from jaxjd._recordings.adaptive import cells, refinement, source_models, terms
from jaxjd.estimators import Adaptive
from jaxjd.separation import adaptive
from tests.signals import autoregressive

pytestmark = [pytest.mark.usefixtures("x64_off"), pytest.mark.filterwarnings("error::UserWarning")]
DATA, MIXING = simulated("one of each", 4, 6000)


def error(data, mixing=MIXING, method=adaptive, **options):
    return amari(method(data, **options).unmixing, mixing)


def fast_ica_error(data, mixing):
    return amari(FastICA(random_state=0).fit(data).components_, mixing)


@pytest.mark.parametrize(
    ("kind", "specialist"),
    [
        ("heavy tails", fast_ica_error),
        ("light tails", functools.partial(error, method=separation.jade)),
        ("coloured", functools.partial(error, method=separation.spectral)),
        ("changing power", functools.partial(error, method=separation.nonstationary)),
    ],
)
def test_it_is_about_as_good_as_the_method_for_each_kind(kind, specialist):
    problems = [simulated(kind, 5, seed=seed) for seed in range(6)]
    ours, theirs = (np.mean([way(*one) for one in problems]) for way in (error, specialist))
    assert ours < 1.15 * theirs


def test_it_halves_the_error_of_every_other_method_on_a_mixture_of_kinds():
    data, mixing = simulated("one of each")
    others = separation.sobi, separation.spectral, separation.jade, separation.nonstationary
    assert error(data, mixing) < 0.5 * min(error(data, mixing, method) for method in others)


@pytest.mark.parametrize("law", [("poisson", 2), ("beta", 2, 5), ("binomial", 1, 0.2)])
def test_skewed_sources_with_little_kurtosis(law):
    data, mixing = mixed(getattr(np.random.default_rng(0), law[0])(*law[1:], size=(5000, 5)))
    assert error(data, mixing) < error(data, mixing, separation.jade)


@pytest.mark.parametrize("seed", range(3))
def test_a_fade_of_all_sources_does_no_harm(seed):
    sources = autoregressive(np.random.default_rng(seed), 5000, 4)
    data, mixing = mixed(sources * np.exp(-np.arange(5000) / 1500)[:, None])
    assert error(data, mixing) < 1.15 * error(data, mixing, separation.sobi)


@pytest.mark.parametrize("decay", [1500, [1000, 1400, 1800, 2600]])
def test_oscillations_that_die_away(decay):
    times = np.arange(5000)[:, None]
    assert error(*mixed(np.exp(-times / decay) * np.sin(times * [0.2, 0.33, 0.46, 0.59]))) < 0.002


def test_pure_tones_and_sources_that_move_in_steps():
    times = np.arange(3000)[:, None]
    assert error(*mixed(np.sin(times * [0.05, 0.08, 0.4, 1.5]))) < 0.002
    assert error(*mixed(np.sign(np.sin(times * [0.01, 0.0037])))) < 0.02


def test_the_sum_and_the_difference_of_binary_sources_are_no_resting_place():
    for seed in range(20):
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], (2000, 2))
        assert error(*mixed(signs, seed=seed)) < 0.05


@pytest.mark.parametrize("name", ["speech", "sounds"])
def test_real_sounds(recording, name):
    data, mixing = mixed(recording(name))
    assert error(data, mixing) < error(data, mixing, separation.nonstationary)


@pytest.mark.thorough
def test_real_eeg_becomes_as_independent_as_by_picard(recording):
    """python-picard 0.8 removes 62.065 bits with `ortho=False`, and on the other half 60.36."""
    data = sosfiltfilt(butter(4, 1, "high", fs=128, output="sos"), recording("eeg"), axis=0)
    found, halves = adaptive(data), np.split(data, 2)
    assert found.converged and information_removed(found.unmixing, data) > 62.065 - 0.05
    fitted = (adaptive(half, refine=False).unmixing for half in halves)
    assert np.mean(list(map(information_removed, fitted, halves[::-1]))) > 60.36


@pytest.mark.parametrize(("length", "gain"), [(20, 100), (300, 5), (300, 1e4), (1700, 100)])
def test_loud_noise_spoils_only_itself(length, gain):
    data = DATA.copy()
    data[2000 : 2000 + length] += gain * np.random.default_rng(0).normal(size=(length, 4))
    assert error(data) < 1.5 * error(np.where(data == DATA, DATA, np.nan))


@pytest.mark.parametrize(("offset", "dither"), [(0, 0), (50, 0), (5, 1e-3)])
def test_so_does_silence(offset, dither):
    silence = dither * np.random.default_rng(0).normal(size=(3000, 4))
    assert error(np.vstack([silence, DATA + offset])) < 1.5 * error(DATA)


@pytest.mark.parametrize("pause", [20_000, 200_000])
def test_speech_amid_the_noise_of_the_microphones(recording, pause):
    data, mixing = mixed(recording("speech")[:20_000])
    padded = np.vstack([data, np.zeros((pause, 3))])
    padded += 0.003 * data.std() * np.random.default_rng(0).normal(size=padded.shape)
    assert error(padded, mixing) < 2 * error(padded[:20_000], mixing)


def test_runs_gaps_and_epochs_mean_the_same():
    runs = DATA.reshape(30, 200, 4) + np.arange(30)[:, None, None]
    gapped = np.pad(runs, ((0, 0), (0, 3), (0, 0)), constant_values=np.nan).reshape(-1, 4)
    expected = adaptive(runs, runs=True).unmixing
    assert amari(expected, MIXING) < 1.5 * error(DATA)
    for found in (adaptive(gapped).unmixing, Adaptive().fit(runs.mT).components_):
        assert_allclose(found, expected, atol=1e-4 * abs(expected).max())


def test_a_batch_with_fewer_components_is_rebuilt_from_its_sources():
    wide = np.stack([DATA, DATA[::-1] ** 3]) @ np.random.default_rng(0).normal(size=(4, 6))
    found = adaptive(wide, n_components=4)
    assert found.converged.all()
    assert_allclose(found.sources.std(1), 1, rtol=1e-4)
    assert_allclose(found.sources @ found.mixing.mT + found.mean[:, None], wide, atol=0.01)
    assert_allclose(found.unmixing[0], adaptive(wide[0], n_components=4).unmixing, rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-26, 1e12])
def test_units_do_not_matter(unit):
    found = adaptive((unit * DATA).astype("f4")).unmixing
    assert_allclose(unit * found, adaptive(DATA).unmixing, atol=1e-3)


@pytest.mark.parametrize("shape", [(2, 1), (3, 2), (10, 3), (513, 2), (2000, 4)])
def test_noise_of_any_length_gives_a_result(shape):
    found = adaptive(np.random.default_rng(0).normal(size=shape))
    assert found.converged
    assert_allclose(found.sources.std(0), 1, rtol=1e-4)


def test_a_recording_whose_copies_do_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "machine_bytes", lambda: 3 * DATA.nbytes)
    with pytest.raises(ValueError, match="use sobi"):
        adaptive(DATA)


def test_complex_data_are_refused():
    with pytest.raises(ValueError, match="must be real"):
        adaptive(DATA + 0j)


def test_a_second_stage_that_does_not_settle_says_so(monkeypatch):
    monkeypatch.setattr(refinement, "_MOST_ROUNDS", 1)
    with pytest.warns(jaxjd.ConvergenceWarning, match="refine=False"):
        assert adaptive(DATA).status == jaxjd.Status.MAX_STEPS


@pytest.mark.thorough
def test_a_traced_batch_gives_the_eager_result_beside_a_bad_element():
    spoiled = DATA.copy()
    spoiled[1000:1200] += 100 * np.random.default_rng(0).normal(size=(200, 4))
    spoiled[-1000:] = 0
    batch = np.stack([DATA, spoiled, DATA * np.nan]).astype("f4")
    found = jax.jit(adaptive)(batch)
    assert_allclose(found.unmixing[:2], adaptive(batch[:2]).unmixing, atol=2e-3)
    assert found.converged.tolist() == [True, True, False] and np.isnan(found.unmixing[2]).all()


@pytest.mark.thorough
def test_only_the_first_stage_has_a_gradient():
    data, direction = DATA[:1500], np.random.default_rng(0).normal(size=(1500, 4))

    def score(data, refine=False):
        return (adaptive(data, refine=refine, tol=1e-12).unmixing ** 3).sum()

    with jax.enable_x64(True):
        slope = np.vdot(jax.jit(jax.grad(score))(data), direction)
        ahead, behind = (score(data + step * direction) for step in (1e-4, -1e-4))
        assert_allclose(slope, (ahead - behind) / 2e-4, rtol=1e-3)
    with pytest.raises(NotImplementedError, match="pass refine=False"):
        jax.make_jaxpr(jax.grad(score), static_argnums=1)(data, True)


@given(st.integers(1, 40))
def test_the_cosine_transform_is_scipys(length):
    values = np.random.default_rng(length).normal(size=(2, length))
    expected = scipy.fft.dct(values) / (2 * length) ** 0.5
    assert_allclose(cells._cosine_transform(values), expected, atol=1e-12)


@given(st.integers(0, 1000))
def test_the_scores_are_the_slope_of_the_energy(seed):
    rng = np.random.default_rng(seed)
    continued = np.ones((2, 1, 1)) * (np.arange(512) >= source_models.ORDER)
    frames = source_models.Frames(rng.normal(size=(2, 3, 512)), np.ones((2, 1, 512)), continued)
    weights, taps = rng.uniform(size=(3, 2, len(terms.TERMS))), 0.3 * rng.normal(size=(3, 17))
    energy = functools.partial(
        source_models.energy, source_models.Model(weights, taps, 0, 0), frames
    )
    step = 1e-6 * rng.normal(size=(3, 3))
    change = (energy(np.eye(3) + step)[0] - energy(np.eye(3) - step)[0]) / 2
    assert_allclose(np.vdot(energy(np.eye(3))[1], step), change, rtol=1e-5)
    filtered = source_models._Filter(taps).apply(frames.signals)[0, 1]
    assert_allclose(filtered[16:], lfilter(taps[1], 1, frames.signals[0, 1])[16:], atol=1e-12)
