"""The separators on recordings as researchers have them."""

import contextlib
import subprocess
import sys
import tracemalloc

import jax
import mne
import numpy as np
import pandas as pd
import pyriemann
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import butter, sosfiltfilt
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline

import jaxjd
from jaxjd.estimators import AJDC, CSP, JADE, SOBI, CommonPCA, Nonstationary
from jaxjd.metrics import md_index
from tests.signals import autoregressive, least_correlation, mixture

pytestmark = pytest.mark.usefixtures("x64_off")
SEPARATORS = [SOBI, JADE, Nonstationary, AJDC]
FILTERS = {
    "fir": lambda data: mne.filter.filter_data(data.T, 128, 1, 40, verbose="error").T,
    "iir": lambda data: sosfiltfilt(butter(4, [1, 40], "band", fs=128, output="sos"), data, axis=0),
}


@pytest.mark.parametrize("kind", SEPARATORS)
def test_every_form_gives_one_fit_and_comes_back_as_given(kind):
    data, _, mixing = mixture(12_000)
    runs = [run + 20 * index for index, run in enumerate(np.split(data, 6))]
    gapped = np.vstack([np.vstack([run, [0, np.nan, 0]]) for run in runs])
    reference = kind().fit(runs)
    assert md_index(reference.components_ @ mixing) < 0.15
    for form in (runs, np.array(runs).mT, gapped, np.ma.masked_invalid(gapped)):
        model = kind().fit(form)
        assert_allclose(model.components_, reference.components_, atol=1e-7)
        for result in (model.transform(form), model.remove(form, [0])):
            assert isinstance(result, list) == isinstance(form, list)
            assert np.shape(result) == np.shape(form)
    assert_array_equal(np.isnan(reference.remove(gapped, 0)), np.isnan(gapped))
    assert_allclose(reference.remove(np.array(runs).mT, 1).mT, reference.remove(runs, 1))


def test_masks_in_a_list_of_rows_are_not_dropped():
    samples = np.random.default_rng(0).laplace(size=(500, 3))
    samples[5, 0] = 1e6
    masked = np.ma.masked_greater(samples, 1e5)
    assert abs(SOBI().fit(list(masked)).mean_).max() < 1
    with pytest.raises(ValueError, match="NaN"):
        jaxjd.estimators.CommonPCA().fit(list(masked), np.arange(500) % 2)


def test_remove_takes_masks_and_keeps_data_frames():
    frame = pd.DataFrame(mixture()[0], columns=list("abc"), index=np.arange(4000) / 100)
    model = SOBI().set_output(transform="pandas").fit(frame)
    clean = model.remove(frame, np.array([True, False, True]))
    assert clean.index.equals(frame.index) and list(clean) == list("abc")
    kept = model.transform(frame).to_numpy() * [0, 1, 0]
    assert_allclose(clean, model.inverse_transform(kept), atol=1e-10)


@pytest.mark.parametrize("design", FILTERS)
@pytest.mark.parametrize("dead", [[3], [0, 5]])
def test_a_dead_channel_that_was_filtered_gets_no_weight(design, dead):
    rng = np.random.default_rng(0)
    first, second = (1e-5 * autoregressive(rng, 8000, 8) @ rng.normal(size=(8, 8)) for _ in "ab")
    first[:, dead] = 3e-3
    with pytest.warns(UserWarning) as caught:
        model = SOBI().fit(FILTERS[design](first))
    assert any(str(dead) in str(warning.message) for warning in caught)
    assert model.rank_ == 8 - len(dead) and not model.components_[:, dead].any()
    assert np.abs(model.remove(second, [0])).max() < 10 * np.abs(second).max()


@pytest.mark.parametrize("tesla", [1e-13, 1e-19])
def test_tesla_beside_volts_are_not_dead(tesla):
    rng = np.random.default_rng(0)
    data = FILTERS["fir"](autoregressive(rng, 8000, 8) @ rng.normal(size=(8, 8)))
    mixed_units = data * np.repeat([1e-5, tesla], 4)
    assert_allclose(SOBI().fit_transform(mixed_units), SOBI().fit_transform(data), atol=1e-5)


def test_channels_in_rows_are_pointed_out():
    with pytest.warns(UserWarning) as caught:
        SOBI().fit(np.random.default_rng(0).normal(size=(8, 50_000)))
    assert any("X.T" in str(warning.message) for warning in caught)


def test_spectra_are_reduced_without_standardizing():
    rng = np.random.default_rng(0)
    lines = np.exp(-0.5 * (np.arange(1000) - rng.uniform(0, 1000, (4, 2, 1))) ** 2).sum(1)
    data = rng.exponential(size=(150, 4)) @ lines + 0.1 * rng.normal(size=(150, 1000))
    expected = make_pipeline(PCA(4, svd_solver="full"), JADE()).fit_transform(data)
    assert least_correlation(JADE(4, standardize=False).fit_transform(data), expected) > 0.99999


def test_ajdc_separates_as_well_as_pyriemanns():
    errors = []
    for rng in map(np.random.default_rng, range(5)):
        mixing = rng.normal(size=(6, 6))
        data = autoregressive(rng, 10_000, 6) @ mixing.T
        ours = AJDC(sfreq=128, fmin=1, fmax=60).fit(data).components_
        theirs = pyriemann.spatialfilters.AJDC(
            fs=128, fmin=1, fmax=60, dim_red={"n_components": 6}, verbose=False
        ).fit(data.T[None, None])
        errors.append([md_index(rows @ mixing) for rows in (ours, theirs.forward_filters_)])
    ours, theirs = np.mean(errors, 0)
    assert ours < 1.02 * theirs


@contextlib.contextmanager
def compilations():
    events = []

    def note(name, *_, **__):
        events.extend([name] if "jaxpr_to_mlir" in name else [])

    jax.monitoring.register_event_duration_secs_listener(note)
    yield events
    jax.monitoring.unregister_event_duration_listener(note)


def test_a_new_length_compiles_nothing():
    def fit_all(count):
        data = mixture(count)[0]
        for kind in SEPARATORS:
            kind().fit_transform(data)
        for n_classes in (2, 3):
            labels = np.arange(count // 50) % n_classes
            CSP(2).fit_transform(data.reshape(-1, 50, 3).mT, labels)
        CommonPCA().fit_transform(data, np.arange(count) % 2)

    jax.clear_caches()
    with compilations() as first:
        fit_all(3000)
    with compilations() as later:
        fit_all(3550)
    assert first and not later


def test_a_long_recording_is_not_copied():
    data = autoregressive(np.random.default_rng(0), 200_000, 16)
    for kind in SEPARATORS:
        tracemalloc.start()
        kind().fit(data)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < data.nbytes, kind


MANY_LENGTHS = """
import numpy as np, pathlib
from jaxjd.estimators import SOBI
data = np.random.default_rng(0).normal(size=(1600, 4)).cumsum(0)
for index in range(1000):
    SOBI().fit(data[: 500 + index])
    if index in (99, 999):
        maps, pages = (pathlib.Path("/proc/self", name).read_text() for name in ("maps", "statm"))
        print(maps.count("\\n"), pages.split()[1])
"""


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's memory maps")
def test_a_thousand_lengths_leave_memory_flat():
    printed = subprocess.check_output([sys.executable, "-c", MANY_LENGTHS], text=True)
    early, late = np.array(printed.split(), int).reshape(2, 2)
    assert np.all(late < 1.03 * early)
