"""The scikit-learn transformers."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import butter, sosfiltfilt
from sklearn.datasets import load_digits, load_iris
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from jaxjd.estimators import AJDC, CSP, JADE, SOBI, Adaptive, CommonPCA, Nonstationary
from tests.signals import labelled_epochs, least_correlation, mixture

#: Ways in which five channels come to have rank four, as matrices that act on a sample.
FLAWS = {
    "average reference": np.eye(5) - 0.2,
    "interpolated": np.vstack([np.eye(5)[:4], [0.3, 0.7, 0, 0, 0]]),
    "flat": np.diag([1.0, 1, 0, 1, 1]),
}
UNITS = np.array([1e-5, 1e-5, 1e-13, 1e-13, 1])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning", "ignore:X has rank")
@pytest.mark.parametrize(
    "estimator",
    [
        pytest.param(Adaptive(), marks=pytest.mark.thorough),
        SOBI(),
        JADE(),
        Nonstationary(),
        AJDC(),
        CommonPCA(),
    ],
    ids=str,
)
def test_check_estimator(estimator):
    check_estimator(estimator)


@pytest.mark.parametrize("kind", [SOBI, JADE])
def test_flawed_channels_are_ordinary_input(kind):
    data, sources, _ = mixture(size=5, noise=0.01)
    for flaw in FLAWS.values():
        for dtype in ("f4", "f8"):
            recording = ((data @ flaw.T + 30.7) * UNITS).astype(dtype)
            with jax.enable_x64(False):
                model = kind().fit(recording)
                assert not jax.config.jax_enable_x64
            found = model.transform(recording)
            assert (model.rank_, type(found), found.dtype) == (4, np.ndarray, "f8")
            assert least_correlation(found, sources) > 0.98
            assert_allclose(model.inverse_transform(found) / UNITS, recording / UNITS, atol=1e-4)


@pytest.mark.parametrize("preparation", ["average reference", "high-pass"])
def test_removing_the_eye_source_removes_the_blinks(recording, preparation):
    eeg = recording("eeg")
    if preparation == "high-pass":
        eeg = sosfiltfilt(butter(4, 1, "high", fs=128, output="sos"), eeg, axis=0)
    else:
        eeg = eeg - eeg.mean(1, keepdims=True)
    model = SOBI().fit(eeg)
    links = np.corrcoef(model.transform(eeg).T, eeg[:, [1, 5]].T)[:-2, -2:]
    clean = model.remove(eeg, np.abs(links).max(1).argmax())
    assert np.ptp(clean[:, 0]) < 0.5 * np.ptp(eeg[:, 0])
    assert np.corrcoef(clean[:, 30], eeg[:, 30])[0, 1] > 0.95


def test_remove_keeps_what_lies_outside_the_components():
    data = mixture(size=5, noise=0.01)[0]
    model = SOBI(4).fit(data)
    assert_allclose(model.remove(data, []), data)
    assert_allclose(
        model.transform(model.remove(data, [1])), model.transform(data) * [1, 0, 1, 1], atol=1e-9
    )


@pytest.mark.parametrize("n_classes", [2, 3])
def test_csp_classifies_flawed_epochs_with_string_labels(n_classes):
    epochs, labels, _ = labelled_epochs(n_classes)
    names = np.array(["left", "right", "feet"])[labels]
    for flaw in FLAWS.values():
        flawed = (flaw @ epochs * UNITS[:, None]).astype("f4")
        model = make_pipeline(CSP(), LinearDiscriminantAnalysis()).fit(flawed[:30], names[:30])
        assert model[0].rank_ == 4
        assert model.score(flawed[30:], names[30:]) > 0.9
    assert CSP(transform_into="csp_space").fit(flawed[:30], names[:30]).transform(flawed).shape == (
        60,
        4,
        100,
    )


@pytest.mark.parametrize("estimator", [SOBI(), JADE(), CommonPCA(), CSP()], ids=str)
def test_grid_search_and_pickle(estimator):
    data, labels = (
        labelled_epochs()[:2] if isinstance(estimator, CSP) else load_iris(return_X_y=True)
    )
    pipeline = make_pipeline(estimator, LinearDiscriminantAnalysis())
    grid = {f"{pipeline.steps[0][0]}__n_components": [2, 4]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(data, labels)
    assert search.best_score_ > 0.9
    stored = pickle.dumps(search)
    assert b"jax._src" not in stored
    assert_allclose(pickle.loads(stored).predict_proba(data), search.predict_proba(data))


def test_common_pca_on_iris_with_redundant_columns():
    data, labels = load_iris(return_X_y=True)
    model = CommonPCA(2).fit(np.column_stack([data, np.full(150, 0.1)]), labels.astype(str))
    assert (round(model.statistic_, 2), model.df_, model.rank_) == (63.91, 12, 4)
    assert_allclose(model.components_[0], [0.7367, 0.2468, 0.6047, 0.1753, 0], atol=1e-4)
    for units in ([1e-6, 1, 1, 1e3], [1e-5, 1e-5, 1e-13, 1e-13]):
        wide = np.column_stack([data * units, units[0] * data[:, 0] - units[1] * data[:, 1]])
        model = CommonPCA().fit(wide, labels)
        assert model.rank_ == 4 and model.p_value_ < 0.05
        assert_allclose(
            model.inverse_transform(model.transform(wide))[:, :4] / units, data, atol=1e-4
        )


def test_common_pca_shrinks_singular_groups_and_withholds_the_test():
    model = CommonPCA().fit(*load_digits(return_X_y=True))
    assert (model.rank_, model.shrinkage_) == (61, 0.01) and np.isnan(model.p_value_)
    assert_allclose(model.components_ @ model.components_.T, np.eye(61), atol=1e-10)
