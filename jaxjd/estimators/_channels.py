"""Matching the channels of an input to those of the fit."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import check_array, validate_data

from jaxjd.estimators._base import FLOATS, Transformer
from jaxjd.estimators._mne_objects import (
    channels_by_count,
    good_channels,
    objects_in,
    positions,
    require_good,
)


class ChannelTransformer(Transformer):
    """A transformer of recordings, which takes the good data channels of MNE's objects by name."""

    feature_names_in_: NDArray
    #: All channels of the object that was fitted. They are those of an array from its `get_data`.
    _recorded_: tuple[str, ...] = ()

    def fit_transform(self, X: ArrayLike, y: Any = None, **fit_params: Any) -> Any:
        """Fit to a recording, and transform it.

        Parameters
        ----------
        X, y : array or list
            As for `fit`.
        **fit_params
            Further arguments of `fit`.

        Returns
        -------
        array or list
            What `transform` returns.
        """
        return self.fit(X, y, **fit_params).transform(X)

    @property
    def _data_name(self) -> str:
        """What the index of a channel in a message refers to."""
        return "X's good data channels" if self._recorded_ else "X"

    def _start_fit(self, X: Any) -> list[str] | None:
        """Forget any earlier fit. If `X` is MNE's, choose its channels and return their names."""
        self._forget()
        if not (objects := objects_in(X)):
            return None
        if not (names := good_channels(objects)):
            raise ValueError("X has no good data channels; check info['bads'] and their types")
        self.feature_names_in_ = np.array(names, object)
        self.n_features_in_, self._recorded_ = len(names), tuple(objects[0].ch_names)
        return names

    def _fitted_names(self, X: Any) -> list[str] | None:
        """If `X` is MNE's, return the names of the channels that the filters act on."""
        if not (objects := objects_in(X)):
            return None
        if not hasattr(self, "feature_names_in_"):
            return channels_by_count(objects, self.n_features_in_)
        require_good(objects, names := self.feature_names_in_.tolist())
        return names  # type: ignore[no-any-return]

    def _fitted_columns(self, count: int) -> Any:
        """Return the index of the fitted channels in an array that has this many."""
        if count == self.n_features_in_:
            return slice(None)
        if count == len(self._recorded_):
            return positions(self._recorded_, self.feature_names_in_.tolist())
        raise ValueError(
            f"X has {count} features, but {type(self).__name__} is expecting "
            f"{self.n_features_in_} features as input, one for each channel of the fit"
        )

    def _checked(self, array: Any, matched: bool, **options: Any) -> NDArray:
        """Return an array whose second axis holds the fitted channels. The first one sets them.

        It is `matched` if its channels were taken from MNE's object by their names.
        """
        if matched or (self._recorded_ and not hasattr(array, "columns")):
            if np.ndim(array) > 1:
                array = np.asarray(array)[:, self._fitted_columns(np.shape(array)[1])]
            return check_array(array, dtype=FLOATS, input_name="X", estimator=self, **options)  # type: ignore[no-any-return]
        reset = not hasattr(self, "n_features_in_")
        return validate_data(self, array, reset=reset, dtype=FLOATS, **options)  # type: ignore[no-any-return]
