"""Common spatial patterns as a transformer of epochs."""

from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d

from jaxjd._arguments import arrays, checks
from jaxjd._recordings.channels import warn_of_dead
from jaxjd._recordings.classes import read_labels
from jaxjd._recordings.signals import is_list_of_matrices
from jaxjd._recordings.spatial_patterns import (
    Choices,
    Epochs,
    are_covariances,
    read_shrinkage,
    solve_classes,
    spatial_patterns,
    white_classes,
)
from jaxjd.estimators._base import number_to_keep
from jaxjd.estimators._channels import ChannelTransformer
from jaxjd.estimators._forms import trials_of


def _read_labels(y: ArrayLike | None, count: int) -> NDArray:
    if y is None:
        raise ValueError("CSP requires y to be passed, but the target y is None")
    arrays.require_unmasked("y", y)
    labels = column_or_1d(y, warn=True)
    checks.require_shape("y, with one label for each epoch,", labels, (count,))
    check_classification_targets(labels)
    return labels  # type: ignore[no-any-return]


def _read_weights(sample_weight: ArrayLike, count: int) -> NDArray:
    given = np.asarray(arrays.as_array("sample_weight", sample_weight))
    weights = checks.read_array("sample_weight", given, np.dtype(float), (count,), ())
    checks.require_positive("sample_weight", weights, zero=True)
    if not weights.any():
        raise ValueError("sample_weight must have at least one weight that is not zero")
    return np.broadcast_to(weights, count)


class CSP(ChannelTransformer):
    """Common spatial patterns of epochs or of their covariances, for any number of classes.

    Parameters
    ----------
    n_components : int or None
        The number of filters, up to the rank of the data. None keeps all.
    shrinkage : float or "auto"
        How far the class covariances are regularized, as in `jaxjd.separation.csp`. Use it when
        there are few epochs.
    average : {"mean", "riemann"}
        How the epochs of a class are averaged. A few artifacts cannot spoil the Riemannian mean.
    component_order : {"contrast", "alternate"}
        Whether the filters are ranked by contrast, or take turns between two classes.
    transform_into : {"average_power", "csp_space"}
        Whether `transform` returns the variance of each filtered epoch, or the epochs.
    log : bool or None
        Whether those variances are returned as logarithms. None means that they are, as in MNE.
    n_starts : int
        The number of starts, of which the one that ends lowest is kept, as in `jaxjd.diagonalize`.
    tol, max_steps : optional
        When the solver stops, as in `jaxjd.diagonalize`.

    Attributes
    ----------
    filters_, patterns_ : (n_components, n_channels)
        The filters and their patterns, in `component_order`.
    classes_ : (n_classes,)
        The sorted labels.
    variances_ : (n_classes, n_components)
        The variance of each filter's output in each class.
    feature_names_in_ : (n_channels,)
        The channels that the filters act on, if they were fitted to MNE's epochs.
    shrinkage_ : float
        The shrinkage that was used.
    rank_, n_components_, n_iter_ : int
        The rank of the data, the number of filters, and the steps of the solver.

    See Also
    --------
    jaxjd.separation.csp : Filters that tell classes of epochs apart.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.estimators import CSP
    >>> epochs, labels = np.random.default_rng(0).normal(size=(20, 8, 100)), np.arange(20) % 2
    >>> CSP(shrinkage="auto").fit_transform(epochs, labels).shape
    (20, 4)
    """

    # Stored estimators from before these parameters take their values from here.
    average, component_order = "mean", "contrast"

    def __init__(
        self,
        n_components: int | None = 4,
        *,
        shrinkage: float | Literal["auto"] = 0.0,
        average: Literal["mean", "riemann"] = "mean",
        component_order: Literal["contrast", "alternate"] = "contrast",
        transform_into: Literal["average_power", "csp_space"] = "average_power",
        log: bool | None = True,
        n_starts: int = 1,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.shrinkage = shrinkage
        self.average = average
        self.component_order = component_order
        self.transform_into = transform_into
        self.log = log
        self.n_starts = n_starts
        self.tol = tol
        self.max_steps = max_steps

    def __setstate__(self, state: dict[str, Any]) -> None:
        fitted = {"shrinkage_": state["shrinkage"]} if "filters_" in state else {}
        super().__setstate__(fitted | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        tags.target_tags.required = True
        return tags

    def _check_output(self) -> None:
        checks.require_choice("transform_into", self.transform_into, "average_power", "csp_space")
        if self.log not in (True, False, None):
            raise ValueError(f"log must be True, False or None, not {self.log!r}")

    def _read(self, X: Any, names: list[str] | None) -> Any:
        """Return the fitted channels, as a stack or as a list of trials of unequal length."""

        def checked(given: Any) -> NDArray:
            stack = self._checked(given, bool(names), allow_nd=True)
            checks.require_axes("X", stack, "n_epochs", "n_channels", "n_times")
            return stack

        given = trials_of(X, names)
        if is_list_of_matrices(given):
            return [checked(trial[None])[0] for trial in given]
        return checked(given)

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Find the filters.

        Parameters
        ----------
        X : (n_epochs, n_channels, n_times) or (n_epochs, n_channels, n_channels)
            Epochs, or a stack of symmetric matrices: their covariances. A list may hold trials
            (n_channels, n_times) of any lengths, which all count alike. Of MNE's `Epochs`, or a
            list of them, the good data channels are used.
        y : (n_epochs,)
            The class of each epoch.
        sample_weight : (n_epochs,), optional
            How often each epoch counts. A weight of zero leaves it out.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._check_output()
        stack = self._read(X, self._start_fit(X))
        ragged, size = isinstance(stack, list), self.n_features_in_
        labels, weights = _read_labels(y, len(stack)), None
        if sample_weight is not None:
            weights = _read_weights(sample_weight, len(stack))
            if len(kept := np.flatnonzero(weights)) < len(stack):
                stack = [stack[index] for index in kept] if ragged else stack[kept]
                labels, weights = labels[kept], weights[kept]
        self.classes_, members = np.unique(labels), read_labels(labels, len(stack), None, 1)
        covariances = not ragged and are_covariances(stack)
        choices = Choices.read(covariances, self.average, self.component_order, len(members))
        epochs = Epochs.of(stack, covariances, weights)
        self.rank_ = int(epochs.resolved_rank)
        wanted = (
            size
            if self.n_components is None
            else arrays.as_count("n_components", self.n_components)
        )
        self.n_components_ = min(wanted, number_to_keep(None, self.rank_, size))
        warn_of_dead(self._data_name, epochs.channels.scales)

        choices = choices._replace(rank=self.rank_, n_components=self.n_components_)
        shrinkage = read_shrinkage(self.shrinkage, np.dtype(float))
        classes = white_classes(choices, epochs, members, shrinkage)
        solution, whitener = solve_classes(
            classes, n_starts=self.n_starts, tol=self.tol, max_steps=self.max_steps
        )
        self.filters_, mixing, self.variances_ = spatial_patterns(
            choices, classes, solution.diagonalizer, whitener
        )
        self.patterns_, self.shrinkage_ = mixing.T, float(classes.shrinkage)
        self.n_iter_ = int(solution.num_steps)
        return self

    def transform(self, X: ArrayLike) -> Any:
        """Filter epochs, and by default return the log variance of each source.

        Parameters
        ----------
        X : (n_epochs, n_channels, n_times) or (n_epochs, n_channels, n_channels)
            Epochs or their covariances, as in `fit`. MNE's channels are matched by name.

        Returns
        -------
        (n_epochs, n_components)
            The features. With `transform_into="csp_space"`, the filtered epochs or covariances,
            in a list if their lengths differ.
        """
        check_is_fitted(self)
        self._check_output()
        stack = self._read(X, self._fitted_names(X))
        if not isinstance(stack, list):
            return self._features(stack, are_covariances(stack))
        features = [self._features(trial, covariances=False) for trial in stack]
        return features if self.transform_into == "csp_space" else np.array(features)

    def _features(self, stack: NDArray, covariances: bool) -> NDArray:
        sources = self.filters_ @ stack
        if self.transform_into == "csp_space":
            return sources @ self.filters_.T if covariances else sources
        variances = (sources * self.filters_).sum(-1) if covariances else sources.var(-1)
        # The filters give unit variance, so this floor only touches a flat epoch.
        variances = np.maximum(variances, np.finfo(float).eps ** 2)
        return np.log(variances) if self.log or self.log is None else variances

    def inverse_transform(self, X: ArrayLike) -> Any:
        """Take features back to the channels, as MNE's `get_coef` does with a decoder's weights.

        Parameters
        ----------
        X : (n_epochs, n_components) or (n_epochs, n_components, n_times)
            A weight for each filter, or filtered epochs.

        Returns
        -------
        (n_epochs, n_channels, n_components) or (n_epochs, n_channels, n_times)
            Each pattern times its weight, or the epochs that the sources make.
        """
        check_is_fitted(self)
        if is_list_of_matrices(trials := trials_of(X)):
            return [self.inverse_transform(trial[None])[0] for trial in trials]
        given = check_array(trials, dtype=float, allow_nd=True)
        if given.shape[1] != self.n_components_:
            raise ValueError(
                f"X has {given.shape[1]} components, but {self.n_components_} were fitted"
            )
        return self.patterns_.T * given[:, None] if given.ndim == 2 else self.patterns_.T @ given

    @property
    def evals_(self) -> NDArray:
        """(n_components,) The first class's share of each filter's variance, for MNE's plots."""
        return self.variances_[0] / self.variances_.sum(0)
