"""Common principal components."""

from typing import Any, Literal, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments.entry import entry_point
from jaxjd._arrays import deliver
from jaxjd._recordings.classes import read_labels
from jaxjd._recordings.common_components import common_components
from jaxjd._recordings.signals import read_samples
from jaxjd._solution import Status


class CommonComponents(NamedTuple):
    """Common principal components, and a test of whether the groups have them.

    Attributes
    ----------
    components : (..., M, N)
        Orthonormal rows, sorted by falling pooled variance.
    variances : (..., n_classes, M)
        The variance of each component in each group. Groups are sorted by label.
    statistic, df, p_value : (...)
        The test against unrelated covariances. With common components, `statistic` is about
        chi-square with `df` degrees of freedom, and a small `p_value` rejects them. The robust
        test estimates its `df`, which is then no integer. With shrinkage neither test holds, and
        `p_value` is NaN.
    num_steps, status : (...)
        Those of the solver, as in `jaxjd.Solution`.

    See Also
    --------
    cpc : The function that returns it.
    """

    components: Array
    variances: Array
    statistic: Array
    df: Array
    p_value: Array
    num_steps: Array
    status: Array

    @property
    def converged(self) -> Array:
        """(...) True where `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value


@entry_point
def cpc(
    data: ArrayLike,
    labels: Any,
    *,
    n_components: int | None = None,
    shrinkage: ArrayLike = 0.0,
    test: Literal["flury", "robust"] = "flury",
    n_classes: int | None = None,
    n_starts: int = 1,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> CommonComponents:
    """Find principal axes that all groups share, by maximum likelihood.

    Parameters
    ----------
    data : (..., n_samples, N)
        Real samples, in rows.
    labels : (..., n_samples)
        The group of each sample.
    n_components : int, optional
        Reduce the data first, to the leading subspace of the pooled covariance. The fit and the
        test are then within it. `CommonPCA` instead fits all axes, and keeps some afterwards.
    shrinkage : float
        Between 0 and 1: the share of each covariance that its mean eigenvalue replaces. It
        is needed where a group's covariance is singular.
    test : {"flury", "robust"}
        `"flury"` is the likelihood ratio test for normal groups. Under heavy tails it rejects true
        common axes far too often. `"robust"` is a score test that takes its standard errors from
        each group's own fourth moments, and has nearly the same power on normal data. It assumes
        independent samples, and groups large enough to show their tails, but no particular law.
        Its time grows as `n_samples · N⁴`. The axes and the variances are the same for both.
    n_classes : int, optional
        Needed only if `labels` is traced, when it must hold 0 to `n_classes − 1`.
    n_starts : int
        The number of starts, of which the one that ends lowest is kept, as in `jaxjd.diagonalize`.
    tol, max_steps : optional
        When the solver stops, as in `jaxjd.diagonalize`.
    progress : bool
        Whether an eager call shows a bar on standard error while it diagonalizes.

    Returns
    -------
    CommonComponents
        The axes, the variances along them, and the test.

    See Also
    --------
    jaxjd.estimators.CommonPCA : The same method, as a scikit-learn estimator.
    jaxjd.bayes.common_components : The posterior for sample covariances.

    References
    ----------
    B. Flury (1984). Common principal components in k groups.
    https://doi.org/10.1080/01621459.1984.10477108

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from jaxjd.separation import cpc
    >>> round(float(cpc(*load_iris(return_X_y=True)).statistic), 1)
    63.9
    """
    signals = read_samples("data", data, "n_samples", "n_channels")
    members = read_labels(labels, signals.shape[-2], n_classes, 2)
    options = {
        "n_components": n_components,
        "n_starts": n_starts,
        "progress": progress,
        "tol": tol,
        "max_steps": max_steps,
    }
    found = CommonComponents(*common_components(signals, members, shrinkage, test, **options))
    return deliver(found, signals)  # type: ignore[no-any-return]
