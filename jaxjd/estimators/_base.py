"""What the estimators share: their base class, and what they make of the rank of the data."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin

from jaxjd._arguments.arrays import as_count
from jaxjd._arguments.warning import warn_caller

#: float32 is kept at first, because its rounding tells which directions are only noise.
FLOATS = [np.float64, np.float32]


class Transformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A transformer with `n_components_` outputs."""

    n_components_: int
    # Stored estimators from before this parameter take their value from here.
    n_starts = 1

    @property
    def _n_features_out(self) -> int:
        return self.n_components_


def read_count(wanted: Any, n_channels: int) -> int:
    """Return `n_components`, for which None asks for all."""
    if wanted is None:
        return n_channels
    return as_count(f"with n_features={n_channels}, n_components", wanted, most=n_channels)


def number_to_keep(wanted: Any, rank: int, n_channels: int) -> int:
    """Return `n_components`, which the rank limits."""
    if rank == 0:
        raise ValueError("X does not vary, so it has no components")
    count = read_count(wanted, n_channels)
    if wanted is not None and count > rank:
        warn_caller(f"X has rank {rank}, so n_components={count} is lowered to it")
    return min(count, rank)
