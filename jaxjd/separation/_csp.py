"""Common spatial patterns."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.entry import entry_point
from jaxjd._arguments.warning import warn_caller
from jaxjd._arrays import deliver, for_each, namespace, on_host, placed
from jaxjd._recordings.classes import read_labels
from jaxjd._recordings.signals import floating, read_samples
from jaxjd._recordings.spatial_patterns import (
    CLASSES_AXES,
    Choices,
    Classes,
    Epochs,
    are_covariances,
    centred,
    read_shrinkage,
    solve_classes,
    spatial_patterns,
    white_classes,
)
from jaxjd._recordings.warm_start import WarmStart
from jaxjd._recordings.whitening import report_channels
from jaxjd._solution import Status
from jaxjd._solvers.call import Init, Order


class SpatialPatterns(NamedTuple):
    """Common spatial patterns, those that best tell the classes apart first.

    Attributes
    ----------
    unmixing : (..., M, N)
        The filters, scaled to give unit variance over all epochs.
    mixing : (..., N, M)
        The patterns.
    sources : (..., n_epochs, M, n_times)
        The filtered epochs, each without its mean. For covariances, the filtered covariances.
    variances : (..., n_classes, M)
        The variance of each source in each class, after any shrinkage. Classes are sorted.
    num_steps, status : (...)
        Those of the solver, as in `jaxjd.Solution`.

    See Also
    --------
    csp : The function that returns it.
    """

    unmixing: Array
    mixing: Array
    sources: Array
    variances: Array
    num_steps: Array
    status: Array

    @property
    def converged(self) -> Array:
        """(...) True where `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value


def _white_classes(
    choices: Choices, arguments: tuple[AnyArray, AnyArray, AnyArray | None]
) -> Classes:
    return white_classes(choices, Epochs.of(arguments[0], choices.covariances), *arguments[1:])


def _finish(choices: Choices, arguments: tuple[Any, ...]) -> tuple[AnyArray, ...]:
    stack, *found = arguments
    unmixing, mixing, variances = spatial_patterns(choices, *found)
    sources = unmixing @ stack @ unmixing.T if choices.covariances else unmixing @ centred(stack)
    return unmixing, mixing, sources, variances


def _either_way(
    symmetric: Any, solve: Callable[[bool], SpatialPatterns], dropped: int
) -> SpatialPatterns:
    """Let a traced program see for itself whether square epochs are covariances."""

    def of_covariances() -> SpatialPatterns:
        found = solve(True)
        *shape, kept = found.sources.shape
        unknown = namespace(symmetric).full_like(
            found.sources, np.nan, shape=(*shape, kept + dropped)
        )
        return found._replace(sources=unknown) if dropped else found

    if dropped:
        warn_caller(
            "traced epochs are square, so they may be covariances, whose sources would have "
            "another shape and come out as NaN; pass covariances=True or False"
        )
    return lax.cond(symmetric, of_covariances, lambda: solve(False))  # type: ignore[no-any-return]


@entry_point
def csp(
    epochs: ArrayLike,
    labels: Any,
    *,
    n_components: int | None = None,
    rank: int | None = None,
    shrinkage: ArrayLike | Literal["auto"] = 0.0,
    average: Literal["mean", "riemann"] = "mean",
    component_order: Literal["contrast", "alternate"] = "contrast",
    covariances: bool | None = None,
    n_classes: int | None = None,
    init: Init | None = None,
    order: Order = "sorted",
    n_starts: int = 1,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool = False,
) -> SpatialPatterns:
    """Find the filters whose output power differs most between classes of epochs.

    For two classes they are the generalized eigenvectors of the two covariances. For more
    they minimize the log-det loss.

    Parameters
    ----------
    epochs : (..., n_epochs, N, n_times) or (..., n_epochs, N, N)
        Real epochs, or their covariance matrices.
    labels : (..., n_epochs)
        The class of each epoch, of any sortable type.
    n_components : int, optional
        The number of filters to keep. By default all are kept.
    rank : int, optional
        The dimension to work in, as `n_components` is in `whiten`.
    shrinkage : float or "auto"
        Between 0 and 1: the share of each class covariance that uncorrelated channels of the same
        total power replace. Each channel is measured in its own standard deviation, so units do
        not matter. `"auto"` estimates the share from how much the epochs of a class differ.
    average : {"mean", "riemann"}
        How the epochs of a class are averaged. A few artifacts cannot spoil the Riemannian mean.
    component_order : {"contrast", "alternate"}
        `"contrast"` ranks the filters by the log of the ratio of the arithmetic to the geometric
        mean of their class variances. `"alternate"` takes turns between the two classes.
    covariances : bool, optional
        Whether `epochs` holds covariance matrices. By default it does if they are square and
        symmetric. Under `jit` with fewer components than channels, the shape of `sources` depends
        on that, so say it.
    n_classes : int, optional
        Needed only if `labels` is traced, when it must hold 0 to `n_classes − 1`.
    init : (..., M, N), optional
        An earlier result or its `unmixing`, from which the solver starts.
    order : {"sorted", "init"}
        `"sorted"` ranks the filters by `component_order`. With `"init"`, filter i is the one that
        continues filter i of `init`, with its sign, whatever its contrast. That keeps the outputs
        of a layer steady from one minibatch to the next.
    n_starts : int
        The number of starts, of which the one that ends lowest is kept, as in `jaxjd.diagonalize`.
    tol, max_steps : optional
        When the solver stops, as in `jaxjd.diagonalize`.
    progress : bool
        Whether an eager call shows a bar on standard error while it diagonalizes.

    Returns
    -------
    SpatialPatterns
        The filters, their patterns, and the filtered epochs.

    See Also
    --------
    jaxjd.estimators.CSP : The same method, as a scikit-learn estimator.
    jaxjd.separation.cpc : Orthogonal axes that several groups share.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.separation import csp
    >>> epochs, labels = np.random.default_rng(0).normal(size=(20, 3, 100)), np.arange(20) % 2
    >>> epochs[labels == 1, 2] *= 3
    >>> int(np.abs(csp(epochs, labels).unmixing[0]).argmax())
    2
    """
    stack = read_samples("epochs", epochs, "n_epochs", "n_channels", "n_times")
    count, size, length = stack.shape[-3:]
    members = read_labels(labels, count, n_classes, 1)
    if covariances:
        checks.require_axes("epochs", stack, "n_epochs", "N", "N", batch=True)
    rank = arrays.as_count("rank", size if rank is None else rank, most=size)
    kept = arrays.as_count(
        "n_components", rank if n_components is None else n_components, most=rank
    )
    choices = Choices.read(False, average, component_order, members.shape[-2])._replace(
        rank=rank, n_components=kept
    )
    share = read_shrinkage(shrinkage, stack.dtype)
    start = WarmStart.read(init, order, stack, 3)
    leaders, leaders_axes = start.leaders
    widened = checks.widened_symmetric(epochs)
    matrices = stack if widened is epochs else placed(widened, on_host(stack))
    limits = {"n_starts": n_starts, "tol": tol, "max_steps": max_steps, "progress": progress}

    def solve(as_covariances: bool) -> SpatialPatterns:
        given, read = (
            matrices if as_covariances else stack,
            choices._replace(covariances=as_covariances),
        )
        axes = 3, 2, None if share is None else 0
        classes = for_each(_white_classes, read, (given, members, share), axes)
        report_channels("epochs", classes.maps, (count * length, size), "rank")
        rows = start.rows(classes.maps.dewhitener, kept, orthogonal=False)
        solution, whitener = solve_classes(classes, rows, **limits)
        arguments = given, classes, solution.diagonalizer, whitener, leaders
        own_axes = 3, CLASSES_AXES, 2, None if whitener is None else 2, leaders_axes
        found = for_each(_finish, read, arguments, own_axes)
        return deliver(SpatialPatterns(*found, solution.num_steps, solution.status), stack)  # type: ignore[no-any-return, call-arg]

    # Under `jit`, a constant is known only as the user gave it.
    symmetric = (
        are_covariances(floating("epochs", widened)) if covariances is None else bool(covariances)
    )
    return (
        _either_way(symmetric, solve, size - kept)
        if arrays.is_traced(symmetric)
        else solve(symmetric)
    )
