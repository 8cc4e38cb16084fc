"""Reading MNE's `Raw` and `Epochs` by their own methods, so that MNE need not be imported."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxjd._arguments.warning import warn_caller


def is_epochs(one: Any) -> bool:
    return hasattr(one, "get_data") and hasattr(one, "events")


def is_raw(one: Any) -> bool:
    return hasattr(one, "get_data") and hasattr(one, "first_samp")


def objects_in(given: Any) -> list[Any]:
    """Return the objects that `X` consists of, or none if it is an array.

    scikit-learn splits `Epochs` into a list of single ones.
    """
    items = list(given) if isinstance(given, list | tuple) else [given]
    if not any(hasattr(one, "get_data") for one in items):
        return []
    if not (all(map(is_epochs, items)) or all(map(is_raw, items))):
        kinds = " and ".join(sorted({type(one).__name__ for one in items}))
        raise ValueError(f"X must hold only arrays, only Raw or only Epochs, but holds {kinds}")
    return items


def _bad_channels(objects: list[Any]) -> set[str]:
    return {name for one in objects for name in one.info["bads"]}


def _data_channels(one: Any) -> list[str]:
    """Return what MNE calls data channels or, as in a recording of EMG, all but the triggers."""
    kinds = one.get_channel_types()
    data = one.get_channel_types(np.arange(len(kinds)), only_data_chs=True)
    wanted = set(data) or set(kinds) - {"stim"}
    return [name for name, kind in zip(one.ch_names, kinds, strict=True) if kind in wanted]


def good_channels(objects: list[Any]) -> list[str]:
    """Return the data channels of the first object that none of the objects marks as bad."""
    bad = _bad_channels(objects)
    return [name for name in _data_channels(objects[0]) if name not in bad]


def channels_by_count(objects: list[Any], count: int) -> list[str]:
    """Return the channels that an estimator takes if it knows only how many it was fitted to."""
    good = good_channels(objects)
    for names in (good, _data_channels(objects[0]), objects[0].ch_names):
        if len(names) == count:
            if others := [name for name in names if name not in good]:
                warn_caller(
                    f"the fit knows no names of channels, so it also takes {others}, which are bad "
                    "or hold no data; to leave them out, fit to MNE's object"
                )
            return list(names)
    raise ValueError(
        f"X has {len(good)} good data channels of {len(objects[0].ch_names)}, but the fit was to "
        f"{count} channels without names; pick those, or fit to MNE's object"
    )


def require_good(objects: list[Any], names: Sequence[str]) -> None:
    """Check that no channel of a fit has since been marked as bad."""
    if bad := sorted(_bad_channels(objects).intersection(names)):
        raise ValueError(
            f"channels {bad} were used in the fit, but X marks them as bad; interpolate them, or "
            "fit again without them"
        )


def positions(present: Sequence[str], names: Sequence[str]) -> list[int]:
    """Return where the named channels are among those that are present."""
    places = {name: index for index, name in enumerate(present)}
    if missing := [name for name in names if name not in places]:
        raise ValueError(f"X lacks the channels {missing}; restore them, or fit without them")
    return [places[name] for name in names]


def samples_of(one: Any, names: Sequence[str], **options: Any) -> NDArray:
    """Return these channels of an object in this order, as (n, N) or (n_epochs, N, n_times)."""
    data = one.get_data(positions(one.ch_names, names), verbose="error", **options)
    return data if is_epochs(one) else data.T  # type: ignore[no-any-return]


def require_values(samples: NDArray, names: Sequence[str]) -> None:
    """Name the channels of (..., N) that are NaN wherever others are not, or that are infinite."""
    known = ~np.isnan(samples).all(tuple(range(samples.ndim - 1)))
    broken = (known.any() & ~known) | np.isinf(samples).any(tuple(range(samples.ndim - 1)))
    if broken.any():
        raise ValueError(
            f"channels {np.array(names)[broken].tolist()} are all NaN or have infinite values; add "
            "them to info['bads'], or interpolate them"
        )


def joins_in(raw: Any) -> NDArray:
    """Return the samples at which bad annotations start.

    Those of no duration mark where two recordings were concatenated.
    """
    onsets = [
        note["onset"]
        for note in raw.annotations
        if note["description"].lower().startswith(("bad", "edge"))
    ]
    return np.rint((np.array(onsets) - raw.first_time) * raw.info["sfreq"]).astype(int)  # type: ignore[no-any-return]


def runs_to_fit(objects: list[Any], names: Sequence[str]) -> list[NDArray]:
    """Return the epochs or the runs between joins, as (n_i, N) with NaN in bad annotations."""
    if len(rates := sorted({one.info["sfreq"] for one in objects})) > 1:
        raise ValueError(f"X has the sampling rates {rates}; resample it to one")
    runs: list[NDArray] = []
    for one in objects:
        if is_epochs(one):
            samples = samples_of(one, names).mT
            runs.extend(samples)
        else:
            samples = samples_of(one, names, reject_by_annotation="NaN")
            runs.extend(filter(len, np.split(samples, np.unique(joins_in(one).clip(0)))))
        require_values(samples, names)
    return runs
