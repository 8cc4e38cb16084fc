"""The blind separators."""

import abc
from collections.abc import Sequence
from typing import Self

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from jaxjd import separation
from jaxjd._arguments import arrays
from jaxjd.estimators._base import FLOATS, Transformer, null_space, number_to_keep


class _Separator(Transformer, abc.ABC):
    n_components: int | None

    @abc.abstractmethod
    def _separate(self, samples: NDArray) -> separation.Separation: ...

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Find the sources of a recording (n_samples, n_channels). `y` is ignored."""
        samples = validate_data(self, X, dtype=FLOATS, ensure_min_samples=2)
        self.rank_ = samples.shape[1] - null_space(samples).shape[1]
        self.n_components_ = number_to_keep(self.n_components, self.rank_, samples.shape[1])
        with jax.enable_x64(True):
            found = self._separate(samples.astype(float, copy=False))
        self.components_, self.mixing_ = np.array(found.unmixing), np.array(found.mixing)
        self.mean_, self.n_iter_ = np.array(found.mean), int(found.num_steps)
        return self

    def transform(self, X: ArrayLike) -> NDArray:
        """Return the sources (n_samples, n_components)."""
        check_is_fitted(self)
        return (validate_data(self, X, dtype=float, reset=False) - self.mean_) @ self.components_.T

    def inverse_transform(self, X: ArrayLike) -> NDArray:
        """Return the recording that sources (n_samples, n_components) make."""
        check_is_fitted(self)
        sources = check_array(X, dtype=float)
        if sources.shape[1] != self.n_components_:
            raise ValueError(
                f"X has {sources.shape[1]} sources, but {self.n_components_} were fitted"
            )
        return sources @ self.mixing_.T + self.mean_

    def remove(self, X: ArrayLike, components: int | Sequence[int]) -> NDArray:
        """Return the recording without the given sources. All else in it is kept."""
        sources, count = self.transform(X), self.n_components_
        named = [
            arrays.as_count("each component", one, -count, count - 1)
            for one in np.ravel(components)
        ]
        chosen = np.unique(np.array(named, int) % count)
        return np.asarray(X, float) - sources[:, chosen] @ self.mixing_[:, chosen].T


class SOBI(_Separator):
    """Second-order blind identification, for sources that differ in their spectra.

    Parameters
    ----------
    n_components : int, optional
        By default the rank of the data.
    lags : int or sequence of int
        In samples. A number L stands for 1 to L, as far as the recording is long.
    tol, max_steps : optional
        As in `jaxjd.diagonalize`.

    Attributes
    ----------
    components_ : (n_components, n_channels)
        The unmixing matrix. Sources are scaled and sorted as in `separation.Separation`.
    mixing_ : (n_channels, n_components)
    mean_ : (n_channels,)
    rank_, n_components_, n_iter_ : int
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        lags: int | Sequence[int] = 12,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.lags = lags
        self.tol = tol
        self.max_steps = max_steps

    def _separate(self, samples: NDArray) -> separation.Separation:
        lags = self.lags
        if np.ndim(lags) == 0:
            lags = min(arrays.as_count("lags", lags), len(samples) - 1)
        return separation.sobi(
            samples,
            lags=lags,
            n_components=self.n_components_,
            tol=self.tol,
            max_steps=self.max_steps,
        )


class JADE(_Separator):
    """Independent component analysis by fourth-order cumulants.

    The parameters and the attributes are those of `SOBI`, without `lags`.
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.tol = tol
        self.max_steps = max_steps

    def _separate(self, samples: NDArray) -> separation.Separation:
        return separation.jade(
            samples, n_components=self.n_components_, tol=self.tol, max_steps=self.max_steps
        )
