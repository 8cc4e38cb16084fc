"""What the estimators share: their base class, and what they make of the rank of the data."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin

from jaxjd._arguments.arrays import as_count
from jaxjd._arguments.warning import warn_caller

#: float32 is kept at first, because its rounding tells which directions are only noise.
FLOATS = [np.float64, np.float32]


class _Containers(TransformerMixin):
    """scikit-learn puts what this `transform` returns in the container of `set_output`."""

    def transform(self, X: Any, table: Any) -> Any:
        return table


def _with_tables_contained(method: Callable) -> Callable:
    """Apply `set_output` only to tables, since no data frame can hold epochs or a list of runs."""

    @functools.wraps(method)
    def wrapped(self: Any, X: Any, *args: Any, **kwargs: Any) -> Any:
        result = method(self, X, *args, **kwargs)
        is_table = getattr(result, "ndim", None) == 2
        return _Containers.transform(self, X, result) if is_table else result

    return wrapped


class Transformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A transformer with `n_components_` outputs."""

    n_components_: int
    # Stored estimators from before this parameter take their value from here.
    n_starts = 1

    def __init_subclass__(cls, **options: Any) -> None:
        own = {name: vars(cls).get(name) for name in ("transform", "fit_transform")}
        super().__init_subclass__(**options)
        for name, method in own.items():
            if method is not None:
                setattr(cls, name, _with_tables_contained(method))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_iter_")

    def _forget(self) -> None:
        """Drop an earlier fit, so that a fit that fails leaves no mixture of the two."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)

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
