"""All that `jaxjd.mne` uses of MNE's private names, which any release of MNE may change."""

import pkgutil
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxjd._arguments.extras import import_extra

_mne = import_extra("mne", "mne")

#: The newest release of MNE that has been tested to have them all.
_WORKING_VERSION = "1.13.2"


def _find(path: str) -> Any:
    try:
        return pkgutil.resolve_name(f"mne.{path}")
    except AttributeError as error:
        raise ImportError(
            f"fit_ica needs mne.{path}, which MNE {_mne.__version__} does not have. Upgrade jaxjd, "
            f"or install a version of MNE that works: pip install mne=={_WORKING_VERSION}"
        ) from error


def picked_info(info: Any, picks: Any, allow_ref_meg: bool) -> Any:
    """Return the info of the channels that `ICA.fit` would take, or refuse as it would.

    They are in the order of the recording, in which `ICA.apply` takes them whatever their names.
    """
    indices = _find("_fiff.pick._picks_to_idx")
    chosen = np.unique(indices(info, picks, allow_empty=False, with_ref_meg=allow_ref_meg))
    _find("preprocessing.ica._check_for_unsupported_ica_channels")(chosen, info, allow_ref_meg)
    info = info.copy()
    with _find("Info._unlock")(info):
        info["comps"] = []
    return _mne.pick_info(info, chosen)


def sample_range(raw: Any, start: Any, stop: Any) -> tuple[int, int]:
    """Return `start` and `stop` as indices, where a float is a time in seconds."""
    return _find("preprocessing.ica._check_start_stop")(raw, start, stop)  # type: ignore[no-any-return]


def rejected_segments(data: NDArray, *criteria: Any) -> tuple[int, list[tuple[int, int]]]:
    """Return how many samples of (N, n) are kept, and the bounds of those that are dropped.

    The `criteria` are `reject`, `flat`, `decim`, the info and `tstep`.
    """
    clean, dropped = _find("utils._reject_data_segments")(data, *criteria)
    return clean.shape[1], dropped


def projector(ica: Any) -> NDArray:
    """Return the matrix of the active projectors, which `ICA.apply` uses first."""
    return _find("preprocessing.ICA._do_proj")(ica, np.eye(len(ica.ch_names)))  # type: ignore[no-any-return]


def noise_whitener(ica: Any) -> NDArray:
    """Set the pre-whitener from `noise_cov`, and return its product with the projector."""
    identity = np.eye(len(ica.ch_names))
    _find("preprocessing.ICA._compute_pre_whitener")(ica, identity)
    return _find("preprocessing.ICA._pre_whiten")(ica, identity)  # type: ignore[no-any-return]


def name_components(ica: Any) -> None:
    _find("preprocessing.ICA._update_ica_names")(ica)
