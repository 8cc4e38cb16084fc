"""Common spatial patterns as a transformer of epochs."""

from typing import Any, Literal, Self

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxjd import separation
from jaxjd._arguments import arrays, checks
from jaxjd.estimators._base import FLOATS, Transformer, null_space, number_to_keep


class CSP(Transformer):
    """Common spatial patterns of epochs (n_epochs, n_channels, n_times), for any number of classes.

    Parameters
    ----------
    n_components : int or None
        The number of filters, up to the rank of the data. None keeps all.
    shrinkage : float
        As in `jaxjd.separation.csp`.
    transform_into : {"average_power", "csp_space"}
        Whether `transform` returns the variance of each filtered epoch, or the epochs.
    log : bool
        Whether those variances are returned as logarithms.
    tol, max_steps : optional
        As in `jaxjd.diagonalize`.

    Attributes
    ----------
    filters_, patterns_ : (n_components, n_channels)
        Those that best tell the classes apart come first.
    classes_ : (n_classes,)
    variances_ : (n_classes, n_components)
    rank_, n_components_, n_iter_ : int
    """

    def __init__(
        self,
        n_components: int | None = 4,
        *,
        shrinkage: float = 0.0,
        transform_into: Literal["average_power", "csp_space"] = "average_power",
        log: bool = True,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.shrinkage = shrinkage
        self.transform_into = transform_into
        self.log = log
        self.tol = tol
        self.max_steps = max_steps

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        tags.target_tags.required = True
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Find the filters, from epochs and their labels."""
        checks.require_choice("transform_into", self.transform_into, "average_power", "csp_space")
        epochs, labels = validate_data(self, X, y, dtype=FLOATS, allow_nd=True)
        checks.require_axes("X", epochs, "n_epochs", "n_channels", "n_times")
        check_classification_targets(labels)
        self.classes_ = np.unique(labels)
        size = epochs.shape[1]
        # The level of each epoch is no signal, but it does say how coarse the rounding is.
        levelled = epochs - epochs[..., :1] + epochs[:1, :, :1]
        self.rank_ = size - null_space(levelled.transpose(0, 2, 1).reshape(-1, size)).shape[1]
        wanted = (
            size
            if self.n_components is None
            else arrays.as_count("n_components", self.n_components)
        )
        self.n_components_ = number_to_keep(min(wanted, size), self.rank_, size, warn=False)
        with jax.enable_x64(True):
            found = separation.csp(
                epochs.astype(float, copy=False),
                labels,
                n_components=self.n_components_,
                rank=self.rank_,
                shrinkage=self.shrinkage,
                tol=self.tol,
                max_steps=self.max_steps,
            )
        self.filters_, self.patterns_ = np.array(found.unmixing), np.array(found.mixing).T
        self.variances_, self.n_iter_ = np.array(found.variances), int(found.num_steps)
        return self

    def transform(self, X: ArrayLike) -> NDArray:
        """Return features (n_epochs, n_components), or the filtered epochs."""
        check_is_fitted(self)
        epochs = validate_data(self, X, dtype=float, allow_nd=True, reset=False)
        checks.require_axes("X", epochs, "n_epochs", "n_channels", "n_times")
        sources = self.filters_ @ epochs
        if self.transform_into == "csp_space":
            return sources
        # The filters give unit variance, so this floor only touches a flat epoch.
        variances = np.maximum(sources.var(-1), np.finfo(float).eps ** 2)
        return np.log(variances) if self.log else variances
