"""Components that labelled groups have in common: spatial patterns and principal components."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import chi2
from jax.typing import ArrayLike

from jaxjd import _checks, _inputs
from jaxjd._batch import over_batch
from jaxjd._inputs import AnyArray
from jaxjd._linalg import adjoint, diagonal, full_precision, identity_like, magnitude
from jaxjd._solution import Solution
from jaxjd._solvers.api import diagonalize
from jaxjd.separation._blind import arrange
from jaxjd.separation._whitening import Whitening, require_rank, whiten_one


def _read_labels(labels: Any, count: int, n_classes: int | None, fewest: int) -> AnyArray:
    """Return whether each item belongs to each class, as (..., n_classes, count)."""
    given = labels if _inputs.is_traced(labels) else np.asarray(labels)
    if given.shape[-1:] != (count,):
        raise ValueError(f"labels must have shape ({count},), but has shape {given.shape}")
    if _inputs.is_traced(labels):
        if n_classes is None:
            raise ValueError("traced labels need n_classes, and must run from 0 to n_classes − 1")
        return (
            given[..., None, :] == jnp.arange(_inputs.as_count("n_classes", n_classes, 2))[:, None]
        )
    if given.dtype.kind == "f":
        _checks.require_finite("labels", given)
    classes = np.unique(given)
    if len(classes) < 2 or n_classes not in (None, len(classes)):
        raise ValueError(
            f"labels must have {n_classes or 'at least 2'} classes, not {len(classes)}"
        )
    members = given[..., None, :] == classes[:, None]
    if np.any(short := members.sum(-1) < fewest):
        name = classes.tolist()[_inputs.first_index(short)[-1]]
        raise ValueError(f"class {name!r} has fewer than {fewest} members; drop it or add some")
    return members


def _read_shrinkage(shrinkage: ArrayLike, dtype: np.dtype) -> AnyArray:
    share = _checks.read_scalar("shrinkage", shrinkage, dtype, zero=True)
    if not _inputs.is_traced(share) and share > 1:
        raise ValueError(f"shrinkage must be between 0 and 1, not {shrinkage}")
    return share


def _shrink(covariances: Array, shrinkage: Array) -> Array:
    levels = jnp.mean(diagonal(covariances), -1)[..., None, None]
    return (1 - shrinkage) * covariances + shrinkage * levels * identity_like(covariances)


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
@full_precision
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
        return whitening, _shrink(covariances, shrinkage), sizes

    return over_batch(of_one, (epochs, members.astype(epochs.dtype)), (3, 2))


@functools.partial(jax.jit, static_argnums=(3, 4))
@full_precision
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
    trials = _inputs.real_array("epochs", epochs)
    _checks.require_axes("epochs", trials, "n_epochs", "n_channels", "n_times", batch=True)
    _checks.require_finite("epochs", trials)
    count, size, length = trials.shape[-3:]
    members = _read_labels(labels, count, n_classes, 1)
    rank = _inputs.as_count("rank", size if rank is None else rank, most=size)
    kept = _inputs.as_count(
        "n_components", rank if n_components is None else n_components, most=rank
    )
    whitening, covariances, sizes = _white_classes(
        trials, members, rank, _read_shrinkage(shrinkage, trials.dtype)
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
        with _explained():
            solution = diagonalize(covariances, weights=sizes, tol=tol, max_steps=max_steps)
    return _spatial_patterns(whitening, covariances, solution, kept, count)  # type: ignore[no-any-return]


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    """Say what the solver's matrices are, and how to cure a singular one."""
    try:
        yield
    except ValueError as error:
        if not str(error).startswith("matrices"):
            raise
        raise ValueError(
            f"among the covariances of the classes, {error}. Or pass shrinkage=0.05"
        ) from None


class CommonComponents(NamedTuple):
    """Common principal components, and Flury's test of whether the groups have them.

    Attributes
    ----------
    components : (..., M, N)
        Orthonormal rows, sorted by falling pooled variance.
    variances : (..., n_classes, M)
        The variance of each component in each group. Groups are sorted by label.
    statistic, df, p_value : (...)
        The likelihood ratio test against unrelated covariances, which is chi-square for
        large normal groups without shrinkage. A small `p_value` rejects common components.
    num_steps, status : (...)
        Those of the solver, as in `jaxjd.Solution`.
    """

    components: Array
    variances: Array
    statistic: Array
    df: Array
    p_value: Array
    num_steps: Array
    status: Array


@jax.jit
@full_precision
def _group_covariances(
    signals: Array, members: Array, shrinkage: Array
) -> tuple[Array, Array, Array]:
    """Return the unbiased covariances, their degrees of freedom, and the unit of the signals."""

    def of_one(arguments: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        signals, members = arguments
        shifted = signals - signals[0]
        unit = magnitude(shifted)

        def covariance(member: Array) -> Array:
            centred = member[:, None] * (shifted - member @ shifted / jnp.sum(member)) / unit
            return centred.T @ centred / (jnp.sum(member) - 1)

        return _shrink(lax.map(covariance, members), shrinkage), jnp.sum(members, 1) - 1, unit

    return over_batch(of_one, (signals, members.astype(signals.dtype)), (2, 2))


@jax.jit
def _common_components(solution: Solution, freedom: Array, unit: Array) -> CommonComponents:
    count, size = solution.diagonals.shape[-2:]
    statistic = 2 * solution.loss * jnp.sum(freedom, -1)
    df = (count - 1) * size * (size - 1) // 2
    p_value = chi2.sf(statistic, df).astype(statistic.dtype) if df else 1 + 0 * statistic
    variances = solution.diagonals * unit[..., None, None] ** 2
    return CommonComponents(
        solution.diagonalizer,
        variances,
        statistic,
        jnp.full(statistic.shape, df),
        p_value,
        solution.num_steps,
        solution.status,
    )


def cpc(
    data: ArrayLike,
    labels: Any,
    *,
    n_components: int | None = None,
    shrinkage: ArrayLike = 0.0,
    n_classes: int | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
) -> CommonComponents:
    """Find principal axes that all groups share, by maximum likelihood.

    Parameters
    ----------
    data : (..., n_samples, N)
    labels : (..., n_samples)
        The group of each sample.
    n_components : int, optional
        Work in the leading subspace of the pooled covariance.
    shrinkage : float
        Between 0 and 1: the share of each covariance that its mean eigenvalue replaces. It
        is needed where a group's covariance is singular.
    n_classes, tol, max_steps : optional
        As in `csp`.

    References
    ----------
    B. Flury (1984). Common principal components in k groups.
    """
    signals = _checks.read_signals("data", data)
    members = _read_labels(labels, signals.shape[-2], n_classes, 2)
    covariances, freedom, unit = _group_covariances(
        signals, members, _read_shrinkage(shrinkage, signals.dtype)
    )
    with _explained():
        solution = diagonalize(
            covariances,
            orthogonal=True,
            weights=freedom,
            n_components=n_components,
            tol=tol,
            max_steps=max_steps,
        )
    return _common_components(solution, freedom, unit)  # type: ignore[no-any-return]
