"""Common principal components as a transformer."""

from typing import Any, Literal, Self

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from jaxjd._numerics.linalg import leading_signs
from jaxjd._recordings.channels import Channels, examine, leading_subspace
from jaxjd._recordings.common_components import common_components
from jaxjd._recordings.quantization import resolved_rank
from jaxjd._recordings.recording import Recording
from jaxjd.estimators._base import FLOATS, Transformer, number_to_keep
from jaxjd.estimators._forms import unmasked

_AUTOMATIC_SHRINKAGE = 0.01


def _span(channels: Channels) -> NDArray:
    """Return an orthonormal basis of the directions in which the features vary.

    The features of smallest scale give the first axes, so that larger ones do not drown them.
    """
    size, rank, scales = len(channels.scales), int(channels.rank), channels.scales
    if rank == size:
        return np.eye(size)
    null = scipy.linalg.null_space(leading_subspace(channels, rank, True)[scales > 0].T)
    null = np.linalg.qr(null / scales[scales > 0, None])[0]
    projector = (np.eye(len(null)) - null @ null.T) * scales[scales > 0] ** -0.5
    basis = np.zeros((size, rank))
    basis[scales > 0] = scipy.linalg.qr(projector, pivoting=True)[0][:, :rank]
    return basis


class CommonPCA(Transformer):
    """Principal axes that several groups share, with a test of whether they do.

    Parameters
    ----------
    n_components : int, optional
        The number of axes to keep, by falling pooled variance. All are fitted and tested first.
        `jaxjd.separation.cpc` instead reduces the data to that many dimensions before it fits.
    shrinkage : float or "auto"
        As in `jaxjd.separation.cpc`. `"auto"` is 0, or 0.01 if a group is singular.
    test : {"flury", "robust"}
        Flury's test for normal groups, or one that holds its level under heavy tails too, as in
        `jaxjd.separation.cpc`.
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
        The test of common axes. With shrinkage it does not hold, and `p_value_` is NaN.
    rank_, n_components_, n_iter_ : int
        The rank of the variation within the groups, the number of axes, and the solver's steps.
    shrinkage_ : float
        The shrinkage that was used.

    See Also
    --------
    jaxjd.separation.cpc : Orthogonal axes that several groups share.
    jaxjd.bayes.common_components : The posterior for sample covariances.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from jaxjd.estimators import CommonPCA
    >>> model = CommonPCA(2).fit(*load_iris(return_X_y=True))
    >>> round(model.statistic_, 2), model.df_
    (63.91, 12)
    """

    # A stored estimator that lacks this parameter takes its value from here.
    test = "flury"

    def __init__(
        self,
        n_components: int | None = None,
        *,
        shrinkage: float | Literal["auto"] = "auto",
        test: Literal["flury", "robust"] = "flury",
        n_starts: int = 1,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.shrinkage = shrinkage
        self.test = test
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
        self._forget()
        samples, labels = validate_data(self, unmasked(X), y, dtype=FLOATS, ensure_min_samples=4)
        check_classification_targets(labels)
        classes, counts = np.unique(labels, return_counts=True)
        self.classes_, size = classes[counts > 1], samples.shape[1]
        self.mean_ = samples.mean(0, dtype=float)
        used = np.isin(labels, self.classes_)
        if len(self.classes_) < 2:
            raise ValueError("y must have more than 1 class with at least two samples")

        # Unlike a filtered channel, a feature is real however small it is beside the others.
        exponents = np.frexp(np.ptp(samples, 0))[1]
        groups = [np.ldexp(samples[labels == name], -exponents) for name in self.classes_]
        channels, *own = (examine(Recording.of(*some)) for some in [groups, *zip(groups)])
        channels = channels._replace(rank=resolved_rank(channels, groups))
        self.rank_ = int(channels.rank)
        self.n_components_ = number_to_keep(self.n_components, self.rank_, size)
        singular = any(one.rank < self.rank_ for one in own)
        self.shrinkage_ = (
            _AUTOMATIC_SHRINKAGE * singular if self.shrinkage == "auto" else self.shrinkage
        )
        basis = _span(channels._replace(scales=np.ldexp(channels.scales, exponents)))
        members = labels[used] == self.classes_[:, None]
        axes, variances, statistic, df, p_value, num_steps, _ = common_components(
            (samples[used] - self.mean_) @ basis,
            members,
            self.shrinkage_,
            self.test,
            n_starts=self.n_starts,
            tol=self.tol,
            max_steps=self.max_steps,
        )
        axes = np.array(axes)[: self.n_components_] @ basis.T
        self.components_ = axes * leading_signs(axes)
        self.explained_variance_ = np.array(variances)[:, : self.n_components_]
        self.statistic_, self.df_ = float(statistic), df.item()
        self.p_value_ = float(p_value)
        self.n_iter_ = int(num_steps)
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
        return (
            validate_data(self, unmasked(X), dtype=float, reset=False) - self.mean_
        ) @ self.components_.T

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
