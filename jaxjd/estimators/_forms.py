"""The forms in which a separator takes a recording: one array, epochs, or a list of runs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray


def unwrapped(given: Any) -> Any:
    """Return the data of MNE's epochs, and masked arrays with NaN for their masked entries."""
    if hasattr(given, "get_data") and hasattr(given, "events"):
        return given.get_data()
    if np.ma.isMaskedArray(given):
        return np.ma.filled(given.astype(np.promote_types(given.dtype, np.float32)), np.nan)
    if isinstance(given, list | tuple) and any(map(np.ma.isMaskedArray, given)):
        return list(map(unwrapped, given))
    return given


def runs_of(given: Any) -> tuple[list[Any], Callable[[list[NDArray]], Any]]:
    """Return the runs (n_i, N), and the function that puts results for them in the given form."""
    given = unwrapped(given)
    if isinstance(given, list | tuple) and len(given) > 0 and np.ndim(given[0]) == 2:
        return list(map(unwrapped, given)), list
    if getattr(given, "ndim", None) == 3:
        if len(given) == 0:
            raise ValueError("X has no epochs")
        return list(np.asarray(given).mT), lambda runs: np.stack(runs).mT
    return [given], lambda runs: runs[0]
