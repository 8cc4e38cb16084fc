"""jaxjd's separators as MNE's `ICA`. This needs the extra `mne`."""

import functools
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.entry import entry_point
from jaxjd._arguments.extras import import_extra
from jaxjd._arguments.warning import warn_caller
from jaxjd._recordings.recording import WINDOW, Recording
from jaxjd._recordings.whitening import is_share
from jaxjd._recordings.windows import between_gaps, gaps_in

_mne = import_extra("mne", "mne")

from jaxjd import _mne_private, estimators  # noqa: E402
from jaxjd.estimators._mne_objects import joins_in, require_values  # noqa: E402

__all__ = ["fit_ica"]

_SEPARATORS = {
    "adaptive": estimators.Adaptive,
    "sobi": estimators.SOBI,
    "jade": estimators.JADE,
    "nonstationary": estimators.Nonstationary,
    "spectral": estimators.AJDC,
}
#: SOBI's lags span this many seconds, within these limits on their number.
_LAG_SECONDS, _FEWEST_LAGS, _MOST_LAGS = 0.1, 12, 100
#: AJDC's band is at most this wide. Above that, EEG and MEG hold mostly the mains and sensor noise.
_WIDEST_BAND_HZ = 44
#: Blocks last a second. But a covariance needs this many samples for each channel, and the number
#: of blocks, which sets the memory, stays within these limits.
_SAMPLES_PER_CHANNEL, _FEWEST_BLOCKS, _MOST_BLOCKS = 2, 20, 1000
#: MNE's default share of the variance, which leaves out what storing the data has added.
_KEPT_VARIANCE = 0.999999
#: Blinks make a channel a few times as large as the median of its type, and a loose contact more.
_LOUD = 10


class _Selection(NamedTuple):
    """The arguments of `ICA.fit` that choose the samples."""

    start: Any
    stop: Any
    decim: int
    reject: dict[str, float] | None
    flat: dict[str, float] | None
    tstep: float
    reject_by_annotation: bool


def _plain(value: Any) -> Any:
    """Return NumPy's and JAX's values as Python's own, which MNE recognizes and can save."""
    if isinstance(value, dict):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    return value.tolist() if hasattr(value, "tolist") else value


def _segments_of_raw(raw: Any, ica: Any, chosen: _Selection) -> list[NDArray]:
    """Return the stretches (n_i, N) of the samples that `ICA.fit` would take, and note the rest."""
    start, stop = _mne_private.sample_range(raw, chosen.start, chosen.stop)
    marking = "NaN" if chosen.reject_by_annotation else None
    given = raw.get_data(ica.ch_names, start, stop, marking, verbose="error")
    samples = np.require(given, requirements="O").T
    require_values(samples, ica.ch_names)
    kept, ica.reject_ = np.flatnonzero(~gaps_in(samples))[:: chosen.decim], chosen.reject
    if len(kept) and (chosen.reject is not None or chosen.flat is not None):
        count, ica.drop_inds_ = _mne_private.rejected_segments(
            samples[kept].T, chosen.reject, chosen.flat, chosen.decim, ica.info, chosen.tstep
        )
        dropped = [index for bounds in ica.drop_inds_ for index in range(*bounds)]
        kept = np.delete(kept, dropped)[:count]
    joins = joins_in(raw) - start
    cuts = np.union1d(
        np.flatnonzero(np.diff(kept) != chosen.decim) + 1, np.searchsorted(kept, joins)
    )
    parts = np.split(kept, cuts.astype(int))
    return [samples[part[0] : part[-1] + 1 : chosen.decim] for part in parts if len(part)]


def _segments_of_epochs(epochs: Any, ica: Any, chosen: _Selection) -> list[NDArray]:
    given = [
        name for name in ("start", "stop", "reject", "flat") if getattr(chosen, name) is not None
    ]
    if given:
        warn_caller(f"{', '.join(given)} only apply to raw data, and are ignored")
    samples = epochs.get_data(ica.ch_names, copy=True, verbose="error").mT[:, :: chosen.decim]
    require_values(samples, ica.ch_names)
    ica.reject_ = _plain(epochs.reject)
    return [segment for epoch in samples for segment in between_gaps(epoch)]


def _pre_whitened(ica: Any, segments: list[NDArray]) -> Recording:
    """Set the pre-whitener, and apply it and the active projectors as `ICA.apply` will.

    The samples are a copy of the user's, and this overwrites them.
    """
    by_type = ica.noise_cov is None
    with _mne.use_log_level("error"):
        mapping = (_mne_private.projector if by_type else _mne_private.noise_whitener)(ica)
    for segment in segments if (mapping != np.eye(len(mapping))).any() else ():
        for first in range(0, len(segment), WINDOW):
            segment[first : first + WINDOW] = segment[first : first + WINDOW] @ mapping.T
    recording = Recording.of_segments(segments)
    if by_type:
        ica.pre_whitener_ = _scales_by_type(recording, ica.info)
        recording.rescale(1 / ica.pre_whitener_[:, 0])
    return recording


def _default_options(method: str, info: Any, sfreq: float, recording: Recording) -> dict[str, Any]:
    if method == "sobi":
        reach = min(max(round(_LAG_SECONDS * sfreq), _FEWEST_LAGS), recording.longest - 1)
        return {"lags": np.linspace(1, reach, min(reach, _MOST_LAGS)).round().astype(int).tolist()}
    if method == "spectral":
        highest = min(info["lowpass"], info["highpass"] + _WIDEST_BAND_HZ)
        return {"sfreq": sfreq, "fmin": info["highpass"], "fmax": highest, "window": round(sfreq)}
    if method == "nonstationary":
        length = max(sfreq, _SAMPLES_PER_CHANNEL * recording.size)
        return {"n_blocks": min(max(int(recording.count / length), _FEWEST_BLOCKS), _MOST_BLOCKS)}
    return {}


def _variances(recording: Recording) -> NDArray:
    return recording.sum_windows(lambda window: np.sum(window**2, 0)) / recording.count  # type: ignore[no-any-return]


def _scales_by_type(recording: Recording, info: Any) -> NDArray:
    """Return the RMS (N, 1) of each channel's type, by which MNE makes the types comparable."""
    variances, kinds = _variances(recording), np.array(info.get_channel_types())
    return np.array([[np.sqrt(variances[kinds == kind].mean()) or 1] for kind in kinds])


def _check_share(n_components: float | None, count: int, recording: Recording, info: Any) -> None:
    """Say if a share of the variance has left only one component, or was taken by loud channels."""
    variances, kinds = _variances(recording), np.array(info.get_channel_types())
    usual = np.array([np.median(variances[kinds == kind]) for kind in kinds])
    loud = np.array(info["ch_names"])[(variances > _LOUD**2 * usual) & (usual > 0)].tolist()
    cause = (
        f"channels {loud} are over {_LOUD} times as large as the others; add them to info['bads']"
        if loud
        else "it holds most of the variance; pass a larger share"
    )
    message = (
        f"n_components={n_components} keeps only {count} principal component(s), since {cause}, "
        "or pass n_components as an integer"
    )
    if count == 1 and n_components is not None:
        raise ValueError(message)
    if loud:
        warn_caller(message)


def _principal_components(recording: Recording, mixing: NDArray) -> tuple[NDArray, NDArray]:
    """Return a whole orthonormal basis in rows, led by the span of `mixing`, and its variances."""
    basis, singular, _ = np.linalg.svd(mixing)
    rest = basis[:, len(singular) :].T
    scatter = recording.through(rest).sum_windows(lambda window: window.T @ window)
    values, vectors = np.linalg.eigh(scatter / recording.count)
    rows = np.concatenate([basis[:, : len(singular)].T, vectors.T[::-1] @ rest])
    return rows, np.concatenate([singular**2, np.maximum(values[::-1], 0)])


def _store(ica: Any, model: Any, recording: Recording) -> None:
    """Put a fitted separator into the form in which MNE keeps its own."""
    ica.pca_components_, ica.pca_explained_variance_ = _principal_components(
        recording, model.mixing_
    )
    leading = ica.pca_components_[: model.n_components_]
    # MNE sorts components by the variance that they explain in these units.
    order = np.argsort(-np.sum(model.mixing_**2, 0))
    ica.unmixing_matrix_ = model.components_[order] @ leading.T
    ica.mixing_matrix_ = leading @ model.mixing_[:, order]
    ica.pca_mean_, ica.n_components_ = model.mean_, model.n_components_
    ica.n_samples_, ica.n_iter_ = recording.count, model.n_iter_
    _mne_private.name_components(ica)


def _refit(ica: Any, earlier: dict[str, Any], inst: Any, *ordered: Any, **named: Any) -> Any:
    """Stand in for `ICA.fit`, which would wipe the fit and then not know the method.

    The settings are the object's. Defaults that the `earlier` call derived are derived anew.
    """
    named = dict(zip(("picks", *_Selection._fields, "verbose"), ordered, strict=False)) | named
    before = earlier.get("fit_params", ica.fit_params)
    given = earlier if ica.method == earlier["method"] else {}
    for name, value in _plain(ica.fit_params).items():
        if name in given or (name, value) not in before.items():
            named.setdefault(name, value)
    only_one = ica.n_components is None and earlier["n_components"] == 1
    fitted = fit_ica(
        inst,
        method=ica.method,
        n_components=1 if only_one else ica.n_components,
        noise_cov=ica.noise_cov,
        allow_ref_meg=ica.allow_ref_meg,
        **named,
    )
    fitted.n_pca_components = ica.n_pca_components
    vars(ica).clear()
    return _refittable(vars(fitted), fitted.fit.args[1], ica)


def _refittable(state: dict[str, Any], call: dict[str, Any], ica: Any = None) -> Any:
    """Give `state` to an ICA, by default a new one, with a `fit` that acts on that object alone.

    The class stays MNE's, so `fit` is an attribute. Every kind of copy is therefore made here.
    """
    ica = object.__new__(_mne.preprocessing.ICA) if ica is None else ica
    vars(ica).update(
        state,
        fit=functools.partial(_refit, ica, call),
        __reduce_ex__=functools.partial(_reduced, ica, call),
    )
    return ica


def _reduced(ica: Any, call: dict[str, Any], protocol: int) -> tuple[Any, ...]:
    """Tell `copy` and `pickle` how to rebuild the object."""
    state = {name: one for name, one in vars(ica).items() if name not in ("fit", "__reduce_ex__")}
    return _refittable, (state, call)


@entry_point
def fit_ica(
    inst: Any,
    *,
    method: Literal["adaptive", "sobi", "jade", "nonstationary", "spectral"] = "sobi",
    n_components: int | float | None = None,
    picks: Any = None,
    start: int | float | None = None,
    stop: int | float | None = None,
    decim: int | None = None,
    reject: dict[str, float] | None = None,
    flat: dict[str, float] | None = None,
    tstep: float = 2.0,
    reject_by_annotation: bool = True,
    noise_cov: Any = None,
    allow_ref_meg: bool = False,
    verbose: bool | str | int | None = None,
    **options: Any,
) -> Any:
    """Separate an MNE recording, and return the result as MNE's own ICA object.

    The channels and the samples are those that `ICA.fit` would take, with the active projectors
    applied, and no lag crosses a gap or a join. Like any ICA, this wants high-passed data.

    Parameters
    ----------
    inst : mne.io.Raw or mne.Epochs
        The recording. It is not changed.
    method : {"adaptive", "sobi", "jade", "nonstationary", "spectral"}
        The separator: `Adaptive`, `SOBI`, `JADE`, `Nonstationary` or `AJDC` of `jaxjd.estimators`.
    n_components : int or float, optional
        The number of sources, or the share of the variance that they hold. The default is MNE's
        share of 0.999999. As in MNE, a share that leaves only one component is refused.
    picks : optional
        The channels, as for `ICA.fit`. By default they are all good data channels. They keep
        the order that they have in the recording.
    start, stop, decim, reject, flat, tstep, reject_by_annotation : optional
        Which samples are used, as in `ICA.fit`. Lags count the samples that `decim` keeps.
    noise_cov : mne.Covariance, optional
        What to whiten the channels by. Without it, each type of channel is scaled to unit RMS.
    allow_ref_meg : bool
        Whether the reference channels of MEG are separated along with the others.
    verbose : bool, str or int, optional
        The level of MNE's log during the call.
    **options
        Parameters of the separator. By default SOBI's lags span 0.1 s, and blocks and frames last
        1 s. AJDC uses the band of the recording's filters, up to a width of 44 Hz.

    Returns
    -------
    mne.preprocessing.ICA
        Fitted, so that `plot_components`, `find_bads_eog`, `apply` and `save` work. Its `fit`
        separates anew with the settings that the object then has, such as `n_components`. That of
        an object from `read_ica` cannot.

    See Also
    --------
    jaxjd.separation.adaptive : For sources of any kind, and the best choice for EEG.
    jaxjd.separation.sobi : For sources with different spectra.
    jaxjd.separation.select_n_sources : How many sources stand out from the noise.

    Examples
    --------
    >>> import mne, numpy as np
    >>> from jaxjd.mne import fit_ica
    >>> data = np.array([[1, 0.5], [0.4, 1]]) @ np.sin([[0.1], [1.0]] * np.arange(2000))
    >>> raw = mne.io.RawArray(1e-5 * data, mne.create_info(2, 128, "eeg"), verbose="error")
    >>> fit_ica(raw.filter(1, None, verbose="error")).n_components_
    2
    """
    checks.require_choice("method", method, *_SEPARATORS)
    if not isinstance(inst, _mne.io.BaseRaw | _mne.BaseEpochs):
        raise ValueError(f"inst must be MNE's Raw or Epochs, not {type(inst).__name__}")
    if "standardize" in options:
        raise ValueError("MNE's ICA scales channels by their type, so omit standardize")
    if inst.info["highpass"] == 0:
        warn_caller("the data have not been high-passed, and slow drift may take over the sources")
    method, n_components, options = _plain([method, n_components, options])
    step = arrays.as_count("decim", 1 if decim is None else decim)
    chosen = _Selection(*_plain([start, stop, step, reject, flat, tstep, reject_by_annotation]))
    ica = _mne.preprocessing.ICA(
        method="infomax", noise_cov=noise_cov, allow_ref_meg=bool(allow_ref_meg), verbose="error"
    )
    is_raw = isinstance(inst, _mne.io.BaseRaw)
    with _mne.use_log_level(_plain(verbose)):
        ica.info = _mne_private.picked_info(inst.info, _plain(picks), ica.allow_ref_meg)
        ica.ch_names = ica.info["ch_names"]
        segments = (_segments_of_raw if is_raw else _segments_of_epochs)(inst, ica, chosen)
    if sum(map(len, segments)) < 2:
        raise ValueError("inst has no data outside its bad annotations")
    recording = _pre_whitened(ica, segments)
    filled = _default_options(method, ica.info, ica.info["sfreq"] / step, recording) | options
    wanted = _KEPT_VARIANCE if n_components is None else n_components
    model = _SEPARATORS[method](wanted, standardize=False, **filled)._fit_recording(recording)
    if is_share(wanted) and model.n_components_ < model.rank_:
        _check_share(n_components, model.n_components_, recording, ica.info)
    _store(ica, model, recording)

    # MNE would refuse to read a file that asks for one component.
    ica.method, ica.n_components = method, None if n_components == 1 else n_components
    ica.fit_params, ica.current_fit = _plain(filled), "raw" if is_raw else "epochs"
    call = {"method": method, "n_components": n_components, "fit_params": _plain(filled)}
    return _refittable({}, call | options, ica)
