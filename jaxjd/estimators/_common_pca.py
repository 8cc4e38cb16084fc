"""Common principal components as a transformer."""

from typing import Any, Literal, Self

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from jaxjd.estimators._base import FLOATS, Transformer, null_space, number_to_keep
from jaxjd.separation._backends import OnHost
from jaxjd.separation._cpc import common_components

_AUTOMATIC_SHRINKAGE = 0.01


def _complement(null: NDArray, scales: NDArray) -> NDArray:
    """Return an orthonormal basis at right angles to `null`.

    The features of smallest scale give the first axes, so that larger ones do not drown them.
    """
    size, nullity = null.shape
    if nullity == 0:
        return np.eye(size)
    basis = np.linalg.qr(null)[0]
    priorities = np.where(scales > 0, scales, np.inf) ** -0.5
    projector = (np.eye(size) - basis @ basis.T) * priorities
    return scipy.linalg.qr(projector, pivoting=True)[0][:, : size - nullity]


class CommonPCA(Transformer):
    """Principal axes that several groups share, with Flury's test of whether they do.

    Parameters
    ----------
    n_components : int, optional
        The number of axes to keep, by falling pooled variance. All are fitted and tested.
    shrinkage : float or "auto"
        As in `jaxjd.separation.cpc`. `"auto"` is 0, or 0.01 if a group is singular.
    n_starts : int
        The number of starts, of which the one that ends lowest is kept, as in `jaxjd.diagonalize`.
    tol, max_steps : optional
        When the solver stops, as in `jaxjd.diagonalize`.

    Attributes
    ----------
    components_ : (n_components, n_features)
        The axes, in rows.
    explained_variance_ : (n_classes, n_components)
        The variance of each group along each axis.
    mean_ : (n_features,)
        The mean of all samples.
    classes_ : (n_classes,)
        The groups. One with a single sample has no covariance, and is left out.
    statistic_, df_, p_value_ : float
        Flury's test. With shrinkage it does not hold, and `p_value_` is NaN.
    rank_, n_components_, n_iter_ : int
        The rank of the data, the number of axes, and the steps of the solver.
    shrinkage_ : float
        The shrinkage that was used.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> model = CommonPCA(2).fit(*load_iris(return_X_y=True))
    >>> round(model.statistic_, 2), model.df_
    (63.91, 12)
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        shrinkage: float | Literal["auto"] = "auto",
        n_starts: int = 1,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.shrinkage = shrinkage
        self.n_starts = n_starts
        self.tol = tol
        self.max_steps = max_steps

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Find the common axes.

        Parameters
        ----------
        X : (n_samples, n_features)
            The samples.
        y : (n_samples,)
            The group of each sample.

        Returns
        -------
        self
            The fitted estimator.
        """
        samples, labels = validate_data(self, X, y, dtype=FLOATS, ensure_min_samples=4)
        check_classification_targets(labels)
        classes, counts = np.unique(labels, return_counts=True)
        self.classes_, size = classes[counts > 1], samples.shape[1]
        self.mean_ = samples.mean(0, dtype=float)
        used = np.isin(labels, self.classes_)
        if len(self.classes_) < 2:
            raise ValueError("y must have more than 1 class with at least two samples")

        groups = [samples[labels == name] for name in self.classes_]
        null = null_space(np.concatenate([group - group[0] + samples[0] for group in groups]))
        self.rank_ = size - null.shape[1]
        self.n_components_ = number_to_keep(self.n_components, self.rank_, size)
        singular = any(null_space(group).shape[1] > null.shape[1] for group in groups)
        self.shrinkage_ = (
            _AUTOMATIC_SHRINKAGE * singular if self.shrinkage == "auto" else self.shrinkage
        )
        basis = _complement(null, np.ptp(samples, 0).astype(float))
        members = labels[used] == self.classes_[:, None]
        found = common_components(
            OnHost,
            (samples[used] - self.mean_) @ basis,
            members,
            self.shrinkage_,
            n_starts=self.n_starts,
            tol=self.tol,
            max_steps=self.max_steps,
        )
        axes = np.array(found.components)[: self.n_components_] @ basis.T
        self.components_ = axes * np.sign(
            np.take_along_axis(axes, np.abs(axes).argmax(1)[:, None], 1)
        )
        self.explained_variance_ = np.array(found.variances)[:, : self.n_components_]
        self.statistic_, self.df_ = float(found.statistic), int(found.df)
        self.p_value_ = np.nan if self.shrinkage_ else float(found.p_value)
        self.n_iter_ = int(found.num_steps)
        return self

    def transform(self, X: ArrayLike) -> NDArray:
        """Project samples onto the axes.

        Parameters
        ----------
        X : (n_samples, n_features)
            The samples.

        Returns
        -------
        (n_samples, n_components)
            Their scores.
        """
        check_is_fitted(self)
        return (validate_data(self, X, dtype=float, reset=False) - self.mean_) @ self.components_.T

    def inverse_transform(self, X: ArrayLike) -> NDArray:
        """Return the samples that scores stand for.

        Parameters
        ----------
        X : (n_samples, n_components)
            The scores.

        Returns
        -------
        (n_samples, n_features)
            The samples.
        """
        check_is_fitted(self)
        return check_array(X, dtype=float) @ self.components_ + self.mean_
