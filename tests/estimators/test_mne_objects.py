"""The estimators on MNE's objects, against the same estimators on arrays that are cut by hand."""

import importlib
import sys

import mne
import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

import jaxjd
from jaxjd.estimators import CSP, SOBI
from tests.signals import autoregressive, labelled_epochs

pytestmark = pytest.mark.usefixtures("x64_off")
NAMES = ["trigger", "a", "b", "eye", "c", "broken", "d", "e"]
KINDS = ["stim", "eeg", "eeg", "eog", "eeg", "eeg", "mag", "mag"]
GOOD = [1, 2, 4, 6, 7]


@pytest.fixture(autouse=True)
def _quiet():
    with mne.use_log_level("error"):
        yield


def among_others(good):
    """Return data (..., 8, n_times) that hold the good channels, and their info."""
    data = np.random.default_rng(1).normal(size=(*good.shape[:-2], 8, good.shape[-1]))
    data[..., GOOD, :], data[..., 5, :] = good, np.nan
    info = mne.create_info(NAMES, 100, KINDS)
    info["bads"] = ["broken"]
    return data, info


def make_raw(seed=0):
    mixing = np.random.default_rng(9).normal(size=(5, 5))
    samples = autoregressive(np.random.default_rng(seed), 2000, 5) @ mixing + 10 * seed
    return mne.io.RawArray(*among_others(samples.T), first_samp=250), samples


def make_epochs():
    data, labels, _ = labelled_epochs()
    return mne.EpochsArray(*among_others(data)), data, labels


def test_the_trigger_channel_does_not_give_the_labels_away():
    rng = np.random.default_rng(0)
    data, labels = 1e-5 * rng.normal(size=(9, 40200)), rng.integers(1, 3, 200)
    data[8] = 0
    data[8, 100:40100:200] = labels
    raw = mne.io.RawArray(data, mne.create_info(9, 100, ["eeg"] * 8 + ["stim"]))
    epochs = mne.Epochs(raw, mne.find_events(raw), preload=True)
    decoder = make_pipeline(CSP(), LinearDiscriminantAnalysis()).fit(epochs[:100], labels[:100])
    assert abs(decoder.score(epochs[100:], labels[100:]) - 0.5) < 0.15


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [CSP, SOBI])
def test_good_data_channels_are_matched_by_name(kind):
    epochs, data, labels = make_epochs()
    model, expected = kind().fit(epochs, labels), kind().fit_transform(data, labels)
    assert model.feature_names_in_.tolist() == list("abcde") and model.n_features_in_ == 5
    turned = epochs.copy().reorder_channels(NAMES[::-1])
    fewer, halves = epochs.copy().drop_channels(["trigger"]), [epochs[:30], turned[30:]]
    for form in (epochs, turned, fewer, halves, data, epochs.get_data()):
        assert_allclose(model.transform(form), expected, atol=1e-8)
    assert_allclose(kind().fit_transform(halves, labels), expected, atol=1e-8)

    with pytest.raises(ValueError, match=r"lacks the channels \['c'\]"):
        model.transform(epochs.copy().drop_channels(["c"]))
    with pytest.raises(ValueError, match="X has 4 features"):
        model.transform(data[:, :4])
    turned.info["bads"] += ["b"]
    with pytest.raises(ValueError, match=r"\['b'\] were used in the fit, but X marks them as bad"):
        model.transform(turned)
    assert kind().fit([epochs[:30], turned[30:]], labels).feature_names_in_.tolist() == list("acde")
    assert not hasattr(model.fit(data[:, :4], labels), "feature_names_in_")


@pytest.mark.parametrize("kind", [CSP, SOBI])
def test_a_fit_to_an_array_takes_as_many_channels_of_an_object(kind):
    """Stored estimators may have been fitted to all channels of epochs, and know no names."""
    epochs, data, labels = make_epochs()
    model = kind().fit(data, labels)
    assert_allclose(model.transform(epochs), model.transform(data))
    epochs.drop_channels(["broken"])
    model = kind().fit(epochs.get_data(), labels)
    with pytest.warns(UserWarning, match=r"also takes \['trigger', 'eye'\]"):
        assert_allclose(model.transform(epochs), model.transform(epochs.get_data()))
    with pytest.raises(ValueError, match="5 good data channels of 7, but the fit was to 3"):
        kind().fit(data[:, :3], labels).transform(epochs)


def test_without_data_channels_all_but_the_triggers_are_used():
    data, labels, _ = labelled_epochs()
    epochs = mne.EpochsArray(data, mne.create_info(5, 100, ["emg"] * 4 + ["stim"]))
    assert_allclose(CSP().fit(epochs, labels).filters_, CSP().fit(data[:, :4], labels).filters_)


@pytest.mark.parametrize("date", [None, 1e9])
def test_bad_annotations_are_gaps_and_joins_end_a_run(date):
    (first, one), (second, two) = make_raw(), make_raw(1)
    first.set_meas_date(date), second.set_meas_date(date)
    first.set_annotations(mne.Annotations([5, 12], [2, 1], ["BAD_motion", "stimulus"]))
    first[1, 510:690] = 1e3
    expected = SOBI().fit([one[:500], one[700:], two])
    for form in ([first, second], mne.concatenate_raws([first.copy(), second])):
        assert_allclose(SOBI().fit(form).components_, expected.components_, atol=1e-8)
    sources = SOBI().fit_transform([first, second])
    assert np.isfinite(sources[0]).all()
    assert_allclose(sources[1], expected.transform(two), atol=1e-7)


def test_remove_cleans_the_fitted_channels_and_keeps_the_others():
    raw, samples = make_raw()
    model, expected = SOBI().fit(raw), raw.get_data().T
    expected[:, GOOD] = SOBI().fit(samples).remove(samples, [0, 2])
    turned = raw.copy().reorder_channels(NAMES[::-1])
    for form in (raw, raw.get_data().T):
        assert_allclose(model.remove(form, [0, 2]), expected, atol=1e-8)
    assert_allclose(model.remove([raw, turned], [0, 2]), [expected, expected[:, ::-1]], atol=1e-8)
    epochs = mne.make_fixed_length_epochs(turned, 5)
    assert_allclose(np.hstack(model.remove(epochs, [0, 2])), expected.T[::-1], atol=1e-8)
    assert_array_equal(raw.get_data(GOOD).T, samples)


@pytest.mark.parametrize("preload", [True, False])
def test_epochs_pass_through_cross_validation(preload):
    data, labels, _ = labelled_epochs()
    data, labels = data[:18], labels[:18]
    raw = mne.io.RawArray(*among_others(np.hstack(data)))
    epochs = mne.make_fixed_length_epochs(raw, 1, preload=preload).drop_bad()
    decoder = make_pipeline(SOBI(), CSP(2), LinearDiscriminantAnalysis())
    options = {"cv": 2, "scoring": "neg_log_loss", "error_score": "raise"}
    scores = [cross_val_score(decoder, one, labels, **options) for one in (epochs, data)]
    assert_allclose(*scores, atol=1e-9)
    search = GridSearchCV(decoder[1:], {"csp__n_components": [1, 2]}, **options)
    assert_allclose(*(search.fit(one, labels).best_score_ for one in (epochs, data)), atol=1e-9)


def test_objects_that_cannot_be_used_are_named():
    (raw, samples), (epochs, _, labels) = make_raw(), make_epochs()
    with pytest.raises(ValueError, match="cut it into trials"):
        CSP().fit(raw, labels)
    unmarked, spoiled, model = raw.copy(), raw.copy(), SOBI().fit(raw)
    unmarked.info["bads"], spoiled.info["bads"] = [], NAMES
    slower = mne.io.RawArray(raw.get_data(), mne.create_info(NAMES, 50, KINDS))
    for message, given in {
        "EpochsArray and RawArray": [raw, epochs],
        "RawArray and ndarray": [raw, samples],
        r"sampling rates \[50.0, 100.0\]": [raw, slower],
        "no good data channels": spoiled,
        r"\['broken'\] are all NaN": unmarked,
    }.items():
        with pytest.raises(ValueError, match=message):
            model.fit(given)
    with pytest.raises(NotFittedError):
        model.transform(raw)


def test_only_tables_become_data_frames():
    (epochs, data, labels), (raw, samples) = make_epochs(), make_raw()
    with sklearn.config_context(transform_output="pandas"):
        assert CSP(transform_into="csp_space").fit_transform(data, labels).shape == (60, 4, 100)
        assert [run.shape for run in SOBI().fit_transform([samples, samples])] == [(2000, 5)] * 2
        assert list(SOBI(2).fit_transform(raw)) == ["sobi0", "sobi1"]
    both = make_pipeline(SOBI(), CSP(2)).set_output(transform="pandas")
    for form in (data, epochs):
        table = both.fit_transform(form, labels)
        assert list(table) == ["csp0", "csp1"] and table.equals(both.transform(form))


def test_arrays_do_not_need_mne(monkeypatch):
    monkeypatch.setattr(jaxjd, "estimators", jaxjd.estimators)
    for name in list(sys.modules):
        if name.partition(".")[0] == "mne":
            monkeypatch.setitem(sys.modules, name, None)
        elif name.startswith(("jaxjd.estimators", "jaxjd._mne_private")):
            monkeypatch.delitem(sys.modules, name)
    anew, (data, labels, _) = importlib.import_module("jaxjd.estimators"), labelled_epochs()
    cleaned = anew.SOBI().fit(data).remove(data, [0])
    assert anew.CSP(None).fit_transform(cleaned, labels).shape == (60, 4)
