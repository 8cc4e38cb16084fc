"""CSP against MNE's and pyRiemann's, on the inputs that tell regularizations and averages apart."""

import pickle

import mne
import numpy as np
import pyriemann
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import butter, sosfiltfilt
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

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


def test_trials_of_unequal_length_give_the_features_of_their_covariances():
    epochs, labels, _ = labelled_epochs(3)
    trials = [epoch[:, : 40 + index] for index, epoch in enumerate(epochs)]
    covariances = np.array([np.cov(trial, bias=True) for trial in trials])
    held = np.fromiter(trials, object)
    for form in (trials, tuple(trials), held):
        features = CSP(2).fit_transform(form, labels)
        assert_allclose(features, CSP(2).fit_transform(covariances, labels), atol=1e-6)
    model = CSP(None, transform_into="csp_space")
    rebuilt = model.fit(trials, labels).inverse_transform(model.transform(trials))
    assert_allclose(np.hstack(rebuilt), np.hstack(trials), atol=1e-9)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(
    "options", [{}, {"shrinkage": "auto"}, {"shrinkage": 0.2, "average": "riemann"}], ids=str
)
def test_weights_are_repetitions(n_classes, options):
    epochs, labels, _ = labelled_epochs(n_classes)
    weights = np.random.default_rng(0).integers(0, 4, 60)
    epochs[weights == 0] *= 1e12
    labels[np.flatnonzero(weights == 0)[0]] = 7
    trials = [epoch[:, index:] for index, epoch in enumerate(epochs)]
    for form in (epochs, epochs @ epochs.mT, trials):
        taken = np.repeat(np.arange(60), weights)
        expected = CSP(**options).fit([form[index] for index in taken], labels[taken])
        model = CSP(**options).fit(form, labels, sample_weight=weights)
        for name in ("filters_", "patterns_", "variances_", "shrinkage_", "classes_"):
            assert_allclose(getattr(model, name), getattr(expected, name), atol=1e-6)


def test_weights_pass_through_a_pipeline_and_may_sum_to_one():
    epochs, labels, _ = labelled_epochs()
    weights, expected = (np.arange(60) < 20) / 20, CSP(shrinkage="auto")
    expected.fit(epochs[:20], labels[:20])
    decoder = make_pipeline(clone(expected), LinearDiscriminantAnalysis())
    decoder.fit(epochs, labels, csp__sample_weight=weights)
    assert_allclose(decoder[0].filters_, expected.filters_, atol=1e-8)
    with sklearn.config_context(enable_metadata_routing=True):
        decoder[0].set_fit_request(sample_weight=True)
        routed = clone(decoder).fit(epochs, labels, sample_weight=weights)
    assert_allclose(routed[0].filters_, expected.filters_, atol=1e-8)


def test_log_none_means_logarithms_as_in_mne():
    epochs, labels, _ = labelled_epochs()
    variances = CSP(log=False).fit_transform(epochs, labels)
    assert_allclose(CSP(log=None).fit_transform(epochs, labels), np.log(variances))


@pytest.mark.parametrize(
    "check",
    [
        "estimator_cloneable",
        "estimator_repr",
        "no_attributes_set_in_init",
        "parameters_default_constructible",
        "get_params_invariance",
        "set_params",
        "do_not_raise_errors_in_init_or_set_params",
        "mixin_order",
        "valid_tag_types",
        "transformers_unfitted",
        "get_feature_names_out_error",
    ],
)
def test_the_checks_of_scikit_learn_that_need_no_table(check):
    getattr(estimator_checks, f"check_{check}")("CSP", CSP())


def test_the_conventions_that_scikit_learn_checks_only_on_tables():
    epochs, labels, _ = labelled_epochs(3)
    weights, model = np.linspace(0, 2, 60), CSP(np.int64(9), shrinkage="auto")
    for array in (epochs, labels, weights):
        array.flags.writeable = False
    before = dict(vars(model))
    assert model.fit(epochs, labels, weights) is model and model.n_features_in_ == 5
    assert all(getattr(model, name) is value for name, value in before.items())
    assert all(name.endswith("_") for name in vars(model).keys() - before.keys())
    fitted, features = pickle.dumps(model), model.transform(epochs)
    assert pickle.dumps(model) == fitted
    assert_array_equal(pickle.loads(fitted).transform(epochs), features)
    assert_allclose(model.transform(epochs[::-7]), features[::-7], atol=1e-12)
    assert_allclose(model.transform(epochs[:1]), features[:1], atol=1e-12)
    assert model.get_feature_names_out().tolist() == [f"csp{index}" for index in range(5)]
    model.fit(epochs[:, :3], labels % 2)
    assert_array_equal(model.fit_transform(epochs, labels, sample_weight=weights), features)

    whole = np.round(100 * epochs)
    expected = CSP().fit_transform(whole, labels)
    forms = [whole.astype(dtype) for dtype in ("f4", "i2", "i8", ">f8", object)]
    for form in (*forms, whole.tolist(), np.asfortranarray(whole)):
        found = CSP().fit_transform(form, labels.tolist())
        assert found.dtype == "f8"
        assert_allclose(found, expected, atol=1e-6)


def test_bad_input_is_named_and_leaves_no_fit():
    epochs, labels, _ = labelled_epochs()
    spoiled = np.where(np.arange(100) == 3, np.nan, epochs)
    for message, arguments in {
        "contains NaN": (spoiled, labels),
        "contains infinity": (np.where(np.isnan(spoiled), np.inf, epochs), labels),
        "Complex": (1j * epochs, labels),
        r"shape \(n_epochs, n_channels, n_times\)": (epochs[..., 0], labels),
        "0 sample": (epochs[:0], labels[:0]),
        "X has 4 features": ([epochs[0], epochs[1, :4]], [0, 1]),
        "does not vary": (0 * epochs, labels),
        "requires y": (epochs, None),
        "one label for each epoch": (epochs, labels[1:]),
        "Unknown label type": (epochs, labels + 0.5),
        "at least 2 classes": (epochs, labels, labels),
        r"sample_weight must have shape \(60,\)": (epochs, labels, np.ones(59)),
        r"sample_weight\[0\] is -1": (epochs, labels, labels - 1),
        "weight that is not zero": (epochs, labels, 0 * labels),
    }.items():
        model = CSP().fit(epochs, labels)
        with pytest.raises(ValueError, match=message):
            model.fit(*arguments)
        with pytest.raises(NotFittedError):
            model.transform(epochs)
    for name in ("n_components", "shrinkage", "average", "transform_into", "log", "n_starts"):
        with pytest.raises(ValueError, match=name):
            CSP(**{name: -1}).fit(epochs, labels)
    with pytest.raises(ValueError, match="contains NaN"):
        CSP().fit(epochs, labels).transform(spoiled)
