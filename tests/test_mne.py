"""`fit_ica` gives an object that MNE's own functions work with."""

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxjd.metrics import md_index
from jaxjd.mne import fit_ica
from tests.signals import autoregressive, least_correlation

pytestmark = pytest.mark.usefixtures("x64_off")
NAMES = ["Fp1", "Fp2", "F3", "F4", "C3", "C4", "O1", "O2"]


@pytest.fixture(autouse=True)
def _quiet():
    with mne.use_log_level("error"):
        yield


def as_raw(data, kinds="eeg", names=NAMES, sfreq=128):
    info = mne.create_info(list(names), sfreq, kinds)
    with info._unlock():
        info["highpass"] = 0.5
    return mne.io.RawArray(data, info, first_samp=300).set_montage("standard_1020")


def with_blinks(rng):
    """Return the recording, what it would be without the blinks, and the blinks."""
    pulses = np.convolve(rng.random(12_000) < 0.004, np.hanning(40), "same")
    blinks, brain = (
        pulses - pulses.mean(),
        rng.normal(size=(8, 7)) @ autoregressive(rng, 12_000, 7).T,
    )
    eeg = brain + np.outer([30, 28, 12, 11, 4, 4, 1, 1], blinks)
    data = 1e-5 * np.vstack([eeg, 40 * blinks + rng.normal(size=12_000)])
    return as_raw(data, ["eeg"] * 8 + ["eog"], [*NAMES, "EOG"]), 1e-5 * brain, blinks


@pytest.mark.parametrize("method", ["sobi", "jade", "nonstationary", "spectral"])
def test_find_plot_apply_and_save(method, tmp_path):
    raw, brain, blinks = with_blinks(np.random.default_rng(0))
    ica = fit_ica(raw, method=method)
    assert type(ica) is mne.preprocessing.ICA and ica.ch_names == NAMES
    assert_allclose(ica.apply(raw.copy()).get_data(), raw.get_data(), atol=1e-15)
    ica.exclude = ica.find_bads_eog(raw, measure="correlation", threshold=0.9)[0]
    assert least_correlation(ica.get_sources(raw).get_data(ica.exclude).T, blinks[:, None]) > 0.99
    ica.save(tmp_path / "fit-ica.fif")
    clean = mne.preprocessing.read_ica(tmp_path / "fit-ica.fif").apply(raw.copy()).get_data("eeg")
    assert np.std(clean - brain) < 0.15 * np.std(raw.get_data("eeg") - brain)
    figure = ica.plot_components(show=False)
    assert len(figure.axes) == 8
    plt.close(figure)


def test_bad_channels_and_annotations_do_not_reach_the_fit():
    raw = with_blinks(np.random.default_rng(0))[0]
    raw.info["bads"] = ["C4"]
    raw.set_annotations(mne.Annotations([10], [5], ["BAD_motion"]))
    spoiled = raw.copy()
    spoiled["C4"] = 1.0
    spoiled[:, 1290:1900] = 1.0
    ica, other = fit_ica(raw), fit_ica(spoiled)
    assert "C4" not in ica.ch_names and ica.n_samples_ == 12_000 - 5 * 128
    assert_allclose(other.get_components(), ica.get_components(), atol=1e-9)


def test_epochs_with_an_average_reference_and_fewer_components():
    raw, _, blinks = with_blinks(np.random.default_rng(0))
    epochs = mne.make_fixed_length_epochs(raw.set_eeg_reference(), 4, preload=True)
    assert fit_ica(epochs).n_components_ == 7
    ica = fit_ica(epochs, n_components=5)
    assert_allclose(ica.apply(epochs.copy()).get_data(), epochs.get_data(), atol=1e-15)
    assert least_correlation(ica.get_sources(raw).get_data().T, blinks[:, None]) > 0.97


def test_two_types_of_channel_at_a_high_sampling_rate():
    rng = np.random.default_rng(0)
    tones = [
        mne.filter.filter_data(rng.normal(size=30_000), 1000, f, f + 4) for f in (6, 9, 12, 15)
    ]
    mixing = rng.normal(size=(4, 4)) * [[1e-5], [1e-5], [1e-13], [1e-13]]
    data = mixing @ (tones + 0.03 * rng.normal(size=(4, 30_000)))
    raw = as_raw(data, ["eeg", "eeg", "mag", "mag"], NAMES[:4], 1000)
    ica = fit_ica(raw)
    unmixing = ica.unmixing_matrix_ @ ica.pca_components_ / ica.pre_whitener_.T
    assert max(ica.fit_params["lags"]) == 100 and md_index(unmixing @ mixing) < 0.05
