"""The functions take recordings in the forms that people have, with x64 off."""

import functools
import tracemalloc

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from jaxjd import separation
from jaxjd.metrics import md_index
from tests.signals import labelled_epochs, mixture

pytestmark = pytest.mark.usefixtures("x64_off")
METHODS = {
    "sobi": separation.sobi,
    "jade": separation.jade,
    "k-jade": functools.partial(separation.jade, band=2),
    "nonstationary": separation.nonstationary,
    "spectral": separation.spectral,
}


@given(st.lists(st.integers(4, 5000), min_size=2, max_size=4, unique=True), st.integers(0, 99))
def test_no_lag_crosses_a_join_and_each_run_has_its_own_centre(lengths, seed):
    rng = np.random.default_rng(seed)
    runs = [rng.normal(size=(length, 2)) + 9 * rng.normal(size=2) for length in lengths]
    centred = [run - run.mean(0) for run in runs]
    expected = [
        sum(run[lag:].T @ run[:-lag] for run in centred) / (sum(lengths) - lag * len(runs))
        for lag in (1, 3)
    ]
    gapped = np.vstack([np.vstack([run, [[np.nan, 0]] * 2]) for run in runs])
    for form in (runs, gapped):
        found = separation.lagged_covariances(form, [1, 3], symmetrize=False)
        assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("name", METHODS)
def test_runs_with_offsets_are_separated_and_come_back_as_runs(name):
    data, _, mixing = mixture(12_000)
    runs = [run + 20 * index for index, run in enumerate(np.split(data, [2000, 7500]))]
    found = METHODS[name](runs)
    assert md_index(found.unmixing @ mixing) < 0.15
    assert [run.shape for run in found.sources] == [run.shape for run in runs]


@pytest.mark.parametrize("name", METHODS)
def test_a_plain_call_and_a_traced_one_agree(name):
    data = mixture(size=4, noise=0.05)[0].astype("f4")
    method = functools.partial(METHODS[name], n_components=3)
    plain, traced = method(data), jax.jit(method)(data)
    assert plain.unmixing.dtype == traced.unmixing.dtype == "f4"
    assert_allclose(plain.sources, traced.sources, atol=5e-3)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_so_they_do_for_every_choice_of_csp(n_classes):
    epochs, labels, _ = labelled_epochs(n_classes)
    options = {"shrinkage": "auto", "average": "riemann", "n_components": 2}
    plain = separation.csp(epochs, labels, **options)
    traced = jax.jit(lambda given: separation.csp(given, labels, **options))(epochs)
    assert_allclose(plain.sources, traced.sources, atol=2e-2)


@pytest.mark.parametrize("name", ["sobi", "jade", "k-jade", "nonstationary"])
def test_complex_sources_at_an_antenna_array(name):
    rng, count = np.random.default_rng(0), 20_000
    envelopes = 1.1 + np.sin(np.outer([0.0004, 0.0007, 0.0011], np.arange(count)))
    shocks = envelopes * rng.gamma([[0.5], [1], [3]], size=(3, count))
    shocks = shocks * np.exp(2j * np.pi * rng.random((3, count)))
    # The first two differ only in the sign of their frequency, which a Hermitian part cannot see.
    poles = 0.7j, -0.7j, 0.5
    sources = np.array([lfilter([1], [1, -p], one) for p, one in zip(poles, shocks, strict=True)])
    steering = np.exp(1j * np.outer(np.arange(4), [-0.9, 0.2, 1.3]))
    data = (steering @ sources).T
    found = METHODS[name](data, n_components=3)
    assert found.unmixing.dtype == "c8" and md_index(found.unmixing @ steering) < 0.08
    assert_allclose(np.var(found.sources, 0), 1, atol=1e-3)
    assert_allclose(found.sources @ found.mixing.T + found.mean, data, atol=1e-3)


def test_a_share_of_the_variance_counts_principal_components():
    data = np.random.default_rng(0).normal(size=(5000, 4)) * np.sqrt([70, 20, 9, 1])
    kept = [
        len(separation.whiten(data, n_components=share, standardize=False).whitener)
        for share in (0.5, 0.8, 0.95, 0.999)
    ]
    assert kept == [1, 2, 3, 4]
    with pytest.raises(ValueError, match="as an integer"):
        jax.jit(functools.partial(separation.whiten, n_components=0.9))(data)


def test_wide_data_never_get_a_matrix_of_channels_by_channels():
    data = np.random.default_rng(0).normal(size=(40, 20_000))
    tracemalloc.start()
    white = separation.whiten(data, n_components=3).signals
    with pytest.raises(ValueError, match="layout"):
        separation.sobi(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * data.nbytes
    assert_allclose(white.T @ white / 40, np.eye(3), atol=1e-5)


def test_jade_refuses_what_would_not_fit_in_memory():
    with pytest.raises(ValueError, match=r"n_components.*band"):
        separation.jade(np.random.default_rng(0).normal(size=(2000, 900)))


def test_spectral_uses_only_its_band():
    """Above 30 Hz the channels are mixed by another matrix."""
    rng, frequencies = np.random.default_rng(0), np.fft.rfftfreq(2**15, 1 / 128)
    powers = 1.2 + np.sin(np.outer([0.2, 0.5, 0.9], frequencies))
    spectra = powers * np.fft.rfft(rng.normal(size=(3, 2**15)))
    low, high = np.eye(3) + 0.4 * rng.normal(size=(2, 3, 3))
    data = np.fft.irfft(np.where(frequencies < 30, low @ spectra, high @ spectra)).T
    assert md_index(separation.spectral(data, sfreq=128, fmax=26).unmixing @ low) < 0.05
    assert md_index(separation.spectral(data, sfreq=128, fmin=34).unmixing @ high) < 0.05
