"""`fit_ica` gives an object that MNE's own functions work with."""

import copy
import functools
import pickle
import tracemalloc

import jax.numpy as jnp
import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from jaxjd.estimators import CSP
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


@pytest.mark.parametrize("method", ["adaptive", "sobi", "jade", "nonstationary", "spectral"])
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


def their_fit(inst, noise_cov=None, **options):
    """MNE's own choice of the data and the rank. Its sources need not converge for that."""
    return mne.preprocessing.ICA(method="infomax", max_iter=1, noise_cov=noise_cov).fit(
        inst, **options
    )


def assert_white_and_reversible(ica, raw):
    sources = ica.get_sources(raw).get_data()
    assert_allclose(np.cov(sources, bias=True), np.eye(len(sources)), atol=1e-6)
    cleaned = ica.apply(raw.copy(), exclude=[0])
    assert np.abs(ica.get_sources(cleaned).get_data([0])).max() < 1e-6


def test_a_channel_marked_bad_after_a_projector():
    raw = with_blinks(np.random.default_rng(0))[0].set_eeg_reference(projection=True).apply_proj()
    raw.info["bads"] = ["O2"]
    ica = fit_ica(raw)
    assert ica.n_components_ == their_fit(raw).n_components_ == 6
    assert_white_and_reversible(ica, raw)


def test_a_noise_covariance_whitens_as_in_mne(tmp_path):
    raw = with_blinks(np.random.default_rng(0))[0].set_eeg_reference(projection=True)
    noise = mne.compute_raw_covariance(raw, tmax=20)
    ica, theirs = fit_ica(raw, noise_cov=noise), their_fit(raw, noise)
    assert_allclose(ica.pre_whitener_, theirs.pre_whitener_)
    assert ica.n_components_ == theirs.n_components_
    ica.save(tmp_path / "fit-ica.fif")
    assert_white_and_reversible(ica, raw)


@pytest.mark.parametrize(
    "picks", [None, "data", "meg", ["mag", "eog"], "all", ["4", "0"], [0, 1, 6]]
)
def test_picks_are_taken_or_refused_as_in_mne(picks):
    info = mne.create_info(8, 128, ["mag"] * 4 + ["ref_meg"] * 2 + ["stim", "eog"])
    raw = mne.io.RawArray(np.random.default_rng(0).laplace(size=(8, 2000)), info).filter(1, None)
    try:
        expected = their_fit(raw, picks=picks).ch_names
    except ValueError:
        with pytest.raises(ValueError, match="Invalid channel type"):
            fit_ica(raw, picks=picks)
    else:
        assert fit_ica(raw, picks=picks).ch_names == expected


def test_an_average_reference_in_16_bits_has_no_ghost():
    data = with_blinks(np.random.default_rng(0))[0].get_data("eeg")
    data -= data.mean(0)
    step = np.ptp(data) / 2**16
    assert fit_ica(as_raw(np.round(data / step) * step)).n_components_ == 7


@pytest.mark.parametrize(
    "options",
    [
        {"decim": 3},
        {"start": 100, "stop": 70.0},
        {"reject": {"eeg": 6e-4}, "tstep": 1.5, "decim": 2},
        {"flat": {"eeg": 1e-7}, "reject_by_annotation": False, "start": 2.5},
    ],
)
def test_the_samples_are_those_of_mne(options):
    raw = with_blinks(np.random.default_rng(0))[0]
    raw[3, 3000:4000], raw[0, 7000] = 0, 1e-3
    raw.set_annotations(mne.Annotations([10.1], [5.3], ["BAD_motion"]))
    ica, theirs = fit_ica(raw, **options), their_fit(raw, **options)
    assert ica.n_samples_ == theirs.n_samples_ and ica.reject_ == theirs.reject_
    assert getattr(ica, "drop_inds_", None) == getattr(theirs, "drop_inds_", None)
    means = (one.pca_mean_ * one.pre_whitener_[:, 0] for one in (ica, theirs))
    assert_allclose(*means, atol=1e-15)


def test_fit_separates_anew_and_a_refusal_keeps_the_fit():
    raw = with_blinks(np.random.default_rng(0))[0]
    ica = fit_ica(raw, method="nonstationary", n_components=4)
    twin = ica.copy()
    assert twin.fit(raw, NAMES[:6], decim=2) is twin
    assert (twin.method, twin.ch_names, twin.n_samples_) == ("nonstationary", NAMES[:6], 6000)
    with pytest.raises(ValueError, match="decim"):
        ica.fit(raw, decim=0)
    assert ica.ch_names == NAMES and ica.get_components().shape == (8, 4)


def test_a_refit_takes_the_settings_that_the_object_has():
    raw = with_blinks(np.random.default_rng(0))[0].crop(tmax=30)
    ica = fit_ica(raw, n_components=6, lags=5)
    for changes, options in [
        ({"n_components": 4}, {"lags": 5}),
        ({"fit_params": {"lags": 9}}, {"lags": 9}),
        ({"method": "jade"}, {"method": "jade"}),
    ]:
        vars(ica).update(changes)
        expected = fit_ica(raw, n_components=4, **options)
        assert_allclose(ica.fit(raw).get_components(), expected.get_components())
    assert fit_ica(raw, n_components=1).fit(raw).n_components_ == 1
    assert len(fit_ica(raw).fit(raw.copy().resample(256)).fit_params["lags"]) == 26


@pytest.mark.parametrize(
    "duplicate",
    [copy.copy, copy.deepcopy, mne.preprocessing.ICA.copy, lambda x: pickle.loads(pickle.dumps(x))],
)
def test_a_refit_changes_no_other_copy(duplicate):
    raw = with_blinks(np.random.default_rng(0))[0].crop(tmax=30)
    first = fit_ica(raw, n_components=4)
    second = duplicate(first)
    third = duplicate(second)
    assert second.fit(raw, NAMES[:6]) is second and type(second) is mne.preprocessing.ICA
    fourth = duplicate(second)
    assert_allclose(third.get_components(), first.get_components())
    first.fit(raw, NAMES[:5]), fourth.fit(raw, NAMES[:7])
    assert [len(one.ch_names) for one in (first, second, third, fourth)] == [5, 6, 8, 7]


def test_the_order_of_the_picks_does_not_change_what_apply_cleans():
    raw, brain, _ = with_blinks(np.random.default_rng(0))
    for picks in (NAMES[::-1], [3, 7, 0, 1, 2, 6, 5, 4]):
        ica = fit_ica(raw, picks=picks)
        eyes = ica.find_bads_eog(raw, measure="correlation", threshold=0.9)[0]
        clean = ica.apply(raw.copy(), exclude=eyes).get_data("eeg")
        assert np.std(clean - brain) < 0.15 * np.std(raw.get_data("eeg") - brain)


def test_loose_electrodes_that_take_the_share_of_the_variance_are_named():
    rng = np.random.default_rng(0)
    raw = with_blinks(rng)[0]
    raw["C3"] = 1e-2 * rng.normal(size=12_000)
    with pytest.raises(ValueError, match=r"only 1 principal .* \['C3'\]"):
        fit_ica(raw, n_components=0.99)
    raw["O1"] = 1e-2 * rng.normal(size=12_000)
    with pytest.warns(UserWarning, match=r"only 2 principal .* \['C3', 'O1'\]"):
        fit_ica(raw, n_components=0.99)
    raw.info["bads"] = ["C3", "O1"]
    with pytest.raises(ValueError, match="larger share"):
        fit_ica(raw, n_components=0.1)


def test_reference_channels_are_separated_if_that_is_allowed():
    info = mne.create_info(6, 128, ["mag"] * 4 + ["ref_meg"] * 2)
    raw = mne.io.RawArray(np.random.default_rng(0).laplace(size=(6, 2000)), info).filter(1, None)
    ica = fit_ica(raw, allow_ref_meg=True)
    assert ica.allow_ref_meg and ica.fit(raw).n_components_ == 6
    assert_white_and_reversible(ica, raw)


def test_verbose_sets_the_level_of_the_log():
    raw = with_blinks(np.random.default_rng(0))[0]
    raw[0, 7000] = 1.0
    for verbose in (True, False):
        with mne.utils.catch_logging() as log:
            fit_ica(raw, reject={"eeg": 0.1}, verbose=verbose)
            assert ("Artifact detected" in log.getvalue()) == verbose


@pytest.mark.parametrize("scalar", [lambda x: np.float32(x) if x % 1 else np.int16(x), jnp.asarray])
def test_scalars_of_numpy_and_jax_mean_the_same_and_can_be_saved(scalar, tmp_path):
    raw = with_blinks(np.random.default_rng(0))[0]
    options = {"start": 2.5, "stop": 9000, "decim": 2, "tstep": 1.5, "lags": 7, "tol": 2.0**-20}
    for count in (0.875, 4):
        plain = options | {"n_components": count}
        given = {name: scalar(value) for name, value in plain.items()}
        ica = fit_ica(raw, reject={"eeg": scalar(0.5)}, **given)
        ica.save(tmp_path / "fit-ica.fif", overwrite=True)
        loaded = mne.preprocessing.read_ica(tmp_path / "fit-ica.fif")
        expected = fit_ica(raw, reject={"eeg": 0.5}, **plain)
        assert_allclose(loaded.get_components(), expected.get_components(), atol=1e-9)


def test_one_component_saves_and_loads(tmp_path):
    raw = with_blinks(np.random.default_rng(0))[0]
    ica = fit_ica(raw, n_components=1)
    ica.save(tmp_path / "one-ica.fif")
    loaded = mne.preprocessing.read_ica(tmp_path / "one-ica.fif")
    assert_allclose(loaded.get_sources(raw).get_data(), ica.get_sources(raw).get_data())


def test_a_channel_of_nan_is_named():
    raw = with_blinks(np.random.default_rng(0))[0]
    raw["C3"] = np.nan
    for inst in (raw, mne.make_fixed_length_epochs(raw, 4)):
        with pytest.raises(ValueError, match=r"channels \['C3'\] are all NaN"):
            fit_ica(inst)


def test_the_band_and_the_blocks_follow_the_sampling_rate():
    raw = with_blinks(np.random.default_rng(0))[0].pick("eeg").crop(tmax=60)
    fast = as_raw(raw.resample(1024).get_data(), sfreq=1024)
    assert fit_ica(fast, method="spectral").fit_params["fmax"] < 50
    assert fit_ica(fast, method="nonstationary", decim=4).fit_params["n_blocks"] == 60


def test_csp_gives_mne_its_patterns():
    rng, labels = np.random.default_rng(0), np.arange(60) % 2
    mixing, sources = rng.normal(size=(8, 8)), rng.normal(size=(60, 8, 200))
    sources[labels == 1, 0] *= 3
    decoder = make_pipeline(CSP(3), mne.decoding.LinearModel()).fit(mixing @ sources, labels)
    patterns = mne.decoding.get_coef(decoder, "patterns_", inverse_transform=True)
    assert patterns.shape == (8, 3) and np.linalg.norm(patterns, axis=0).argmax() == 0
    assert least_correlation(patterns[:, :1], mixing[:, :1]) > 0.99
    view_of = functools.partial(
        mne.decoding.get_spatial_filter_from_estimator, info=as_raw(mixing).info
    )
    view = view_of(decoder[0], patterns_method="pinv")
    for draw in (view.plot_filters, view.plot_patterns, view.plot_scree):
        draw(show=False)
    plt.close("all")


@pytest.mark.parametrize("as_epochs", [False, True])
@pytest.mark.parametrize("projection", [False, True])
def test_the_recording_is_copied_once_and_left_as_it_was(as_epochs, projection):
    raw = as_raw(1e-5 * autoregressive(np.random.default_rng(0), 256_000, 8).T)
    raw = raw.set_eeg_reference(projection=True).apply_proj() if projection else raw
    given = mne.make_fixed_length_epochs(raw, 20, preload=True) if as_epochs else raw
    before = given.get_data().copy()
    fit_ica(given)
    tracemalloc.start()
    try:
        fit_ica(given)
        assert tracemalloc.get_traced_memory()[1] < 1.6 * before.nbytes
    finally:
        tracemalloc.stop()
    assert np.array_equal(given.get_data(), before)


@pytest.mark.parametrize("name", ["ica._check_start_stop", "ICA._do_proj"])
def test_a_private_name_that_mne_has_dropped_gives_a_version_that_works(name, monkeypatch):
    raw = as_raw(autoregressive(np.random.default_rng(0), 1000, 8).T)
    monkeypatch.delattr(f"mne.preprocessing.{name}")
    with pytest.raises(ImportError, match=rf"{name}, which MNE .* pip install mne==1\.\d+"):
        fit_ica(raw)
