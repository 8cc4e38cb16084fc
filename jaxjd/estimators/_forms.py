"""The forms in which an estimator takes a recording: one array, epochs, runs, or MNE's objects."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxjd._recordings.signals import is_list_of_matrices
from jaxjd.estimators._mne_objects import is_epochs, is_raw, objects_in, samples_of

#: Puts results (n_i, M) for the runs of a recording in the form in which that was given.
Restore = Callable[[list[NDArray]], Any]


def unmasked(given: Any) -> Any:
    """Return masked arrays with NaN for their masked entries."""
    if np.ma.isMaskedArray(given):
        return np.ma.filled(given.astype(np.promote_types(given.dtype, np.float32)), np.nan)
    if isinstance(given, list | tuple) and any(map(np.ma.isMaskedArray, given)):
        return list(map(unmasked, given))
    return given


def stacked(trials: Sequence[NDArray]) -> Any:
    """Return trials (N, n_i) as one array if they have one shape, and otherwise as a list."""
    return np.stack(trials) if len({trial.shape for trial in trials}) == 1 else list(trials)


def _as_epochs(runs: list[NDArray]) -> Any:
    return stacked([run.T for run in runs])


def runs_of(given: Any, names: Sequence[str] | None = None) -> tuple[list[Any], Restore]:
    """Return the runs (n_i, N). Of MNE's objects they hold the named channels, or else all."""
    if objects := objects_in(given):
        parts = [samples_of(one, one.ch_names if names is None else names) for one in objects]
        if is_raw(objects[0]):
            return runs_of(parts[0] if is_raw(given) else parts)
        if not any(map(len, parts)):
            raise ValueError("X has no epochs")
        return [epoch.T for part in parts for epoch in part], _as_epochs
    given = unmasked(given)
    if is_list_of_matrices(given):
        return list(given), list
    if getattr(given, "ndim", None) == 3:
        if len(given) == 0:
            raise ValueError("X has no epochs")
        return list(np.asarray(given).mT), _as_epochs
    return [given], lambda runs: runs[0]


def trials_of(given: Any, names: Sequence[str] | None = None) -> Any:
    """Return epochs (n_epochs, N, n_times), or a list of trials (N, n_i) if their shapes differ."""
    if objects := objects_in(given):
        if not is_epochs(objects[0]):
            raise ValueError("X is a continuous recording; cut it into trials with mne.Epochs")
        if is_epochs(given) and names:
            return samples_of(given, names)
        runs, restore = runs_of(given, names)
        return restore(runs)
    if isinstance(given, np.ndarray) and given.dtype == object and given.ndim == 1:
        given = list(given)
    given = unmasked(given)
    if is_list_of_matrices(given):
        return stacked(list(map(np.asarray, given)))
    return given
