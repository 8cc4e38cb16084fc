"""jaxjd's separators as MNE's `ICA`. This needs the extra `mne`."""

import warnings
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from jaxjd._arguments import checks
from jaxjd._arguments.extras import import_extra

_mne = import_extra("mne", "mne")

from jaxjd import estimators  # noqa: E402
from jaxjd.separation._recording import Recording, gaps_in  # noqa: E402

__all__ = ["fit_ica"]

_SEPARATORS = {
    "sobi": estimators.SOBI,
    "jade": estimators.JADE,
    "nonstationary": estimators.Nonstationary,
    "spectral": estimators.AJDC,
}
#: SOBI's lags span this many seconds, within these limits on their number.
_LAG_SECONDS, _FEWEST_LAGS, _MOST_LAGS = 0.1, 12, 100


def _picked_info(info: Any, picks: Any) -> Any:
    """Return the info of the good channels among `picks`, by MNE's own rules and without data."""
    stub = _mne.io.RawArray(np.zeros((info["nchan"], 1)), info.copy(), verbose="error")
    stub.pick("data" if picks is None else picks, exclude="bads")
    kinds = dict(zip(stub.ch_names, stub.get_channel_types(), strict=True))
    kept = [name for name, kind in kinds.items() if picks is not None or kind != "ref_meg"]
    picked = stub.info.copy()
    with picked._unlock():
        picked["comps"] = []
    return _mne.pick_info(picked, [stub.ch_names.index(name) for name in kept])


def _runs(inst: Any, names: list[str]) -> list[NDArray]:
    """Return copies (n_i, N) of the epochs, or of the raw data between its joins.

    Bad annotations are gaps. Those of no duration mark where two recordings were concatenated.
    """
    if isinstance(inst, _mne.BaseEpochs):
        return list(inst.get_data(names, copy=True, verbose="error").mT)
    samples = np.array(inst.get_data(names, reject_by_annotation="NaN", verbose="error").T)
    joins = [
        round((note["onset"] - inst.first_time) * inst.info["sfreq"])
        for note in inst.annotations
        if note["description"].lower().startswith(("bad", "edge"))
    ]
    return [
        run
        for run in np.split(samples, np.unique(np.maximum(joins, 0)).astype(int))
        if not gaps_in(run).all()
    ]


def _default_options(method: str, info: Any, longest: int) -> dict[str, Any]:
    sfreq = info["sfreq"]
    if method == "sobi":
        reach = min(max(round(_LAG_SECONDS * sfreq), _FEWEST_LAGS), longest - 1)
        return {"lags": np.linspace(1, reach, min(reach, _MOST_LAGS)).round().astype(int).tolist()}
    if method == "spectral":
        return {
            "sfreq": sfreq,
            "fmin": info["highpass"],
            "fmax": info["lowpass"],
            "window": round(sfreq),
        }
    return {}


def _scales_by_type(recording: Recording, info: Any) -> NDArray:
    """Return the RMS (N, 1) of each channel's type, by which MNE makes the types comparable."""
    variances = recording.sum_windows(lambda window: np.sum(window**2, 0)) / recording.count
    kinds = np.array(info.get_channel_types())
    return np.array([[np.sqrt(variances[kinds == kind].mean()) or 1] for kind in kinds])


def _principal_components(recording: Recording, mixing: NDArray) -> tuple[NDArray, NDArray]:
    """Return a whole orthonormal basis in rows, led by the span of `mixing`, and its variances."""
    basis, singular, _ = np.linalg.svd(mixing)
    rest = basis[:, len(singular) :].T
    scatter = recording.through(rest).sum_windows(lambda window: window.T @ window)
    values, vectors = np.linalg.eigh(scatter / recording.count)
    rows = np.concatenate([basis[:, : len(singular)].T, vectors.T[::-1] @ rest])
    return rows, np.concatenate([singular**2, np.maximum(values[::-1], 0)])


def fit_ica(
    inst: Any,
    *,
    method: Literal["sobi", "jade", "nonstationary", "spectral"] = "sobi",
    n_components: int | float | None = None,
    picks: Any = None,
    **options: Any,
) -> Any:
    """Separate an MNE recording, and return the result as MNE's own ICA object.

    Bad channels and bad annotations are left out, and no lag crosses a gap or a join. Each type of
    channel is scaled to unit RMS, as MNE does. Like any ICA, this wants high-passed data.

    Parameters
    ----------
    inst : mne.io.Raw or mne.Epochs
        The recording. It is not changed.
    method : {"sobi", "jade", "nonstationary", "spectral"}
        The separator: `SOBI`, `JADE`, `Nonstationary` or `AJDC` of `jaxjd.estimators`.
    n_components : int or float, optional
        The number of sources, or the share of the variance that they hold. By default it is the
        rank of the data.
    picks : optional
        The channels, as for `Raw.pick`. By default they are all good data channels.
    **options
        Parameters of the separator. By default SOBI's lags span 0.1 s, and AJDC uses frames of
        1 s and the band of the recording's filters.

    Returns
    -------
    mne.preprocessing.ICA
        Fitted, so that `plot_components`, `find_bads_eog`, `apply` and `save` work.

    Examples
    --------
    >>> import mne, numpy as np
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
        warnings.warn(
            "the data have not been high-passed, and slow drift may take over the sources",
            stacklevel=2,
        )
    info = _picked_info(inst.info, picks)
    runs = _runs(inst, info["ch_names"])
    if not runs:
        raise ValueError("inst has no data outside its bad annotations")
    scales = _scales_by_type(Recording.of(*runs), info)
    for run in runs:
        run /= scales.T
    recording = Recording.of(*runs)
    options = _default_options(method, info, recording.longest) | options
    model = _SEPARATORS[method](n_components, standardize=False, **options).fit(runs)

    ica = _mne.preprocessing.ICA(method="infomax", verbose="error")
    ica.method, ica.n_components = method, n_components
    ica.fit_params = {name: np.asarray(value).tolist() for name, value in options.items()}
    ica.info, ica.ch_names, ica.pre_whitener_ = info, info["ch_names"], scales
    ica.pca_components_, ica.pca_explained_variance_ = _principal_components(
        recording, model.mixing_
    )
    leading = ica.pca_components_[: model.n_components_]
    # MNE sorts components by the variance that they explain in these units.
    order = np.argsort(-np.sum(model.mixing_**2, 0))
    ica.unmixing_matrix_, ica.mixing_matrix_ = (
        model.components_[order] @ leading.T,
        leading @ model.mixing_[:, order],
    )
    ica.pca_mean_, ica.n_components_ = model.mean_, model.n_components_
    ica.n_samples_, ica.n_iter_, ica.reject_ = (
        recording.count,
        model.n_iter_,
        getattr(inst, "reject", None),
    )
    ica.current_fit = "epochs" if isinstance(inst, _mne.BaseEpochs) else "raw"
    ica._update_ica_names()
    return ica
