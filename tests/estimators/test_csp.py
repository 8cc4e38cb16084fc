"""CSP against MNE's and pyRiemann's, on the inputs that tell regularizations and averages apart."""

import mne
import numpy as np
import pyriemann
import pytest
from numpy.testing import assert_allclose
from scipy.signal import butter, sosfiltfilt
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline

from jaxjd.estimators import CSP
from tests.signals import labelled_epochs

pytestmark = pytest.mark.usefixtures("x64_off")


def accuracy(steps, epochs, n_train):
    labels = np.arange(len(epochs)) % 2
    with mne.use_log_level("error"):
        model = make_pipeline(*steps, LinearDiscriminantAnalysis())
        model.fit(epochs[:n_train], labels[:n_train])
    return model.score(epochs[n_train:], labels[n_train:])


def test_shrinkage_rescues_few_epochs_in_any_units():
    rng, band = np.random.default_rng(0), butter(4, [8, 12], "band", fs=128, output="sos")
    sources = sosfiltfilt(band, rng.normal(size=(412, 64, 256)))[..., 64:192]
    sources[np.arange(412), np.arange(412) % 2] *= 2
    strengths = np.r_[1, 1, 0.85 ** np.arange(62) + 0.02]
    epochs = (np.linalg.qr(rng.normal(size=(64, 64)))[0] * strengths) @ sources
    theirs = accuracy([mne.decoding.CSP(reg=0.1)], epochs, 12)
    assert accuracy([CSP()], epochs, 12) < theirs - 0.2
    for shrinkage in (0.1, "auto"):
        ours = accuracy([CSP(shrinkage=shrinkage)], epochs, 12)
        assert ours > theirs - 0.05
        units = np.repeat([1e-5, 1e-13], 32)[:, None]
        assert accuracy([CSP(shrinkage=shrinkage)], units * epochs, 12) == ours


@pytest.mark.parametrize("n_classes", [2, 3])
def test_covariances_give_the_features_of_their_epochs(n_classes):
    epochs, labels, _ = labelled_epochs(n_classes)
    epochs -= epochs.mean(-1, keepdims=True)
    covariances = pyriemann.estimation.Covariances().transform(epochs)
    expected = CSP(3).fit_transform(epochs, labels)
    assert_allclose(CSP(3).fit_transform(covariances, labels), expected, atol=1e-6)


def test_two_artifacts_cannot_spoil_the_riemannian_average():
    rng = np.random.default_rng(0)
    sources = rng.normal(size=(280, 16, 250))
    sources[np.arange(280), np.arange(280) % 2] *= 0.7
    epochs = rng.normal(size=(16, 16)) @ sources
    epochs[[0, 2]] += 10 * rng.normal(size=(2, 16, 3)) @ rng.normal(size=(2, 3, 250))
    peer = [pyriemann.estimation.Covariances(), pyriemann.spatialfilters.CSP(metric="riemann")]
    theirs = accuracy(peer, epochs, 80)
    assert accuracy([CSP()], epochs, 80) < theirs - 0.2
    assert accuracy([CSP(average="riemann")], epochs, 80) > theirs - 0.02


def test_filters_from_both_ends_in_turn():
    labels = np.arange(200) % 2
    gains = np.where(labels[:, None], [4, 3, 2, 1, 0.8], 1)[..., None]
    epochs = gains * np.random.default_rng(0).normal(size=(200, 5, 200))
    channels = {
        order: np.abs(CSP(4, component_order=order).fit(epochs, labels).filters_).argmax(1)
        for order in ("contrast", "alternate")
    }
    assert channels["contrast"].tolist() == [0, 1, 2, 4]
    assert channels["alternate"].tolist() == [4, 0, 3, 1]


def test_mnes_epochs_are_transformed_like_their_data():
    data, labels, _ = labelled_epochs()
    epochs = mne.EpochsArray(data, mne.create_info(5, 128, "eeg"), verbose="error")
    assert_allclose(CSP().fit_transform(epochs, labels), CSP().fit_transform(data, labels))
