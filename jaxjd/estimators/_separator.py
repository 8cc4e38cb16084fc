"""What the blind separators share: fitting, transforming, and removing sources."""

import abc
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import check_array, check_is_fitted

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.warning import warn_caller
from jaxjd._recordings.contrasts import Contrast
from jaxjd._recordings.fit import fit
from jaxjd._recordings.recording import WINDOW, Recording
from jaxjd._recordings.warm_start import WarmStart
from jaxjd._recordings.whitening import Reduction, is_share
from jaxjd._recordings.windows import between_gaps
from jaxjd.estimators._base import FLOATS, number_to_keep, read_count
from jaxjd.estimators._channels import ChannelTransformer
from jaxjd.estimators._forms import runs_of
from jaxjd.estimators._mne_objects import is_epochs, objects_in, positions, runs_to_fit

#: With this many channels for each sample, the axes are more likely swapped than meant.
_SUSPICIOUS_WIDTH = 3


class Separator(ChannelTransformer, abc.ABC):
    """The methods of `Adaptive`, `SOBI`, `JADE`, `Nonstationary` and `AJDC`."""

    n_components: int | float | None
    tol: float | None
    max_steps: int | None
    # Stored estimators from before this parameter take their value from here.
    standardize = True

    @abc.abstractmethod
    def _contrast(self, recording: Recording) -> Contrast:
        """Return the method, with its options fitted to the length of the recording."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _read(self, X: Any, given: list[Any]) -> list[NDArray]:
        """Check the runs of `X`, and return their fitted channels."""
        matched, options = bool(objects_in(X)), {"ensure_all_finite": "allow-nan"}
        first = self._checked(given[0], matched, **options)
        is_stack = getattr(X, "ndim", None) == 3 or is_epochs(X)
        if is_stack and (first.dtype, first.shape) == (given[0].dtype, given[0].shape):
            # Checking a thousand epochs one by one would take longer than the fit.
            stack = np.asarray(given if matched else X)
            check_array(stack, allow_nd=True, dtype=FLOATS, **options)
            return given
        return [first] + [self._checked(run, matched, **options) for run in given[1:]]

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Find the sources.

        Parameters
        ----------
        X : (n_samples, n_channels), (n_epochs, n_channels, n_times) or a list of runs
            Rows with NaN are gaps. Each epoch, run and stretch between gaps is centred on its own.
            Of MNE's `Raw` or `Epochs`, or a list of either, the good data channels are used, and
            `feature_names_in_` names them. Bad annotations are gaps, and a join ends a run.
        y : optional
            Not used.

        Returns
        -------
        self
            The fitted estimator.
        """
        names = self._start_fit(X)
        runs = runs_to_fit(objects_in(X), names) if names else self._read(X, runs_of(X)[0])
        segments = [segment for run in runs for segment in between_gaps(run)]
        count, size = sum(map(len, segments)), self.n_features_in_
        if count < 2:
            raise ValueError(f"X has {count} sample(s) outside its gaps, and at least 2 are needed")
        if self.n_components is None and not names and size > _SUSPICIOUS_WIDTH * count:
            warn_caller(
                f"X was read as {count} samples of {size} channels; if its layout is MNE's "
                "(n_channels, n_times), pass X.T, and otherwise pass n_components"
            )
        return self._fit_recording(Recording.of_segments(segments))

    def _fit_recording(self, recording: Recording) -> Self:
        wanted: Any = self.n_components
        size, share = recording.size, is_share(wanted)
        reduction = Reduction(
            float(wanted) if share else read_count(wanted, size), self.standardize, up_to_rank=True
        )
        limits = {"n_starts": self.n_starts, "tol": self.tol, "max_steps": self.max_steps}
        found = fit(
            self._data_name, recording, self._contrast(recording), reduction, WarmStart(), **limits
        )
        self.components_, self.mixing_, self.mean_ = found.unmixing, found.mixing, found.maps.mean
        self.rank_, self.n_iter_ = int(found.maps.rank), int(found.solution.num_steps)
        self.n_components_ = (
            len(found.unmixing) if share else number_to_keep(wanted, self.rank_, size)
        )
        return self

    def _filtered(self, run: NDArray, filters: NDArray) -> NDArray:
        sources = np.empty((len(run), len(filters)))
        for first in range(0, len(run), WINDOW):
            sources[first : first + WINDOW] = (run[first : first + WINDOW] - self.mean_) @ filters.T
        return sources

    def transform(self, X: ArrayLike) -> Any:
        """Return the sources of a recording.

        Parameters
        ----------
        X : (n_samples, n_channels), (n_epochs, n_channels, n_times) or a list of runs
            The recording. The channels of MNE's objects are matched by name.

        Returns
        -------
        array or list
            The sources, in the form of `X` with components in place of channels. Gaps are NaN.
            Those of `Raw` are (n_samples, n_components), and include its annotated samples.
        """
        check_is_fitted(self)
        given, restore = runs_of(X, self._fitted_names(X))
        return restore([self._filtered(run, self.components_) for run in self._read(X, given)])

    def inverse_transform(self, X: ArrayLike) -> Any:
        """Return the recording that sources make.

        Parameters
        ----------
        X : array or list
            Sources, in any form that `transform` returns.

        Returns
        -------
        array or list
            The recording, in the same form.
        """
        check_is_fitted(self)
        given, restore = runs_of(X)
        runs = [check_array(run, dtype=float, ensure_all_finite="allow-nan") for run in given]
        if wrong := {run.shape[1] for run in runs} - {self.n_components_}:
            raise ValueError(f"X has {wrong.pop()} sources, but {self.n_components_} were fitted")
        return restore([run @ self.mixing_.T + self.mean_ for run in runs])

    def remove(self, X: ArrayLike, components: int | Sequence[int] | ArrayLike) -> Any:
        """Return the recording without some of its sources. All else in it is kept.

        Parameters
        ----------
        X : (n_samples, n_channels), (n_epochs, n_channels, n_times) or a list of runs
            The recording. The channels of MNE's objects are matched by name.
        components : int, sequence of int, or (n_components,) of bool
            The sources to remove, as indices or as a mask.

        Returns
        -------
        array or list
            The recording in the form of `X`, with its gaps as they were. A data frame stays one if
            `set_output` asks for pandas. MNE's objects give arrays with all of their channels.
        """
        check_is_fitted(self)
        chosen, names = self._indices(components), self._fitted_names(X)
        given, restore = runs_of(X)
        if names:
            columns = [
                found
                for one in objects_in(X)
                for found in [positions(one.ch_names, names)] * (len(one) if is_epochs(one) else 1)
            ]
            runs = self._read(X, [run[:, own] for run, own in zip(given, columns, strict=True)])
        else:
            runs = self._read(X, given)
            columns = [self._fitted_columns(np.shape(run)[1]) for run in given]
        cleaned = []
        for original, run, own in zip(given, runs, columns, strict=True):
            cleaned.append(whole := np.array(run if isinstance(own, slice) else original, float))
            sources = np.nan_to_num(self._filtered(run, self.components_[chosen]), copy=False)
            for first in range(0, len(run), WINDOW):
                rows = slice(first, first + WINDOW)
                whole[rows, own] -= sources[rows] @ self.mixing_[:, chosen].T
        frame: Any = X
        if hasattr(frame, "iloc") and hasattr(self.transform(frame.iloc[:1]), "iloc"):
            return type(frame)(cleaned[0], index=frame.index, columns=frame.columns)
        return restore(cleaned)

    def _indices(self, components: Any) -> NDArray:
        given, count = np.ravel(components), self.n_components_
        if given.dtype == bool:
            checks.require_shape("a mask of components", given, (count,))
            return np.flatnonzero(given)
        named = [arrays.as_count("each component", one, -count, count - 1) for one in given]
        return np.unique(np.array(named, int) % count)
