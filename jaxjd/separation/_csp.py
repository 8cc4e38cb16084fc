"""Common spatial patterns."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._numerics.linalg import adjoint
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.batch_axes import over_batch
from jaxjd._solution import Solution
from jaxjd._solvers.api import diagonalize
from jaxjd.separation._blind import arrange
from jaxjd.separation._classes import explained, read_labels, shrink
from jaxjd.separation._whitening import Whitening, require_rank, whiten_one


class SpatialPatterns(NamedTuple):
    """Common spatial patterns, those that best tell the classes apart first.

    Attributes
    ----------
    unmixing : (..., M, N)
        The filters, scaled to give unit variance over all epochs.
    mixing : (..., N, M)
        The patterns.
    sources : (..., n_epochs, M, n_times)
        The filtered epochs, each without its mean.
    variances : (..., n_classes, M)
        The variance of each source in each class, after any shrinkage. Classes are sorted.
    num_steps, status : (...)
        Those of the solver, as in `jaxjd.Solution`.
    """

    unmixing: Array
    mixing: Array
    sources: Array
    variances: Array
    num_steps: Array
    status: Array


@functools.partial(jax.jit, static_argnums=2)
@own_settings
def _white_classes(
    epochs: Array, members: Array, rank: int, shrinkage: Array
) -> tuple[Whitening, Array, Array]:
    """Return the whitening of all epochs, and the covariance and the size of each class in it."""

    def of_one(arguments: tuple[Array, Array]) -> tuple[Whitening, Array, Array]:
        epochs, members = arguments
        count, size, length = epochs.shape
        shifted = epochs - epochs[..., :1]
        centred = adjoint(shifted - jnp.mean(shifted, -1, keepdims=True))
        whitening = whiten_one(centred.reshape(-1, size), rank)
        white = whitening.signals.reshape(count, length, rank)
        sizes = jnp.sum(members, 1)
        covariances = jnp.tensordot(members / sizes[:, None], adjoint(white) @ white / length, 1)
        return whitening, shrink(covariances, shrinkage), sizes

    return over_batch(of_one, (epochs, members.astype(epochs.dtype)), (3, 2))


@functools.partial(jax.jit, static_argnums=(3, 4))
@own_settings
def _spatial_patterns(
    whitening: Whitening, covariances: Array, solution: Solution, n_components: int, n_epochs: int
) -> SpatialPatterns:
    rows = solution.diagonalizer[..., None, :, :]
    variances = jnp.sum(rows @ covariances * rows, -1)
    levels = jnp.maximum(lax.stop_gradient(variances), jnp.finfo(variances.dtype).eps)
    contrast = jnp.log(jnp.mean(levels, -2)) - jnp.mean(jnp.log(levels), -2)
    order = jnp.argsort(-contrast, -1)[..., :n_components]
    unmixing, mixing, sources = arrange(whitening, solution, order)
    sources = adjoint(sources.reshape(*sources.shape[:-2], n_epochs, -1, n_components))
    variances = jnp.take_along_axis(variances, order[..., None, :], -1)
    return SpatialPatterns(
        unmixing, mixing, sources, variances, solution.num_steps, solution.status
    )


def csp(
    epochs: ArrayLike,
    labels: Any,
    *,
    n_components: int | None = None,
    rank: int | None = None,
    shrinkage: ArrayLike = 0.0,
    n_classes: int | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
) -> SpatialPatterns:
    """Find the filters whose output power differs most between classes of epochs.

    For two classes they are the generalized eigenvectors of the two covariances. For more
    they minimize the log-det loss. They are ranked by the log of the ratio of the arithmetic
    to the geometric mean of their class variances.

    Parameters
    ----------
    epochs : (..., n_epochs, N, n_times)
    labels : (..., n_epochs)
        Of any sortable type.
    n_components : int, optional
        The number of filters to keep. By default all.
    rank : int, optional
        The dimension to work in, as `n_components` is in `whiten`.
    shrinkage : float
        Between 0 and 1: the share of each class covariance that the pooled one replaces,
        scaled to the same power.
    n_classes : int, optional
        Needed only if `labels` is traced, when it must hold 0 to `n_classes − 1`.
    tol, max_steps : optional
        As in `jaxjd.diagonalize`.
    """
    trials = arrays.real_array("epochs", epochs)
    checks.require_axes("epochs", trials, "n_epochs", "n_channels", "n_times", batch=True)
    checks.require_finite("epochs", trials)
    count, size, length = trials.shape[-3:]
    members = read_labels(labels, count, n_classes, 1)
    rank = arrays.as_count("rank", size if rank is None else rank, most=size)
    kept = arrays.as_count(
        "n_components", rank if n_components is None else n_components, most=rank
    )
    whitening, covariances, sizes = _white_classes(
        trials, members, rank, checks.read_share("shrinkage", shrinkage, trials.dtype)
    )
    require_rank("epochs", whitening.rank, rank, (count * length, size), "rank")
    if members.shape[-2] == 2:
        # After whitening, the eigenvectors of one class serve both, even if it is singular.
        solution = diagonalize(
            covariances[..., :1, :, :],
            criterion="least_squares",
            orthogonal=True,
            tol=tol,
            max_steps=max_steps,
        )
    else:
        with explained():
            solution = diagonalize(covariances, weights=sizes, tol=tol, max_steps=max_steps)
    return _spatial_patterns(whitening, covariances, solution, kept, count)  # type: ignore[no-any-return]
